//! Chooses the advice for each finding, and states the evidence for it.

mod cures;

use futexd_text::Nanos;

use crate::classify::{GIL, OPENMP_BARRIER};
use crate::profile::{Advice, Kind, Lock, Pattern, Profile, percent};

/// A row is a finding if its gain is this share of the time covered, and at least this long.
const FINDING_PERCENT: u64 = 1;
const MIN_GAIN_NS: u64 = 20_000_000;
/// A thread that has been blocked for this long is stuck rather than slow.
const STUCK_NS: u64 = 2_000_000_000;
/// Up to this mean wait, or from this many waits a second, the hand-off is a large part of a lock's cost. Otherwise the
/// critical section dominates.
const SHORT_WAIT_NS: u64 = 100_000;
const FREQUENT_WAITS_PER_SECOND: f64 = 5000.0;
/// A lock is fought over if its stalls and its futex calls take this share of the time covered.
const CPU_PERCENT: u64 = 10;

/// Sets the advice of each finding in `profile`, and clears that of the other rows.
pub fn advise(profile: &mut Profile) {
    let advice: Vec<Option<Advice>> = profile.locks.iter().map(|lock| of(lock, profile)).collect();
    profile.locks.iter_mut().zip(advice).for_each(|(lock, advice)| lock.advice = advice);
}

fn of(lock: &Lock, profile: &Profile) -> Option<Advice> {
    if lock.gain_ns < MIN_GAIN_NS.max(profile.duration_ns / 100 * FINDING_PERCENT) {
        return None;
    }
    let Cause { text, evidence, can_be_tuned } = cause(lock, profile.duration_ns);
    let is_stuck = lock.deadlocked || (lock.pattern == Pattern::Lock && lock.blocked_ns >= STUCK_NS);
    let cure = cures::find(lock).filter(|_| !is_stuck);
    let mut text = cure.map_or(text, String::from);
    // Where a library is known for it, tuning is worth a try even if the waits are long just now.
    if (can_be_tuned || (cure.is_some() && &*lock.name != GIL)) && &*lock.name != OPENMP_BARRIER {
        text = format!("{text} {}", command(lock, profile));
    }
    Some(Advice { text, evidence, prediction: None })
}

/// Returns a sentence that ends with the command which tunes the lock's process. It needs neither root nor sched_ext.
fn command(lock: &Lock, profile: &Profile) -> String {
    match &profile.command {
        Some(command) => format!("Or let futexd tune it: `futexd run -- {command}`"),
        None => format!(
            "Or let futexd tune it, from its start with futexd run or while it runs: `futexd run --pid {}`",
            lock.pid
        ),
    }
}

/// What the figures of a finding show.
struct Cause {
    text: String,
    evidence: String,
    /// Whether the time goes into passing the lock or the work on, which `futexd run` can make cheaper.
    can_be_tuned: bool,
}

fn cause(lock: &Lock, duration_ns: u64) -> Cause {
    let tunable =
        |text: &str, evidence: String| Cause { text: text.to_owned(), evidence, can_be_tuned: true };
    let inherent = |text: &str, evidence: String| Cause { can_be_tuned: false, ..tunable(text, evidence) };
    let per_second = |count: u64| count as f64 * 1e9 / duration_ns.max(1) as f64;
    let load =
        format!("on average {:.2} threads wait for it", lock.wait_ns as f64 / duration_ns.max(1) as f64);
    let owner = lock.owner.map(|tid| format!(", and thread {tid} holds it")).unwrap_or_default();
    let blocked = format!("{} blocked now, for up to {}{owner}", lock.waiters_now, Nanos(lock.blocked_ns));
    let cpu_ns = lock.spin_ns.saturating_add(lock.call_ns);
    let cpu = format!("spinning on it and its futex calls take {} of CPU time", Nanos(cpu_ns));
    let crossing = lock.percent_of_wakes(lock.cross_cpu).unwrap_or(0);
    let mean = lock.asleep_ns() / lock.waits.max(1);
    let is_fought_over = percent(cpu_ns, duration_ns) >= CPU_PERCENT;

    if lock.deadlocked {
        let evidence = format!("{blocked} while it waits for a lock in the same cycle");
        inherent("This is a deadlock. Take the locks in one order everywhere.", evidence)
    } else if lock.pattern == Pattern::HandOff {
        tunable(
            "Threads pass small pieces of work, and pay for a wake-up each time. Pass larger batches, or do the work on one thread.",
            format!(
                "work waits for {:.0} wake-ups a second, which take {} each, and {crossing}% cross CPUs",
                per_second(lock.delaying_wakes),
                Nanos(lock.wake_up_ns / lock.delaying_wakes.max(1))
            ),
        )
    } else if lock.pattern == Pattern::Spin && lock.kind.is_idle() {
        inherent(
            "Threads spin while they wait for each other. Give each more work between the waits, or use fewer.",
            cpu,
        )
    } else if lock.pattern == Pattern::Spin {
        tunable(
            "Threads on different CPUs fight over one cache line. Give each its own data, or batch the updates.",
            cpu,
        )
    } else if lock.kind == Kind::Unknown && lock.wakers.is_empty() {
        inherent(
            "This may be idle waiting; read the waiters' stacks, and install debug symbols if they have no names.",
            format!("its kind is unknown, and {load}"),
        )
    } else if lock.blocked_ns >= STUCK_NS {
        inherent("It is not being released. Look at what its holder is doing.", blocked)
    } else if lock.retries > lock.waits || is_fought_over {
        let calls = format!(
            "{} calls found it changed before they could sleep and {} slept",
            lock.retries, lock.waits
        );
        tunable(
            "Threads fight over a very short section. Split the lock, or batch the work.",
            format!("{}; {load}", if is_fought_over { cpu } else { calls }),
        )
    } else if mean <= SHORT_WAIT_NS || per_second(lock.waits) >= FREQUENT_WAITS_PER_SECOND {
        tunable(
            "Passing the lock on costs as much as the work under it. Split the lock, or batch the work.",
            format!("the mean wait is {} and {crossing}% of hand-offs cross CPUs; {load}", Nanos(mean)),
        )
    } else if let Some((holder, share)) =
        lock.top_holder().filter(|(_, share)| *share >= 50 && &*lock.name != GIL)
    {
        inherent(
            &format!("Hold it for less time in {holder}."),
            format!(
                "releases there end {share}% of the waiting, and the mean wait is {}; {load}",
                Nanos(mean)
            ),
        )
    } else {
        inherent(
            "No one holder stands out. Split the lock, so that fewer threads share each part.",
            format!("the mean wait is {}; {load}", Nanos(mean)),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::profile::{Frame, Stack};

    fn advice(lock: Lock) -> Option<Advice> {
        let mut profile = Profile {
            duration_ns: 1_000_000_000,
            locks: vec![Lock { kind: Kind::Mutex, gain_ns: lock.wait_ns / 2, pid: 7, ..lock }],
            ..Profile::default()
        };
        advise(&mut profile);
        profile.locks.remove(0).advice
    }

    #[test]
    fn a_long_section_names_its_function() {
        let frames = vec![Frame { function: "flush".into(), ..Frame::default() }];
        let holder_stacks = vec![Stack { wait_ns: 400_000_000, library_frames: 0, frames }];
        let advice =
            advice(Lock { waits: 100, wait_ns: 500_000_000, holder_stacks, ..Lock::default() }).unwrap();
        assert_eq!(advice.text, "Hold it for less time in flush.");
        assert!(advice.evidence.contains("80% of the waiting") && advice.evidence.contains("5.0ms"));
    }

    #[test]
    fn short_waits_suggest_tuning_the_process_and_a_cold_lock_nothing() {
        let lock =
            Lock { waits: 50_000, wait_ns: 500_000_000, wakes: 50_000, cross_cpu: 45_000, ..Lock::default() };
        assert!(advice(lock.clone()).unwrap().text.ends_with("`futexd run --pid 7`"));
        assert_eq!(advice(Lock { wait_ns: 1_000_000, ..lock }), None);
    }
}
