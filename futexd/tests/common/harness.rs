//! Runs tests one at a time, on the host and in guests.
//!
//! On the host, a test binary runs its host tests, and then boots each [`Guest`] once for each of its kernels.
//! The same binary starts again in the guest, and runs that guest's tests.
//!
//! A test that a `slow` list names is treated like one with `#[ignore]`: it needs `--include-ignored` or `--ignored`.
//! `FUTEXD_TEST_KERNELS` lists the kernel series, and `FUTEXD_TEST_ONLY` picks a guest's tests by name.

use std::env;
use std::io::{Write, stdout};
use std::time::Instant;

use futexd_vm::kernel::{DEFAULT, PATCHED};
use libtest_mimic::{Arguments, Failed, Trial};

/// The environment variable that tells the binary which guest it runs in.
const GUEST_VAR: &str = "FUTEXD_TEST_SHAPE";

/// The tests of one module, each with its full path.
pub type Tests = &'static [(&'static str, fn())];

/// Lists a module's test functions in a constant named `TESTS`.
#[macro_export]
#[doc(hidden)]
macro_rules! tests {
    ($($test:ident),* $(,)?) => {
        pub const TESTS: $crate::common::harness::Tests = &[$((concat!(module_path!(), "::", stringify!($test)), $test)),*];
    };
}

/// The tests that run in one place: on the host, or in one guest.
pub struct Suite {
    /// The `TESTS` of each module, in the order in which they run.
    pub modules: &'static [Tests],
    /// The tests that only `make test-all` runs, each as `module::test`.
    pub slow: &'static [&'static str],
}

/// A virtual machine, and the tests that run in it.
pub struct Guest {
    pub name: &'static str,
    /// The options for `futexd vm`.
    pub options: &'static str,
    /// Returns the kernels to boot. With none, the guest is not booted.
    pub kernels: fn() -> Vec<String>,
    pub suite: Suite,
}

/// Returns every kernel that `FUTEXD_TEST_KERNELS` lists, or else the default kernel.
pub fn listed_kernels() -> Vec<String> {
    let list = env::var("FUTEXD_TEST_KERNELS").unwrap_or(DEFAULT.to_owned());
    list.split_whitespace().map(String::from).collect()
}

/// Returns the default kernel, for tests that depend little on the kernel.
pub fn default_kernel() -> Vec<String> {
    vec![DEFAULT.to_owned()]
}

/// Returns the first and the last listed kernel, for tests that take too long to repeat on each.
pub fn first_and_last_listed_kernels() -> Vec<String> {
    let mut kernels = listed_kernels();
    if kernels.len() > 2 {
        kernels.drain(1..kernels.len() - 1);
    }
    kernels
}

/// Returns the default kernel if `FUTEXD_TEST_SOAK` is set.
pub fn default_kernel_if_soaking() -> Vec<String> {
    env::var_os("FUTEXD_TEST_SOAK").map_or(Vec::new(), |_| default_kernel())
}

/// Returns the patched kernel only if it is listed, because it takes minutes to build.
pub fn patched_kernel_if_listed() -> Vec<String> {
    kernel_if_listed(PATCHED)
}

/// Returns the last kernel that does not report cgroups' quotas to sched_ext, if it is listed.
pub fn kernel_without_quotas_if_listed() -> Vec<String> {
    kernel_if_listed("6.16")
}

fn kernel_if_listed(wanted: &str) -> Vec<String> {
    listed_kernels().into_iter().filter(|kernel| kernel == wanted).collect()
}

/// Tells whether this process runs in one of the harness's guests.
pub fn in_guest() -> bool {
    env::var_os(GUEST_VAR).is_some()
}

/// Runs the tests that the command line selects, and exits. `after_each` is called after each test that passes.
pub fn main(host: &Suite, guests: &'static [Guest], after_each: fn()) {
    host.assert_slow_tests_exist();
    guests.iter().for_each(|guest| guest.suite.assert_slow_tests_exist());

    let mut arguments = Arguments::from_args();
    arguments.test_threads = Some(1);
    let trials = match env::var(GUEST_VAR) {
        Ok(name) => guests.iter().find(|guest| guest.name == name).unwrap().suite.trials(after_each),
        Err(_) => {
            let mut trials = host.trials(after_each);
            for guest in guests {
                trials.extend((guest.kernels)().into_iter().map(|kernel| guest.trial(kernel, &arguments)));
            }
            trials
        }
    };
    libtest_mimic::run(&arguments, trials).exit();
}

impl Suite {
    /// No tests at all.
    pub const EMPTY: Self = Self { modules: &[], slow: &[] };

    /// Returns each test, with its path less the crate's name.
    fn tests(&self) -> impl Iterator<Item = (&'static str, fn())> {
        self.modules.iter().copied().flatten().map(|&(path, test)| (path.split_once("::").unwrap().1, test))
    }

    fn assert_slow_tests_exist(&self) {
        for slow in self.slow {
            let exists = self.tests().any(|(name, _)| name == *slow);
            assert!(exists, "main.rs lists {slow} as slow, but that suite has no such test");
        }
    }

    fn trials(&self, after_each: fn()) -> Vec<Trial> {
        let trial = |(name, test): (&str, fn())| {
            let run = move || {
                let started = Instant::now();
                // On a thread of its own, a test cannot leave its affinity or priority to the next.
                std::thread::spawn(test).join().map_err(|_| Failed::without_message())?;
                after_each();
                Ok(write!(stdout(), "{:.1} s, ", started.elapsed().as_secs_f64())?)
            };
            Trial::test(name, run).with_ignored_flag(self.slow.contains(&name))
        };
        self.tests().map(trial).collect()
    }
}

impl Guest {
    /// Returns the host's trial that boots this guest on `kernel`, and passes if the tests in it do.
    fn trial(&'static self, kernel: String, arguments: &Arguments) -> Trial {
        let flags = [("--ignored", arguments.ignored), ("--include-ignored", arguments.include_ignored)];
        // `--ignored` runs only ignored trials, so the guest has to count as one to reach its slow tests.
        // A guest that has only slow tests is itself slow.
        let is_ignored = arguments.ignored && !self.suite.slow.is_empty()
            || self.suite.slow.len() == self.suite.tests().count();
        let name = format!("linux-{kernel}::{}", self.name);
        let run = move || {
            let status = super::futexd(&format!("vm --kernel {kernel} {} --", self.options))
                .arg(env::current_exe()?)
                .args(flags.iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| flag))
                .args(env::var_os("FUTEXD_TEST_ONLY"))
                .envs([(GUEST_VAR, self.name), ("RUST_BACKTRACE", "0")])
                .status()?;
            if status.success() { Ok(()) } else { Err(format!("the guest ended with {status}").into()) }
        };
        Trial::test(name, run).with_ignored_flag(is_ignored)
    }
}
