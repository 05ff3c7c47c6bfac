//! Writes readings as lines of text, for study and for the controller's tests.
//!
//! A line has the process ID, the candidate in force, the length in microseconds, and the lock transfers and the lock
//! waits per second. Then come `SITE:ACQUISITIONS:SAMPLES` for each call site of a lock, `NAME=VALUE` for the scheduler's
//! statistics, and `@ADDRESS:SAMPLES` for each sampled instruction. Times are in microseconds.

use std::fmt::Write as _;
use std::io::Write;

use super::remedy::Candidate;
use super::sensor::{Progress, Reading};

/// Writes one line. The log is only an aid, so a failure to write it does not stop the tuner.
pub fn write(file: &mut impl Write, pid: u32, candidate: Candidate, reading: &Reading) {
    let Reading { progress, transfers, waits, .. } = reading;
    let mut line =
        format!("{pid} {} {:.0} {transfers:.0} {waits:.0}", candidate.name, progress.seconds * 1e6);
    for (index, site) in progress.sites.iter().enumerate().filter(|(_, site)| site.samples != 0.0) {
        let _ = write!(line, " {index}:{}:{}", site.acquisitions, site.samples);
    }
    let [cpu, spun, sampled] =
        [progress.cpu, progress.spin_time, progress.sampled_seconds].map(|time| time * 1e6);
    let Progress { slices, sleeps, faults, spin_wins, .. } = progress;
    let _ = write!(
        line,
        " cpu={cpu:.0} slices={slices:.0} sleeps={sleeps:.0} faults={faults:.0} spun={spun:.0} spin_wins={spin_wins:.0} sampled={sampled:.0}"
    );
    for (address, samples) in &progress.samples {
        let _ = write!(line, " @{address:x}:{samples}");
    }
    let _ = file.write_all((line + "\n").as_bytes());
}
