//! Prometheus metrics. Any local user can fetch them, so they name no process.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::ValueEnum;
use futexd_migrate::Stats;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, oneshot};
use tokio::task::JoinHandle;

use super::manager::Manager;
use super::runtime::Runtime;
use super::{Call, Calls};
use crate::control::Policy;

/// The limits on a scrape: its time, the size of its request, and how many there are at once.
const PATIENCE: Duration = Duration::from_secs(5);
const MAX_HEAD: u64 = 8192;
const MAX_SCRAPES: usize = 16;

/// The HTTP server, while the configuration asks for one.
pub struct Endpoint {
    calls: Calls,
    running: Option<(SocketAddr, JoinHandle<()>)>,
}

impl Endpoint {
    pub fn new(calls: Calls) -> Self {
        Self { calls, running: None }
    }

    /// If this fails, it stays where it was.
    pub async fn move_to(&mut self, address: Option<SocketAddr>) -> Result<()> {
        let old: Option<SocketAddr> = self.running.as_ref().map(|(address, _)| *address);
        if address == old {
            return Ok(());
        }
        // The new address may have the same port.
        if let Some((_, task)) = self.running.take() {
            task.abort();
            let _ = task.await;
        }
        self.listen(address).inspect_err(|_| _ = self.listen(old))
    }

    fn listen(&mut self, address: Option<SocketAddr>) -> Result<()> {
        let Some(address) = address else { return Ok(()) };
        let listener = std::net::TcpListener::bind(address)
            .with_context(|| format!("cannot serve metrics at {address}; change `listen` under [metrics]"))?;
        listener.set_nonblocking(true)?;
        self.running =
            Some((address, tokio::spawn(accept(TcpListener::from_std(listener)?, self.calls.clone()))));
        Ok(())
    }
}

async fn accept(listener: TcpListener, calls: Calls) {
    let room = Arc::new(Semaphore::new(MAX_SCRAPES));
    while let Ok(permit) = room.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let scrape = tokio::time::timeout(PATIENCE, respond(stream, calls.clone()));
        tokio::spawn(async move { (scrape.await, permit).0.is_ok() });
    }
}

async fn respond(mut stream: TcpStream, calls: Calls) -> Result<()> {
    let mut head = BufReader::new((&mut stream).take(MAX_HEAD)).lines();
    let first: String = head.next_line().await?.context("no request")?;
    while !head.next_line().await?.context("no end of the headers")?.is_empty() {}
    let (status, body) = if first.split([' ', '?']).take(2).eq(["GET", "/metrics"]) {
        let (reply, answer) = oneshot::channel::<String>();
        calls.send(Call::Metrics(reply)).ok().context("the daemon is stopping")?;
        ("200 OK", answer.await?)
    } else {
        ("404 Not Found", "There is only GET /metrics.\n".to_owned())
    };
    let kind: &str = "text/plain; version=0.0.4; charset=utf-8";
    let length: usize = body.len();
    let response: String = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {length}\r\nConnection: close\r\n\r\n{body}"
    );
    Ok(stream.write_all(response.as_bytes()).await?)
}

/// The text exposition format.
pub fn text(manager: &Manager) -> String {
    let (means, totals) = (&manager.means, &manager.totals);
    let migrate: Stats = means.migrator.stats(None);
    let runtimes = manager.wards.values().filter_map(|ward| ward.runtime());
    let delegated: u64 = runtimes.map(Runtime::delegated).fold(0, u64::saturating_add);
    let singles: [(&str, &str, u64); 12] = [
        ("rules", "Rules in force.", manager.orders.rules.len() as u64),
        ("scheduler_attached", "Whether the sched_ext scheduler runs.", means.migrator.is_attached().into()),
        ("server_cores", "Cores in the pool.", means.pool.settings.cpus.len() as u64),
        ("server_cores_reserved", "Cores that are handed out.", means.pool.reserved().count() as u64),
        ("sections_delegated", "Sections that the living processes have run on servers.", delegated),
        ("futex_wakes_total", "Futex wakes that the scheduler has handled.", migrate.futex_wakes),
        (
            "wakes_to_lock_hot_cpu_total",
            "Those that it has sent to the lock-hot CPU.",
            migrate.to_lock_hot_cpu,
        ),
        (
            "scheduler_reloads_total",
            "Times that it was attached again after the kernel had stopped it.",
            migrate.reloads,
        ),
        ("process_events_total", "Events that the kernel has sent.", totals.events),
        (
            "process_event_overflows_total",
            "Times that events were lost, and all processes were scanned.",
            totals.overflows,
        ),
        ("requests_refused_total", "Valid requests that were refused.", totals.refusals),
        ("config_reload_failures_total", "Reloads that left the old rules in force.", totals.failed_reloads),
    ];
    let header = |name: &str, help: &str| {
        let kind: &str = if name.ends_with("_total") { "counter" } else { "gauge" };
        format!("# HELP futexd_{name} {help}\n# TYPE futexd_{name} {kind}\n")
    };
    let by_policy = Policy::value_variants().iter().map(|policy| {
        let count: usize = manager.wards.values().filter(|ward| ward.order.policy == *policy).count();
        format!("futexd_processes{{policy=\"{policy}\"}} {count}\n")
    });
    (singles.into_iter().map(|(name, help, value)| format!("{}futexd_{name} {value}\n", header(name, help))))
        .chain([header("processes", "Processes that have a policy.")])
        .chain(by_policy)
        .collect()
}
