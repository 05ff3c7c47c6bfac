//! Tests spinning and restriction in every kind of wait, on both variants of glibc's condition variable.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use futexd_link::{LINK_VAR, Link, LockPolicy, SETTINGS_VAR, WaitPolicy};

use crate::common::*;
use crate::glibc;
use crate::run::{Run, limited, number, preload_path, program};

crate::tests![
    each_kind_of_wait_spins_and_keeps_its_semantics,
    no_wake_up_is_lost_while_the_policy_changes_every_millisecond,
    the_same_holds_on_other_glibcs,
    spinning_is_refused_with_one_cpu,
];

const SOAK_CASE: &str = "no_wake_up_is_lost_under_signals_and_cancellation";
/// Each of these waits in only one way, and never for a contended mutex alone.
const SPINNING_CASES: [&str; 5] = [
    "deadlines_follow_their_clocks_and_bad_ones_are_refused",
    "a_barrier_holds_each_round_and_has_one_serial_thread",
    "a_semaphore_passes_each_post_once",
    "a_writer_excludes_readers_and_cannot_wait_for_itself",
    "a_bare_futex_wait_gives_the_kernels_answers",
];

fn each_kind_of_wait_spins_and_keeps_its_semantics() {
    run_cases(&program("waits.c", ""));
}

fn run_cases(waits: &Path) {
    let names = text(&succeeds(&mut limited(60, &[&waits])).stdout);
    assert!(SPINNING_CASES.iter().all(|case| names.contains(case)), "{names}");
    for case in names.lines() {
        succeeds(&mut limited(60, &[&waits, &case]));
        let [spins, restrictions] = ["spin", "restrict"].map(|policy| {
            let stats = Run::new(&format!("--policy {policy}"), &[&waits, &case]).succeeds().1;
            number(&stats, "/mutexee/spun") + number(&stats, "/mutexee/slept")
        });
        // The first case has three condition waits that can spin, and one semaphore wait.
        assert!(spins >= 3 || !SPINNING_CASES.contains(&case), "{case} spun {spins} times");
        assert!(restrictions > 0 || case != SPINNING_CASES[3], "{case} was never restricted");
    }
}

fn no_wake_up_is_lost_while_the_policy_changes_every_millisecond() {
    soak(&program("waits.c", ""));
}

/// The test takes the tuner's place. Each thread also gets a policy of its own, so that all kinds of waiter mix.
fn soak(waits: &Path) {
    let (link, mut random) = (Link::create().unwrap(), fastrand::Rng::with_seed(1));
    let seconds = if std::env::var_os("FUTEXD_TEST_SOAK").is_some() { "40" } else { "2" };
    let mut child = limited(150, &[&"env", &format!("LD_PRELOAD={}", preload_path()), &waits, &SOAK_CASE])
        .envs(
            [(SETTINGS_VAR, "none,sample".to_owned()), (LINK_VAR, link.address())]
                .map(|(name, value)| (name.to_str().unwrap(), value)),
        )
        .env("SOAK_SECONDS", seconds)
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let policies = [WaitPolicy::None, WaitPolicy::Spin, WaitPolicy::Spin, WaitPolicy::Restrict];
    while child.try_wait().unwrap().is_none() {
        let slots = &link.page.slots;
        slots.set_policy(random.choice([LockPolicy::None, LockPolicy::Mutexee]).unwrap());
        slots.set_wait_policy(random.choice(policies).unwrap());
        if random.bool() {
            slots
                .listed()
                .for_each(|index| slots.get(index).wait_policy.set(random.choice(policies).unwrap()));
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert!(link.page.total(futexd_link::Event::Spun) > 100);
}

/// Debian 12 and 13 both have the condition variable of glibc 2.41, so the earlier one has to be built.
fn the_same_holds_on_other_glibcs() {
    let work = tempfile::tempdir().unwrap();
    let layouts = [glibc::upstream_2_36(), glibc::debian_2_41(work.path())].map(|folder| {
        let libraries = folder.display();
        let flags = format!(
            "-Wl,-rpath,{libraries},--dynamic-linker,{libraries}/ld-linux-x86-64.so.2,--disable-new-dtags"
        );
        let waits = program("waits.c", &flags);
        run_cases(&waits);
        soak(&waits);
        text(&succeeds(&mut limited(60, &[&waits, &"the_offset_of_a_condition_variables_flags"])).stdout)
    });
    assert_eq!(layouts, ["36\n", "28\n"], "these two do not have one variant each");
}

fn spinning_is_refused_with_one_cpu() {
    let cpu = nix::sched::sched_getcpu().unwrap().to_string();
    let mut command = limited(60, &[&"taskset", &"-c", &cpu, &FUTEXD, &"run", &"--policy=spin", &"true"]);
    refuses(&mut command, 125, "spinning needs a second CPU");
    refuses(&mut futexd("run --policy spin --goal latency -- true"), 125, "drop --goal");
}

pub mod in_guest {
    use super::*;

    crate::tests![spinning_is_refused_under_a_cpu_quota];

    fn spinning_is_refused_under_a_cpu_quota() {
        std::fs::write("/sys/fs/cgroup/cgroup.subtree_control", "+cpu").unwrap();
        std::fs::create_dir_all("/sys/fs/cgroup/capped/inner").unwrap();
        let script =
            "echo $$ >/sys/fs/cgroup/capped/inner/cgroup.procs && exec \"$0\" run --policy spin -- true";
        succeeds(&mut limited(60, &[&"sh", &"-c", &script, &FUTEXD]));
        std::fs::write("/sys/fs/cgroup/capped/cpu.max", "400000").unwrap();
        refuses(
            &mut limited(60, &[&"sh", &"-c", &script, &FUTEXD]),
            125,
            "the CPU quota in cpu.max of cgroup",
        );
    }
}
