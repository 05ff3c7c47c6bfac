//! Replays real readings. `run --readings` recorded them on two noisy virtual CPUs, in several runs under
//! `setarch -R`, so that each site has the same number in all.

use super::trial::MARGIN;
use super::*;
use crate::tuner::remedy::{GATHER_ON_ONE_CPU as GATHER, SPIN};
use crate::tuner::sensor::SiteCounts;

const OFFERS: [Candidate; 2] = [GATHER, SPIN];

/// A program's readings under each remedy.
struct Recording(BTreeMap<Candidate, Vec<Progress>>);

fn recording(text: &str) -> Recording {
    let mut readings: BTreeMap<Candidate, Vec<Progress>> = BTreeMap::new();
    for line in text.lines() {
        let words: Vec<&str> = line.split(' ').collect();
        let mut progress =
            Progress { seconds: words[2].parse::<f64>().unwrap() / 1e6, ..Progress::default() };
        for word in &words[5..] {
            let (name, values) = word.split_once([':', '=']).unwrap();
            let values: Vec<f64> = values.split(':').map(|number| number.parse().unwrap()).collect();
            match name {
                "cpu" => progress.cpu = values[0] / 1e6,
                "spun" => progress.spin_time = values[0] / 1e6,
                "spin_wins" => progress.spin_wins = values[0],
                "faults" => progress.faults = values[0],
                "slices" => progress.slices = values[0],
                "sleeps" => (progress.sleeps, progress.wake_time) = (values[0], values[0] * 12e-6),
                "sampled" => {
                    (progress.sampled_seconds, progress.can_sample) = (values[0] / 1e6, values[0] > 0.0)
                }
                _ => match name.strip_prefix('@') {
                    Some(address) => {
                        _ = progress.samples.insert(u64::from_str_radix(address, 16).unwrap(), values[0])
                    }
                    None => {
                        progress.sites[name.parse::<usize>().unwrap()] =
                            SiteCounts { acquisitions: values[0], samples: values[1] }
                    }
                },
            }
        }
        let remedy = match words[1] {
            "none" => Candidate::NONE,
            "gather-cpu" | "batch-cpu" => GATHER,
            "mutexee" | "spin" => SPIN,
            other => panic!("{other} is not replayed"),
        };
        readings.entry(remedy).or_default().push(progress);
    }
    Recording(readings)
}

fn convoy() -> Recording {
    recording(include_str!("sysbench-mutex.txt"))
}

fn parallel() -> Recording {
    recording(include_str!("sysbench-threads.txt"))
}

/// Replays `seconds` of a recording, and returns the share of that time for which the threads were gathered.
fn play(controller: &mut Controller, recording: &Recording, seconds: f64, seed: u64) -> f64 {
    let (mut random, end) = (fastrand::Rng::with_seed(seed), controller.schedule.now + seconds);
    let (mut gathered, start) = (0.0, controller.schedule.now);
    let mut turn = seed as usize;
    let offers: Vec<Candidate> = OFFERS.into_iter().filter(|offer| recording.0.contains_key(offer)).collect();
    while controller.schedule.now < end {
        let (remedy, mut reading) = (controller.wanted(), Progress::default());
        let interval = controller.interval().unwrap_or(2.0 * STEADY_INTERVAL);
        while reading.seconds < 0.9 * interval {
            let short = recording.0[&remedy].iter().filter(|progress| progress.seconds < 2.0 * interval);
            let short = Vec::from_iter(short);
            // What one reading lacks in CPU time is in the next, so such readings are played in order.
            turn = if short.iter().any(|progress| progress.cpu > 0.0) {
                turn + 1
            } else {
                random.usize(..short.len())
            };
            reading.add(short[turn % short.len()], f64::MAX);
        }
        if !controller.wants_detail() {
            (reading.samples, reading.sampled_seconds) = Default::default();
        }
        gathered += if remedy == GATHER { reading.seconds } else { 0.0 };
        controller.observe(&reading, &offers);
    }
    gathered / (controller.schedule.now - start)
}

/// The mean share of `seconds` for which the threads are gathered, over several runs.
fn gathered(recording: &Recording, seconds: f64) -> f64 {
    (0..40)
        .map(|seed| play(&mut Controller::new(Budget::default(), Goal::Throughput), recording, seconds, seed))
        .sum::<f64>()
        / 40.0
}

#[test]
fn a_convoy_is_gathered_quickly_and_stays_so() {
    let shares = [0.5, 20.0].map(|seconds| gathered(&convoy(), seconds));
    assert!(shares[0] > 0.85 && shares[1] > 0.98, "{shares:?}");
}

#[test]
fn faster_polling_is_not_progress() {
    let poller = recording(include_str!("poller.txt"));
    let rate = |remedy| {
        poller.0[&remedy].iter().map(Progress::lock_rate).sum::<f64>() / poller.0[&remedy].len() as f64
    };
    assert!(rate(GATHER) > MARGIN * rate(Candidate::NONE), "the recording must be one that tempts");
    let share = gathered(&poller, 20.0);
    assert!(share < 0.02, "{share}");
}

/// Gathering slows this program down, but many single readings say otherwise.
#[test]
fn noise_wins_little_time_for_a_remedy_that_loses() {
    let shares = [1.0, 20.0].map(|seconds| gathered(&parallel(), seconds));
    assert!(shares[0] < 0.06 && shares[1] < 0.03, "{shares:?}");
}

/// The lock counts of the first rate one CPU at 0.2, since its busiest call sites run only under contention. The second
/// takes no pthread lock at all.
#[test]
fn threads_that_take_turns_are_gathered_by_the_schedulers_statistics() {
    for text in [include_str!("python-logging.txt"), include_str!("rust-read-file.txt")] {
        let share = gathered(&recording(text), 1.0);
        assert!(share > 0.85, "{share}");
    }
}

/// Both keep two CPUs busy and hardly ever sleep.
#[test]
fn samples_tell_a_lock_that_spins_from_parallel_work() {
    let shares = [include_str!("rust-mutex.txt"), include_str!("go-hash.txt")]
        .map(|text| gathered(&recording(text), 2.0));
    assert!(shares[0] > 0.8 && shares[1] < 0.04, "{shares:?}");
}

/// On one CPU each of its threads spins at a barrier for a whole time slice, and the program all but stops.
#[test]
fn a_spin_loop_that_fills_the_cpu_is_not_progress() {
    let share = gathered(&recording(include_str!("openmp.txt")), 5.0);
    assert!(share < 0.01, "{share}");
}

#[test]
fn phases_are_followed() {
    let (phases, mut shares) = ([parallel(), convoy()], [0.0; 2]);
    for seed in 0..10 {
        let mut controller = Controller::new(Budget::default(), Goal::Throughput);
        for phase in [0, 1, 0, 1, 0, 1] {
            shares[phase] += play(&mut controller, &phases[phase], 1.0, seed) / 30.0;
        }
    }
    assert!(shares[0] < 0.1 && shares[1] > 0.85, "{shares:?}");
}

#[test]
fn a_process_with_no_offers_has_no_trials() {
    let mut controller = Controller::new(Budget::default(), Goal::Throughput);
    convoy().0[&Candidate::NONE].iter().for_each(|reading| controller.observe(reading, &[]));
    assert!(controller.records.values().all(|record| record.trials == 0));
}
