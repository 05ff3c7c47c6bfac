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
fn a_confirmed_remedy_that_loses_one_check_is_soon_tried_again() {
    let mut controller = Controller::new(Budget::default(), Goal::Throughput);
    let step = |controller: &mut Controller, gain: f64| {
        let mut reading = Progress { seconds: TRIAL_INTERVAL, ..Progress::default() };
        reading.sites[0].acquisitions = 3000.0 * if controller.wanted() == GATHER { gain } else { 1.0 };
        controller.observe(&reading, &[GATHER]);
    };
    (0..1000).for_each(|_| step(&mut controller, 1.4));
    assert_eq!(controller.kept(), GATHER);
    while controller.kept() == GATHER {
        step(&mut controller, 1.0);
    }
    (0..25).for_each(|_| step(&mut controller, 1.4));
    assert_eq!(controller.kept(), GATHER);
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

/// Replays synthetic readings of 3 ms, which `progress` makes from the candidate and the time, and returns what is kept.
fn kept_after(goal: Goal, seconds: f64, progress: impl Fn(Candidate, f64) -> [f64; 5]) -> Candidate {
    kept_with_readings_of(TRIAL_INTERVAL, goal, seconds, progress)
}

/// The same with readings that last `interval` outside trials.
fn kept_with_readings_of(
    interval: f64,
    goal: Goal,
    seconds: f64,
    progress: impl Fn(Candidate, f64) -> [f64; 5],
) -> Candidate {
    let mut controller = Controller::new(Budget::default(), goal);
    while controller.schedule.now < seconds || controller.is_comparing() {
        let seconds = if controller.is_comparing() { TRIAL_INTERVAL } else { interval };
        let [cpu, sleeps, spin_time, spin_wins, faults] =
            progress(controller.wanted(), controller.schedule.now).map(|rate| rate * seconds);
        let wake_time = sleeps * 12e-6;
        let reading = Progress {
            seconds,
            cpu,
            slices: sleeps,
            sleeps,
            wake_time,
            spin_time,
            spin_wins,
            faults,
            ..Progress::default()
        };
        controller.observe(&reading, &OFFERS);
    }
    controller.kept()
}

/// The rates of a hand-off that gathering makes three times as fast, and spinning `spin_gain` times as fast again.
fn hand_off(candidate: Candidate, spin_gain: f64) -> [f64; 5] {
    match candidate {
        GATHER => [1.0, 120e3, 0.0, 0.0, 0.0],
        SPIN => [2.0, 1e3, 2.0 - 0.6 * spin_gain, 120e3 * spin_gain, 0.0],
        _ => [0.8, 40e3, 0.0, 0.0, 0.0],
    }
}

#[test]
fn spinning_replaces_gathering_only_where_it_gains_enough_for_the_goal() {
    let kept = |goal, spin_gain| kept_after(goal, 1.0, |candidate, _| hand_off(candidate, spin_gain));
    assert_eq!([kept(Goal::Throughput, 0.8), kept(Goal::Throughput, 1.5)], [GATHER, SPIN]);
    assert_eq!([kept(Goal::Efficiency, 1.5), kept(Goal::Efficiency, 3.0)], [GATHER, SPIN]);
}

#[test]
fn checks_do_not_crowd_out_other_remedies_when_readings_are_far_apart() {
    assert_eq!(
        kept_with_readings_of(2.0, Goal::Throughput, 30.0, |candidate, _| hand_off(candidate, 1.5)),
        SPIN
    );
}

#[test]
fn a_remedy_that_fades_gives_way_to_the_one_that_it_replaced() {
    let fading = |candidate, now| hand_off(candidate, if now < 20.0 { 1.5 } else { 0.6 });
    assert_eq!([19.0, 20.2].map(|seconds| kept_after(Goal::Throughput, seconds, fading)), [SPIN, GATHER]);
}

/// A server sleeps in `epoll_wait`, where nothing spins, and its load happens to be higher during the trials.
#[test]
fn spinning_does_not_win_by_a_rise_in_the_load() {
    let kept = kept_after(Goal::Latency, 1.0, |candidate, _| match candidate {
        SPIN => [0.6, 30e3, 0.0, 0.0, 0.0],
        GATHER => [0.1, 8e3, 0.0, 0.0, 0.0],
        _ => [0.4, 20e3, 0.0, 0.0, 0.0],
    });
    assert_eq!(kept, Candidate::NONE);
}

/// The program is busy in the kernel on both CPUs, so its CPU time speaks against gathering.
#[test]
fn page_faults_show_the_progress_of_a_program_that_allocates() {
    let kept = |faults: f64| {
        kept_after(Goal::Throughput, 1.0, |candidate, _| match candidate {
            GATHER => [1.0, 300.0, 0.0, 0.0, faults],
            _ => [1.8, 15e3, 0.0, 0.0, 17e3],
        })
    };
    assert_eq!([kept(45e3), kept(10e3)], [GATHER, Candidate::NONE]);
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
