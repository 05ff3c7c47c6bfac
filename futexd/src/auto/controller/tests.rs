//! Replays real readings. `run --readings` recorded them, on two noisy virtual CPUs.

use super::*;
use crate::auto::tally::Site;
use futexd_topology::Level;

const GATHER: Remedy = Remedy::Gather(Level::Cpu);
const OFFERS: [Remedy; 2] = [GATHER, Remedy::Spin];

/// A program's readings under each remedy.
struct Recording(BTreeMap<Remedy, Vec<Tally>>);

fn recording(text: &str) -> Recording {
    let mut readings: BTreeMap<Remedy, Vec<Tally>> = BTreeMap::new();
    for line in text.lines() {
        let words: Vec<&str> = line.split(' ').collect();
        let mut tally = Tally { seconds: words[2].parse::<f64>().unwrap() / 1e6, ..Tally::default() };
        for site in &words[5..] {
            let numbers: Vec<f64> = site.split(':').map(|number| number.parse().unwrap()).collect();
            tally.sites[numbers[0] as usize] = Site { acquisitions: numbers[1], samples: numbers[2] };
        }
        let remedy = [Remedy::Alone].into_iter().chain(OFFERS).find(|remedy| remedy.name() == words[1]);
        readings.entry(remedy.unwrap()).or_default().push(tally);
    }
    Recording(readings)
}

fn convoy() -> Recording {
    recording(include_str!("sysbench-mutex.txt"))
}

fn parallel() -> Recording {
    recording(include_str!("sysbench-threads.txt"))
}

/// Plays `seconds` of it, and returns the share of them that was spent under `wanted`.
fn play(controller: &mut Controller, recording: &Recording, seconds: f64, wanted: Remedy, seed: u64) -> f64 {
    let (mut random, end) = (fastrand::Rng::with_seed(seed), controller.now + seconds);
    let (mut right, start) = (0.0, controller.now);
    while controller.now < end {
        let (remedy, mut reading) = (controller.remedy(), Tally::default());
        while reading.seconds < 0.9 * controller.interval() {
            let short =
                recording.0[&remedy].iter().filter(|tally| tally.seconds < 2.0 * controller.interval());
            reading.absorb(random.choice(Vec::from_iter(short)).unwrap(), f64::MAX);
        }
        right += if remedy == wanted { reading.seconds } else { 0.0 };
        controller.observe(&reading, &OFFERS);
    }
    right / (controller.now - start)
}

/// The worst of several runs.
fn worst(recording: &Recording, seconds: f64, wanted: Remedy) -> f64 {
    (0..20).map(|seed| play(&mut Controller::default(), recording, seconds, wanted, seed)).fold(1.0, f64::min)
}

#[test]
fn a_convoy_is_gathered_quickly_and_stays_so() {
    let shares = [0.5, 20.0].map(|seconds| worst(&convoy(), seconds, GATHER));
    assert!(shares[0] > 0.8 && shares[1] > 0.97, "{shares:?}");
}

#[test]
fn faster_polling_is_not_progress() {
    let poller = recording(include_str!("poller.txt"));
    let rate =
        |remedy| poller.0[&remedy].iter().map(Tally::rate).sum::<f64>() / poller.0[&remedy].len() as f64;
    assert!(rate(GATHER) > MARGIN * rate(Remedy::Alone), "the recording must be one that tempts");
    let gathered = (0..20).map(|seed| play(&mut Controller::default(), &poller, 20.0, GATHER, seed));
    let gathered = gathered.fold(0.0, f64::max);
    assert!(gathered < 0.02, "{gathered}");
}

#[test]
fn trials_that_lose_grow_rare() {
    let gathered = (0..20).map(|seed| play(&mut Controller::default(), &parallel(), 20.0, GATHER, seed));
    let gathered = gathered.fold(0.0, f64::max);
    assert!(gathered < 0.02, "{gathered}");
}

#[test]
fn phases_are_followed() {
    let (convoy, parallel) = (convoy(), parallel());
    for seed in 0..10 {
        let mut controller = Controller::default();
        let mut phase = |recording| play(&mut controller, recording, 1.0, GATHER, seed);
        let shares = [&parallel, &convoy, &parallel, &convoy, &parallel].map(&mut phase);
        assert!(
            shares.iter().enumerate().all(|(index, share)| (share - (index % 2) as f64).abs() < 0.15),
            "{shares:?}"
        );
    }
}

#[test]
fn a_process_with_no_offers_has_no_trials() {
    let mut controller = Controller::default();
    convoy().0[&Remedy::Alone].iter().for_each(|reading| controller.observe(reading, &[]));
    assert!(controller.records.values().all(|record| record.trials == 0));
}
