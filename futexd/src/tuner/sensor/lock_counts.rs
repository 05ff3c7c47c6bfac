//! The sensor that reads the interposer's counts of pthread lock acquisitions from the shared page.
//!
//! The counts are nearly exact within a few milliseconds, and they show contention that never sleeps. They publish no
//! other data, so no access here needs an ordering. The process can write anything to them, which only misleads its own
//! trials: the thread IDs that the tuner acts on come from `/proc`.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use futexd_link::slots::{PEERS, SITES, ThreadSlot, ThreadSlots};
use futexd_link::{Page, SharedPage};
use futexd_os::process::is_thread_of;

use super::{Query, Reading, Sensor};

/// What a thread slot held at the last reading. The counts wrap, and are never reset.
#[derive(Clone, Copy, PartialEq)]
struct Counts {
    sites: [[u32; 2]; SITES],
    waits: u32,
    spin_cycles: u64,
    spin_wins: u32,
}

impl Counts {
    fn of(slot: &ThreadSlot) -> Self {
        let sites = slot.sites.each_ref().map(|site| site.each_ref().map(|count| count.load(Relaxed)));
        let (spin_cycles, spin_wins) = (slot.spin_cycles.load(Relaxed), slot.spin_wins.load(Relaxed));
        Self { sites, waits: slot.waits.load(Relaxed), spin_cycles, spin_wins }
    }
}

pub struct LockCounts {
    page: SharedPage,
    pid: u32,
    /// The previous counts, by thread ID.
    previous: BTreeMap<u32, Counts>,
    has_counted: bool,
}

impl LockCounts {
    pub fn new(page: SharedPage, pid: u32) -> Self {
        Self { page, pid, previous: BTreeMap::new(), has_counted: false }
    }
}

impl Sensor for LockCounts {
    fn read(&mut self, query: &Query<'_>, reading: &mut Reading) {
        let (slots, seconds) = (&self.page.slots, reading.progress.seconds);
        slots.epoch.fetch_add(1, Relaxed);
        for tid in query.threads {
            let slot = slots.get(ThreadSlots::index_of(*tid));
            let counts = Counts::of(slot);
            let before = self.previous.insert(*tid, counts).unwrap_or(counts);
            if counts == before || (slot.pid.load(Relaxed), slot.tid.load(Relaxed)) != (self.pid, *tid) {
                continue;
            }
            let activity = reading.threads.entry(*tid).or_default();
            for ((new, old), site) in counts.sites.iter().zip(&before.sites).zip(&mut reading.progress.sites)
            {
                let [acquisitions, samples] =
                    [0, 1].map(|field| f64::from(new[field].wrapping_sub(old[field])));
                site.acquisitions += acquisitions;
                site.samples += samples;
                activity.acquisitions += acquisitions;
            }
            let peers = slot.peers.iter().map(|peer| slots.get(peer.load(Relaxed).into()).tid.load(Relaxed));
            activity.peers = peers.filter(|peer| peer != tid && query.threads.contains(peer)).collect();
            reading.transfers += activity.acquisitions * activity.peers.len() as f64 / PEERS as f64 / seconds;
            reading.waits += f64::from(counts.waits.wrapping_sub(before.waits)) / seconds;
            if let cycles @ 1.. = counts.spin_cycles.wrapping_sub(before.spin_cycles) {
                reading.progress.spin_time += cycles as f64 / futexd_calibration::cycles_per_second();
                reading.progress.spin_wins += f64::from(counts.spin_wins.wrapping_sub(before.spin_wins));
            }
            self.has_counted |= activity.acquisitions > 0.0;
        }
        reading.ended.iter().for_each(|tid| _ = self.previous.remove(tid));
    }

    fn describe(&self) -> Option<Result<&'static str, String>> {
        self.has_counted.then_some(Ok("pthread lock counts"))
    }
}

/// Frees the slots of threads that have ended without freeing them, as all threads do when their process exits.
pub fn reclaim_slots(page: &Page) {
    for index in page.slots.listed() {
        let slot = page.slots.get(index);
        match slot.tid.load(Relaxed) {
            0 => page.slots.unlist(index),
            tid if !is_thread_of(slot.pid.load(Relaxed), tid) => page.slots.reclaim(tid),
            _ => {}
        }
    }
}
