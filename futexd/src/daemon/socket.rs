//! The daemon's socket. Each client has a task, and only a whole, valid request reaches the main loop.

use std::collections::HashMap;
use std::fmt::Display;
use std::fs::{self, Permissions};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde::de::IgnoredAny;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::{Call, Calls};
use crate::control::{MAX_REQUEST, Message, Refusal, Request, VERSION, socket_path};

/// The time to send a request, and to take a reply. A connection with a hold may be silent for good.
const PATIENCE: Duration = Duration::from_secs(5);
/// The connections of one ordinary user, and of all together. Root has no limit.
const MAX_FOR_USER: usize = 64;
const MAX_FOR_USERS: usize = 1024;
/// An ordinary user's connection rests this many times as long as its last request took.
const REST: u32 = 4;

/// Who is at the other end, by the kernel's word.
#[derive(Debug, Clone, Copy)]
pub struct Peer {
    pub uid: u32,
    pub pid: u32,
    /// Counts up.
    pub connection: u64,
}

/// Its file goes when this is dropped.
pub struct Socket(PathBuf);

impl Socket {
    /// The caller has the daemon's lock, so a socket that is there is a dead one.
    pub fn listen(calls: Calls) -> Result<Self> {
        let path: PathBuf = socket_path();
        if fs::symlink_metadata(&path).is_ok_and(|old| old.file_type().is_socket()) {
            fs::remove_file(&path)?;
        }
        let listener = UnixListener::bind(&path)
            .with_context(|| format!("cannot listen at {path:?}; check FUTEXD_SOCKET"))?;
        fs::set_permissions(&path, Permissions::from_mode(0o666))?;
        tokio::spawn(accept(listener, calls));
        Ok(Self(path))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

pub fn refusal(error: impl Display) -> String {
    Message::line(Refusal { error: error.to_string().into() }).unwrap_or_default()
}

async fn accept(listener: UnixListener, calls: Calls) {
    // Each connection of an ordinary user holds a clone.
    let mut tickets: HashMap<u32, Arc<()>> = HashMap::new();
    for connection in 0_u64.. {
        let Ok((stream, _)) = listener.accept().await else {
            // There are no descriptors left.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let Ok(credentials) = stream.peer_cred() else { continue };
        let peer = Peer { uid: credentials.uid(), pid: credentials.pid().unwrap_or(0) as u32, connection };
        tickets.retain(|_, ticket| Arc::strong_count(ticket) > 1);
        let in_all: usize = tickets.values().map(|ticket| Arc::strong_count(ticket) - 1).sum();
        let ticket: Option<Arc<()>> = (peer.uid != 0).then(|| tickets.entry(peer.uid).or_default().clone());
        if ticket
            .as_ref()
            .is_some_and(|ticket| Arc::strong_count(ticket) > MAX_FOR_USER + 1 || in_all >= MAX_FOR_USERS)
        {
            let line: String =
                refusal(format_args!("too many connections; a user may have {MAX_FOR_USER}, so close some"));
            let _ =
                stream.into_std().and_then(|mut stream| std::io::Write::write(&mut stream, line.as_bytes()));
            continue;
        }
        let calls: Calls = calls.clone();
        tokio::spawn(async move {
            let mut has_hold: bool = false;
            // However the talk ends, there is nobody to tell.
            let _ = talk(stream, peer, &calls, &mut has_hold).await;
            if has_hold {
                let _ = calls.send(Call::HangUp(peer));
            }
            drop(ticket);
        });
    }
}

async fn talk(stream: UnixStream, peer: Peer, calls: &Calls, has_hold: &mut bool) -> Result<()> {
    let mut stream = BufReader::with_capacity(MAX_REQUEST, stream);
    loop {
        if *has_hold {
            stream.fill_buf().await?;
        }
        let request: Request = match read(&mut stream).await {
            Ok(Some(request)) => request,
            Ok(None) => return Ok(()),
            Err(error) => return Ok(timeout(PATIENCE, stream.write_all(refusal(error).as_bytes())).await??),
        };
        *has_hold |= matches!(request, Request::Hold(_));
        let ((reply, answer), asked_at) = (oneshot::channel::<String>(), Instant::now());
        calls.send(Call::Request(peer, request, reply)).ok().context("the daemon is stopping")?;
        let answer: String = answer.await?;
        let took: Duration = asked_at.elapsed();
        let sent = timeout(PATIENCE, stream.write_all(answer.as_bytes())).await;
        // The rest counts against the user's connections, even if the client has gone.
        if peer.uid != 0 {
            sleep(PATIENCE.min(REST * took)).await;
        }
        sent??;
    }
}

/// The next request, or `None` at the end of the stream.
async fn read(stream: &mut BufReader<UnixStream>) -> Result<Option<Request>> {
    let mut line: Vec<u8> = Vec::new();
    let length: usize = (timeout(PATIENCE, stream.take(MAX_REQUEST as u64).read_until(b'\n', &mut line))
        .await)
        .with_context(|| format!("no whole request came within {PATIENCE:?}; end it with a line feed"))??;
    ensure!(length < MAX_REQUEST || line.ends_with(b"\n"), "the request is longer than {MAX_REQUEST} bytes");
    (length != 0).then(|| parse(&line)).transpose()
}

pub fn parse(line: &[u8]) -> Result<Request> {
    let malformed = |error: serde_json::Error| anyhow::anyhow!("the request is malformed: {error}");
    let version: u32 = serde_json::from_slice::<Message<IgnoredAny>>(line).map_err(malformed)?.version;
    ensure!(
        version == VERSION,
        "this daemon speaks version {VERSION}, not {version}; restart it, if futexd was upgraded"
    );
    Ok(serde_json::from_slice::<Message<Request>>(line).map_err(malformed)?.body)
}

#[cfg(test)]
mod tests {
    #[test]
    fn damaged_requests_are_refused_or_understood() {
        for sample in include_str!("../../tests/samples/requests-v1.jsonl").lines() {
            let understood = futexd_fuzz::text(sample.as_bytes(), 3000, |line| {
                super::parse(line)
                    .inspect_err(|error| assert_eq!(super::refusal(error).lines().count(), 1))
                    .is_ok()
            });
            assert!((0.005..0.5).contains(&understood), "{understood}");
        }
    }
}
