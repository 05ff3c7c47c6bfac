//! The daemon, which gives each process the policy that a rule or a client names.
//!
//! This file has the main loop, which runs on one thread. Other threads only load BPF programs. To follow a
//! new process to its policy, read `events.rs`, `manager.rs`, `assignment.rs` and `managed/mod.rs`.

mod assignment;
mod cleanup;
pub mod config;
mod contention;
mod core_lease;
mod events;
mod interposer;
mod loan;
mod log;
mod managed;
mod manager;
mod metrics;
mod pool;
mod process;
mod registry;
mod requests;
mod shared;
mod socket;
mod store;

use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use sd_notify::NotifyState;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, oneshot};

use crate::control::Request;
use cleanup::CleanupProcess;
pub use cleanup::clean_up;
use config::Config;
use events::{CgroupWatch, ProcessEvents};
use manager::{EventSources, LOADING_POLL_INTERVAL, Manager};
use metrics::Endpoint;
use socket::{Peer, Socket};
use store::Store;

/// The longest time between heartbeats. Each one notifies systemd's watchdog, restarts the clean-up process
/// if need be, and resets the log's rate limit.
const MAX_HEARTBEAT_INTERVAL: Duration = Duration::from_secs(5);
/// The daemon's nice value.
const NICE: i32 = -10;

/// What the tasks that serve clients ask of the main loop. Each task waits for its answer, so the queue has
/// at most one call for each connection.
enum Call {
    Request(Peer, Request, oneshot::Sender<String>),
    HangUp(Peer),
    Metrics(oneshot::Sender<String>),
}

type Calls = mpsc::UnboundedSender<Call>;

/// Runs the daemon with the rules file at `path`, until SIGTERM or SIGINT.
pub fn run(path: Option<&Path>) -> Result<()> {
    let config = config::load(path, true)?;
    // Each managed process takes a descriptor, and a second one while its wakes are placed.
    futexd_os::process::raise_file_limit()?;
    // The daemon needs little CPU time, but a burst of new processes must not starve it. Without the
    // privilege, it keeps its priority.
    let _ = rustix::process::setpriority_process(None, NICE);
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(serve(path, config))
}

async fn serve(path: Option<&Path>, config: Config) -> Result<()> {
    let mut hang_up = signal(SignalKind::hangup())?;
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let store = Store::open()?;
    let _lock = cleanup::take_over(&store)?;
    let mut cleanup_process = CleanupProcess::start()?;
    let (calls, mut queue) = mpsc::unbounded_channel::<Call>();
    let _socket = Socket::listen(calls.clone())?;
    let mut endpoint = Endpoint::new(calls);
    endpoint.move_to(config.metrics).await?;

    // The daemon subscribes to events before its first scan, so that it misses no process.
    let process_events = (ProcessEvents::open())
        .inspect_err(|error| log::warning(format_args!("{error:#}; looking for new processes once a second")))
        .ok();
    let cgroups = CgroupWatch::open();
    let mut manager = Manager::start(
        config,
        store,
        EventSources { process_events: process_events.is_some(), cgroup_moves: cgroups.is_some() },
        cleanup_process.pid(),
    )?;
    let (events, moves) =
        (process_events.as_ref().map(watch).transpose()?, cgroups.as_ref().map(watch).transpose()?);
    let exits = Some(watch(&manager.exits())?);
    // This handles one batch of process events, and returns whether more are queued.
    let handle_events = |manager: &mut Manager| {
        process_events.as_ref().is_some_and(|process_events| manager.handle_events(process_events.read()))
    };

    log::info(format_args!("ready, with {}", manager.summary()));
    notify(&[NotifyState::Ready]);
    let heartbeat_interval = sd_notify::watchdog_enabled()
        .map_or(MAX_HEARTBEAT_INTERVAL, |limit| MAX_HEARTBEAT_INTERVAL.min(limit / 3));
    let mut next_heartbeat = Instant::now() + heartbeat_interval;
    // These calls wait for the scheduler to be loaded, while others are answered.
    let mut deferred: Vec<Call> = Vec::new();
    loop {
        if next_heartbeat <= Instant::now() {
            next_heartbeat = Instant::now() + heartbeat_interval;
            notify(&[NotifyState::Watchdog]);
            manager.exempt(cleanup_process.restart_if_dead());
            log::flush();
        }
        deferred = deferred.into_iter().filter_map(|call| answer(call, &mut manager)).collect();
        let wake_at = manager.poll().min(next_heartbeat);
        let wake_at =
            if deferred.is_empty() { wake_at } else { wake_at.min(Instant::now() + LOADING_POLL_INTERVAL) };
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hang_up.recv() => reload(path, &mut manager, &mut endpoint).await,
            ready = readable(&events) => ready.clear_unless(handle_events(&mut manager)),
            ready = readable(&exits) => ready.clear_unless(manager.reap()),
            ready = readable(&moves) => {
                manager.handle_cgroup_move();
                ready.clear_unless(cgroups.as_ref().is_some_and(CgroupWatch::drain));
            }
            Some(call) = queue.recv() => {
                // A client may ask about a process that it has only just started.
                handle_events(&mut manager);
                deferred.extend(answer(call, &mut manager));
            }
            () = tokio::time::sleep_until(wake_at.into()) => {}
        }
    }
    notify(&[NotifyState::Stopping]);
    drop(manager);
    log::info("stopped; every process is as it would be without futexd");
    Ok(())
}

/// Answers `call`, or returns it if it has to wait for the scheduler.
fn answer(call: Call, manager: &mut Manager) -> Option<Call> {
    // A client that has gone needs no answer.
    match call {
        Call::Request(_, ref request, _) if manager.must_defer(request) => return Some(call),
        Call::Request(peer, request, reply) => _ = reply.send(manager.answer(&peer, request)),
        Call::HangUp(peer) => manager.hang_up(&peer),
        Call::Metrics(reply) => _ = reply.send(metrics::text(manager)),
    }
    None
}

/// Reads the rules file again. If the file is bad, the old configuration stays.
async fn reload(path: Option<&Path>, manager: &mut Manager, endpoint: &mut Endpoint) {
    if let Ok(now) = NotifyState::monotonic_usec_now() {
        notify(&[NotifyState::Reloading, now]);
    }
    let loaded: Result<Config> = match config::load(path, true) {
        Ok(config) => endpoint.move_to(config.metrics).await.map(|()| config),
        failed => failed,
    };
    match loaded {
        Ok(config) => {
            manager.configure(config);
            log::info(format_args!("reloaded, with {}", manager.summary()));
        }
        Err(error) => {
            manager.totals.failed_reloads += 1;
            log::error(format_args!("the old rules stay in force: {error:#}"));
        }
    }
    notify(&[NotifyState::Ready]);
}

/// Notifies systemd, if systemd has started the daemon.
fn notify(states: &[NotifyState<'_>]) {
    let _ = sd_notify::notify(states);
}

/// Registers a copy of `source`'s descriptor with tokio.
fn watch(source: &impl AsFd) -> Result<AsyncFd<OwnedFd>> {
    // SAFETY: the `AsyncFd` owns its copy of the descriptor, which therefore stays open and unchanged.
    Ok(unsafe { AsyncFd::register_with_interest(source.as_fd().try_clone_to_owned()?, Interest::READABLE) }?)
}

/// An event source that has become readable.
struct Ready<'a>(tokio::io::unix::AsyncFdReadyGuard<'a, OwnedFd>);

impl Ready<'_> {
    /// Marks the source as drained, unless it has more. A source is read a little at a time, so that a flood
    /// from one cannot delay the others.
    fn clear_unless(mut self, has_more: bool) {
        if !has_more {
            self.0.clear_ready();
        }
    }
}

/// Waits until `source` is readable. This never returns for a source that the machine lacks.
async fn readable(source: &Option<AsyncFd<OwnedFd>>) -> Ready<'_> {
    if let Some(source) = source
        && let Ok(guard) = source.readable().await
    {
        return Ready(guard);
    }
    std::future::pending().await
}
