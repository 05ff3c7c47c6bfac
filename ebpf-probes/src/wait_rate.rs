//! Measures how often each process sleeps on a futex. It reads no stack and opens no binary, so it is cheap
//! enough to run permanently.

use std::collections::HashMap;
use std::time::Instant;

use anyhow::Result;
use futexd_probe_abi::Key;

use crate::kernel::Probes;
use crate::{Hook, Scope};

/// Counts the futex waits of every process on the machine.
pub struct WaitRateProbe {
    probes: Probes,
    read_at: Instant,
}

impl WaitRateProbe {
    /// Attaches the probes to context switches. That slows no system call and, unlike attaching trampolines,
    /// does not wait for a kernel grace period, which can last for seconds on a busy machine.
    pub fn start() -> Result<Self> {
        let (probes, ..) = Probes::attach(Scope::All, Some(Hook::Scheduler), false)?;
        Ok(Self { probes, read_at: Instant::now() })
    }

    /// Returns each process's waits per second since the last call, by PID. Only waits that ended with a
    /// wake-up count.
    pub fn read(&mut self) -> HashMap<u32, f64> {
        let seconds = std::mem::replace(&mut self.read_at, Instant::now()).elapsed().as_secs_f64();
        let mut rates: HashMap<u32, f64> = HashMap::new();
        // Emptying the table keeps threads that sleep indefinitely from being read again and again.
        for key in self.probes.keys().collect::<Vec<Key>>() {
            let waits = self.probes.evict(key).map_or(0, |stats| stats.waits);
            *rates.entry(key.image.pid).or_default() += waits as f64 / seconds;
        }
        rates
    }
}
