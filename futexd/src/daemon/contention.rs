//! Finds the contended processes, with probes that are attached only while they are needed.

use std::collections::HashMap;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use futexd_probes::WaitRateProbe;

use super::log;

/// A process is contended if its threads are woken from futexes this often in a second.
const CONTENDED_RATE: f64 = 200.0;
/// The time between two readings of the probes.
const INTERVAL: Duration = Duration::from_secs(1);
/// How long the probes stay attached after the last query.
const LINGER: Duration = Duration::from_secs(30);

#[derive(Default)]
enum State {
    #[default]
    Detached,
    /// Another thread is loading the probes, so that the daemon goes on answering.
    Loading(JoinHandle<anyhow::Result<WaitRateProbe>>),
    /// The probes, and when they were last read.
    Attached(Box<WaitRateProbe>, Instant),
    /// The probes have failed to load, and are not tried again.
    Unavailable,
}

/// Measures how often each process is woken from futexes.
#[derive(Default)]
pub struct ContentionMonitor {
    state: State,
    queried_at: Option<Instant>,
    /// The wake-ups per second, by process ID.
    rates: HashMap<u32, f64>,
}

impl ContentionMonitor {
    /// Whether process `pid` was contended at the last reading, or `None` if the probes cannot run here.
    pub fn is_contended(&mut self, pid: u32) -> Option<bool> {
        self.queried_at = Some(Instant::now());
        (!matches!(self.state, State::Unavailable))
            .then(|| self.rates.get(&pid).is_some_and(|rate| *rate >= CONTENDED_RATE))
    }

    /// Attaches, reads or detaches the probes, as is due. Returns whether the monitor needs to be polled
    /// again.
    pub fn poll(&mut self) -> bool {
        self.queried_at.take_if(|then| then.elapsed() > LINGER);
        match (&mut self.state, self.queried_at) {
            (State::Attached(..), None) => *self = Self::default(),
            (State::Attached(probe, read_at), _) if read_at.elapsed() >= INTERVAL => {
                (self.rates, *read_at) = (probe.read(), Instant::now());
            }
            (State::Detached, Some(_)) => {
                self.state = thread::Builder::new()
                    .spawn(WaitRateProbe::start)
                    .map_or(State::Detached, State::Loading);
            }
            (State::Loading(loader), _) if loader.is_finished() => self.finish_loading(),
            _ => {}
        }
        self.queried_at.is_some() || matches!(self.state, State::Loading(_))
    }

    fn finish_loading(&mut self) {
        let State::Loading(loader) = std::mem::take(&mut self.state) else { return };
        self.state = match loader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)) {
            Ok(probe) => State::Attached(Box::new(probe), Instant::now()),
            Err(error) => {
                log::warning(format_args!("`auto` goes by the interposer alone, without probes: {error:#}"));
                State::Unavailable
            }
        };
        crate::heap::trim();
    }
}
