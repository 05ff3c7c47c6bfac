//! The sensor that counts a process's page faults. It needs no privilege.
//!
//! A program that allocates as it works takes faults in proportion to its progress, and waiting or spinning takes none.
//! Such a program also spends much of its time in the kernel, where the instruction samples do not reach.

use std::fs::File;

use super::{Query, Reading, Sensor};
use crate::tuner::proc_file;

pub struct PageFaults {
    stat: Option<File>,
    total: Option<u64>,
}

impl PageFaults {
    pub fn new(pid: u32) -> Self {
        Self { stat: File::open(format!("/proc/{pid}/stat")).ok(), total: None }
    }
}

impl Sensor for PageFaults {
    fn read(&mut self, _: &Query<'_>, reading: &mut Reading) {
        let total = self.stat.as_ref().and_then(proc_file::minor_faults);
        if let Some((total, before)) = total.zip(std::mem::replace(&mut self.total, total)) {
            reading.progress.faults = total.saturating_sub(before) as f64;
        }
    }

    /// The closing line counts the faults among the scheduler's statistics, which come from `/proc` too.
    fn describe(&self) -> Option<Result<&'static str, String>> {
        None
    }
}
