//! Writes readings as lines of text, for study and for the controller's tests.
//!
//! A line has the process, the remedy, the microseconds, the handovers and the waits in a second, and then
//! `SITE:ACQUISITIONS:SAMPLES` for each site in use.

use std::io::Write;

use super::census::Reading;
use super::remedy::Remedy;

pub fn write(file: &mut impl Write, pid: u32, remedy: Remedy, reading: &Reading) {
    let Reading { tally, handovers, waits, .. } = reading;
    let head: String =
        format!("{pid} {} {:.0} {handovers:.0} {waits:.0}", remedy.name(), tally.seconds * 1e6);
    let sites = tally.sites.iter().enumerate().filter(|(_, site)| site.samples != 0.0);
    let line: String = sites
        .fold(head, |line, (index, site)| format!("{line} {index}:{}:{}", site.acquisitions, site.samples));
    let _ = file.write_all((line + "\n").as_bytes());
}
