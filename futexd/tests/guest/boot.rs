//! Tests the scheduler in guests with unusual kernel arguments or cores. Each module has a guest of its own.

/// CPU 1 has `nohz_full`.
pub mod tickless {
    use crate::{cgroups, clusters, fairness};

    crate::tests![shares_quotas_and_handoffs_hold];

    fn shares_quotas_and_handoffs_hold() {
        assert_eq!(std::fs::read_to_string("/sys/devices/system/cpu/nohz_full").unwrap().trim(), "1");
        fairness::nice_levels_set_the_shares();
        cgroups::a_quota_is_kept_or_else_named();
        clusters::handoffs_through_pipes_and_sockets_stay_on_one_cpu();
    }
}

/// CPU 1 is in `isolcpus`.
pub mod isolated {
    use crate::common::*;
    use crate::sched::{run_with, workload};

    crate::tests![the_refusal_names_the_argument_and_another_back_end_is_used];

    fn the_refusal_names_the_argument_and_another_back_end_is_used() {
        refuses(&mut futexd("sched"), 1, "sched_ext does not run with isolcpus=; boot without it");
        let (stats, output) = run_with("--quiet", &workload("handoff --threads 2 --operations 100"));
        assert!(stats["backend"] == "affinity" && output.starts_with(b"result ok"), "{stats}");
    }
}

/// CPUs 0 and 1 are one core, and CPUs 2 and 3 are another.
pub mod smt {
    use crate::futex::{self, SleepingThread};
    use crate::sched::Sched;
    use crate::threads::{pin, set_affinity};

    crate::tests![a_wakee_keeps_its_cpu_only_if_the_whole_core_is_idle];

    fn a_wakee_keeps_its_cpu_only_if_the_whole_core_is_idle() {
        let sched = Sched::start("--pid 2");
        let wakes_on = |last: usize, wanted: &[usize]| {
            let hits = (0..20).filter(|_| {
                let word = futex::word(0);
                pin(&[last]);
                let sleeper = SleepingThread::start(move || futex::wait(word, 0));
                set_affinity(sleeper.id, &[0, 1, 2, 3]).unwrap();
                pin(&[0]);
                std::thread::sleep(std::time::Duration::from_millis(5));
                futex::wake(word, 1);
                wanted.contains(&sleeper.join())
            });
            hits.count()
        };
        let hits = [wakes_on(3, &[3]), wakes_on(1, &[2, 3])];
        assert!(hits.iter().all(|hits| *hits >= 12), "{hits:?} of 20");
        sched.stop();
    }
}
