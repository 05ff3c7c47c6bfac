//! A short stretch of sampling that finds the threads which stall on atomic operations and spin loops.

use std::collections::BTreeMap;

use super::stalls::Stall;
use crate::tuner::sensor::Reading;

/// A survey ends with this many samples, or after this many seconds.
const ENOUGH_SAMPLES: f64 = 40.0;
const MAX_SECONDS: f64 = 0.020;
/// A process is contended if this share of its samples are in atomic operations and spin loops.
const MIN_STALL_SHARE: f64 = 0.15;
/// A thread with this many samples, none of them in a stall, only computes.
const CLEAN_SAMPLES: f64 = 8.0;
/// A thread that has used less than this share of the busiest thread's CPU time is too idle to contend.
const MIN_CPU_SHARE: f64 = 0.1;

/// What each thread has done since the last survey, by thread ID: its CPU time in seconds, and its sleeps.
#[derive(Default)]
pub struct History(BTreeMap<u32, (f64, f64)>);

impl History {
    pub fn add(&mut self, reading: &Reading) {
        for (tid, activity) in &reading.threads {
            let (cpu, sleeps) = self.0.entry(*tid).or_default();
            (*cpu, *sleeps) = (*cpu + activity.cpu, *sleeps + activity.sleeps);
        }
        reading.ended.iter().for_each(|tid| _ = self.0.remove(tid));
    }
}

/// The counts of a survey in progress.
#[derive(Default)]
pub struct Survey {
    pub seconds: f64,
    atomic_samples: f64,
    /// By thread ID: all samples, and those in atomic operations and spin loops.
    threads: BTreeMap<u32, (f64, f64)>,
}

impl Survey {
    /// `stall` is `None` if the code cannot be read. Such a sample counts as a stall, since only a trial can tell.
    pub fn add_sample(&mut self, tid: u32, stall: Option<Option<Stall>>) {
        // A contended lock makes many futex calls, which would hide its stalls. A sample cannot tell those from other calls.
        if stall == Some(Some(Stall::Syscall)) {
            return;
        }
        self.atomic_samples += f64::from(stall == Some(Some(Stall::Atomic)));
        let (samples, stalls) = self.threads.entry(tid).or_default();
        (*samples, *stalls) = (*samples + 1.0, *stalls + f64::from(stall != Some(None)));
    }

    pub fn is_complete(&self) -> bool {
        self.totals().0 >= ENOUGH_SAMPLES || self.seconds >= MAX_SECONDS
    }

    /// The share of the samples that are in atomic operations.
    pub fn atomic_share(&self) -> f64 {
        self.atomic_samples / self.totals().0.max(ENOUGH_SAMPLES)
    }

    /// The threads that contend, if the process is contended at all.
    ///
    /// A survey is too short for every thread to have run. A thread with too few samples to tell contends if it has been
    /// busy and has also slept. That leaves out both a thread that only computes and one that only keeps time.
    pub fn stalled(&self, history: &History) -> Vec<u32> {
        let (samples, stalls) = self.totals();
        if stalls < MIN_STALL_SHARE * samples.max(ENOUGH_SAMPLES / 2.0) {
            return Vec::new();
        }
        let busiest = history.0.values().map(|(cpu, _)| *cpu).fold(0.0, f64::max);
        let contends = |(tid, (cpu, sleeps)): &(&u32, &(f64, f64))| {
            let (samples, stalls) = self.threads.get(tid).copied().unwrap_or_default();
            *cpu >= MIN_CPU_SHARE * busiest && (stalls > 0.0 || samples < CLEAN_SAMPLES && *sleeps > 0.0)
        };
        history.0.iter().filter(contends).map(|(tid, _)| *tid).collect()
    }

    fn totals(&self) -> (f64, f64) {
        self.threads.values().fold((0.0, 0.0), |sum, thread| (sum.0 + thread.0, sum.1 + thread.1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_without_samples_contends_only_if_it_is_busy_and_sleeps() {
        let [stalling, computing, busy_sleeper, unsampled_computing, timer] = [1, 2, 3, 4, 5];
        let history = History(BTreeMap::from([
            (stalling, (0.010, 0.0)),
            (computing, (0.010, 2.0)),
            (busy_sleeper, (0.004, 3.0)),
            (unsampled_computing, (0.010, 0.0)),
            (timer, (0.0001, 5.0)),
        ]));
        let mut survey = Survey::default();
        (0..20).for_each(|_| survey.add_sample(computing, Some(None)));
        assert_eq!(survey.stalled(&history), [0; 0]);
        (0..20)
            .for_each(|sample| survey.add_sample(stalling, Some((sample % 2 == 0).then_some(Stall::Atomic))));
        assert_eq!(survey.stalled(&history), [stalling, busy_sleeper]);
    }

    fn stalled_among(samples: &[(usize, Option<Stall>)]) -> Vec<u32> {
        let mut survey = Survey::default();
        for &(count, stall) in samples {
            (0..count).for_each(|index| survey.add_sample(index as u32 % 2, Some(stall)));
        }
        survey.stalled(&History([(0, (1.0, 9.0)), (1, (1.0, 9.0))].into()))
    }

    #[test]
    fn system_calls_neither_hide_stalls_nor_make_a_few_look_like_many() {
        assert_eq!(
            stalled_among(&[(6, Some(Stall::Atomic)), (20, None), (40, Some(Stall::Syscall))]),
            [0, 1]
        );
        assert_eq!(stalled_among(&[(2, Some(Stall::Atomic)), (2, None), (60, Some(Stall::Syscall))]), [0; 0]);
    }
}
