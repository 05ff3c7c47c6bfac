//! How often each process sleeps on a futex. It reads no stack and opens no binary, so it can run for good.

use std::collections::HashMap;
use std::time::Instant;

use anyhow::Result;
use futexd_probe_abi::Key;

use crate::kernel::Probes;
use crate::{Hook, Scope};

/// The probes, attached to every process.
pub struct Gauge {
    probes: Probes,
    read_at: Instant,
}

impl Gauge {
    /// Attaches them to context switches. No system call pays for that, and unlike trampolines it takes no grace
    /// period of the kernel's, which can last for seconds on a busy machine.
    pub fn start() -> Result<Self> {
        let (probes, _) = Probes::attach(Scope::All, Some(Hook::Scheduler), false)?;
        Ok(Self { probes, read_at: Instant::now() })
    }

    /// By PID, the waits in a second that a wake-up has ended since the last call.
    pub fn read(&mut self) -> HashMap<u32, f64> {
        let seconds: f64 = std::mem::replace(&mut self.read_at, Instant::now()).elapsed().as_secs_f64();
        let mut rates: HashMap<u32, f64> = HashMap::new();
        // Emptying the table keeps threads that sleep for good from being read again and again.
        for key in self.probes.keys().collect::<Vec<Key>>() {
            let waits: u64 = self.probes.evict(key).map_or(0, |stats| stats.waits);
            *rates.entry(key.image.pid).or_default() += waits as f64 / seconds;
        }
        rates
    }
}
