//! The scheduler's tests. They assert on placements, shares and results, never on speed.
//!
//! On the host this binary boots one guest for each kernel series and each shape of machine. In the
//! guest it runs again, with that shape's tests, one at a time.
//!
//! `FUTEXD_TEST_KERNELS` lists the series. `FUTEXD_TEST_ONLY` picks the guest's tests by name.

#[path = "../common/mod.rs"]
mod common;
mod fairness;
mod futex;
mod lifecycle;
mod operations;
mod pitfalls;
mod placement;
mod sched;
mod soak;
mod targets;
mod threads;
mod topology;

use std::env;

use libtest_mimic::{Arguments, Failed, Trial};

const DEFAULT_KERNELS: &str = "6.18 7.3";
const SHAPE_VAR: &str = "FUTEXD_TEST_SHAPE";

/// Tests with their names.
type Tests = &'static [(&'static str, fn())];

#[macro_export]
#[doc(hidden)]
macro_rules! tests {
    ($($test:ident),* $(,)?) => {
        pub const TESTS: $crate::Tests = &[$((concat!(module_path!(), "::", stringify!($test)), $test)),*];
    };
}

struct Shape {
    name: &'static str,
    options: &'static str,
    tests: &'static [Tests],
}

const SHAPES: [Shape; 2] = [
    Shape {
        name: "two_cpus",
        options: "--cpus 2 --timeout 8m",
        tests: &[
            placement::TESTS,
            operations::TESTS,
            targets::TESTS,
            fairness::TESTS,
            pitfalls::TESTS,
            lifecycle::TESTS,
        ],
    },
    Shape { name: "two_sockets", options: "--cpus 4 --sockets 2 --timeout 4m", tests: &[topology::TESTS] },
];
const SOAK: Shape = Shape {
    name: "soak",
    options: "--cpus 8 --sockets 2 --memory 4096 --timeout 20m",
    tests: &[soak::TESTS],
};

fn main() {
    let mut arguments = Arguments::from_args();
    arguments.test_threads = Some(1);
    let trials = match env::var(SHAPE_VAR) {
        Ok(name) => in_guest(SHAPES.iter().chain([&SOAK]).find(|shape| shape.name == name).unwrap()),
        Err(_) => on_host(),
    };
    libtest_mimic::run(&arguments, trials).exit();
}

fn on_host() -> Vec<Trial> {
    let trial = |series: &str, shape: &'static Shape| {
        let series = series.to_owned();
        Trial::test(format!("linux-{series}::{}", shape.name), move || {
            let mut command = common::futexd(&format!("vm --kernel {series} {} --", shape.options));
            command.arg(env::current_exe()?).args(env::var_os("FUTEXD_TEST_ONLY")).env(SHAPE_VAR, shape.name);
            let status = command.env("RUST_BACKTRACE", "0").status()?;
            if status.success() {
                Ok(())
            } else {
                Err(Failed::from(format!("the guest ended with {status}")))
            }
        })
    };
    let kernels = env::var("FUTEXD_TEST_KERNELS").unwrap_or(DEFAULT_KERNELS.to_owned());
    let matrix =
        kernels.split_whitespace().flat_map(|series| SHAPES.iter().map(move |shape| trial(series, shape)));
    // Ten minutes long, so only `make test-all` asks for it.
    matrix.chain([trial(futexd_vm::kernel::DEFAULT, &SOAK).with_ignored_flag(true)]).collect()
}

fn in_guest(shape: &Shape) -> Vec<Trial> {
    let trial = |&(name, test): &(&str, fn())| {
        Trial::test(name.trim_start_matches("guest::"), move || {
            // On a thread of its own, a test cannot leave its affinity or priority to the next.
            std::thread::spawn(test).join().map_err(|_| Failed::without_message())?;
            sched::assert_unloaded();
            Ok(())
        })
    };
    shape.tests.iter().copied().flatten().map(trial).collect()
}
