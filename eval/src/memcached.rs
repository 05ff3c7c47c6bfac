//! memcached on loopback, and its throughput and latency under each policy.

use std::ffi::OsString;
use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::contender::Contender;
use crate::table::{self, spread};

const CLIENTS: usize = 4;
const KEYS: usize = 1000;
/// Each client sends one request at a time, for this long. One in ten is a store.
const DURATION: Duration = Duration::from_secs(1);

/// A child that is interrupted when this is dropped.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = kill(Pid::from_raw(self.0.id() as i32), Signal::SIGINT);
        let _ = self.0.wait();
    }
}

/// Starts it behind the words of `wrapper`, and returns once it listens.
pub fn start(wrapper: Vec<OsString>) -> Result<(Running, SocketAddr)> {
    let address: SocketAddr = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
    let own: String = format!("memcached -u nobody -l 127.0.0.1 -t 4 -p {}", address.port());
    let words: Vec<OsString> = wrapper.into_iter().chain(own.split(' ').map(OsString::from)).collect();
    let child = Command::new(&words[0]).args(&words[1..]).stdout(Stdio::null()).spawn();
    let server = Running(child.context("cannot run memcached; `make setup` installs it")?);
    let listens = |_| {
        TcpStream::connect(address).inspect_err(|_| std::thread::sleep(Duration::from_millis(20))).is_ok()
    };
    ensure!((0..250).any(listens), "memcached did not start; run `{own}` to see why");
    Ok((server, address))
}

/// The seconds that each of one client's requests took.
fn client(address: SocketAddr, seed: u64) -> Result<Vec<f64>> {
    let mut stream = BufReader::new(TcpStream::connect(address)?);
    stream.get_ref().set_read_timeout(Some(10 * DURATION))?;
    let (mut random, started, mut times) = (fastrand::Rng::with_seed(seed), Instant::now(), Vec::new());
    while started.elapsed() < DURATION {
        let (key, stores) = (random.usize(..KEYS), random.u8(..10) == 0);
        let request: String =
            if stores { format!("set {key} 0 0 64\r\n{key:064}\r\n") } else { format!("get {key}\r\n") };
        let (before, mut reply) = (Instant::now(), String::new());
        stream.get_mut().write_all(request.as_bytes())?;
        while !reply.ends_with(if stores { "STORED\r\n" } else { "END\r\n" }) {
            ensure!(stream.read_line(&mut reply)? != 0, "memcached has closed the connection");
        }
        times.push(before.elapsed().as_secs_f64());
        ensure!(
            !reply.starts_with("VALUE") || reply.contains(&format!("\n{key:064}\r")),
            "a wrong value: {reply:?}"
        );
    }
    Ok(times)
}

/// Requests in a second, and the 99th percentile of their seconds. Only the server is under the policy.
fn load(contender: &Contender) -> Result<[f64; 2]> {
    let (_server, address) = contender.load().and_then(|_loaded| start(contender.wrapper()?))?;
    let mut times: Vec<f64> = std::thread::scope(|scope| {
        let clients: Vec<_> =
            (0..CLIENTS as u64).map(|seed| scope.spawn(move || client(address, seed))).collect();
        clients
            .into_iter()
            .map(|client| client.join().expect("it has no way to panic"))
            .collect::<Result<Vec<_>>>()
    })?
    .concat();
    times.sort_by(f64::total_cmp);
    Ok([times.len() as f64 / DURATION.as_secs_f64(), times[times.len() * 99 / 100]])
}

/// The first contender is the baseline.
pub fn main(contenders: &[Contender], rounds: u16) -> Result<()> {
    ensure!(
        !contenders.iter().any(Contender::is_scheduler),
        "--memcached loads no scheduler; use --against auto"
    );
    println!("{}", table::heading(contenders, rounds)?);
    let mut results: Vec<Vec<[f64; 2]>> = vec![Vec::new(); contenders.len()];
    for round in 0..usize::from(rounds) {
        for column in (0..contenders.len()).map(|turn| (turn + round) % contenders.len()) {
            results[column].push(load(&contenders[column])?);
        }
    }
    let [rate, latency] = [0, 1].map(|index| spread(results[0].iter().map(|result| result[index]))[1]);
    let heads: [String; 2] =
        [format!("memcached, throughput | {rate:.0}/s"), format!("memcached, p99 | {:.0} us", latency * 1e6)];
    for (index, head) in heads.into_iter().enumerate() {
        let cell = |column: &Vec<[f64; 2]>| {
            let speeds = results[0].iter().zip(column).map(|(a, b)| [b[0] / a[0], a[1] / b[1]][index]);
            let [least, median, most] = spread(speeds);
            format!(" {median:.2} ({least:.2} to {most:.2}) |")
        };
        println!("| {head} |{}", results[1..].iter().map(cell).collect::<String>());
    }
    Ok(())
}
