//! Runs tests one at a time, on the host and in guests.
//!
//! On the host a test binary boots one guest for each kernel series and each shape of machine. In the
//! guest it runs again, with that shape's tests.
//!
//! `FUTEXD_TEST_KERNELS` lists the series. `FUTEXD_TEST_ONLY` picks the guest's tests by name.

use std::env;

use libtest_mimic::{Arguments, Failed, Trial};

const SHAPE_VAR: &str = "FUTEXD_TEST_SHAPE";

/// Tests with their names.
pub type Tests = &'static [(&'static str, fn())];

#[macro_export]
#[doc(hidden)]
macro_rules! tests {
    ($($test:ident),* $(,)?) => {
        pub const TESTS: $crate::common::harness::Tests = &[$((concat!(module_path!(), "::", stringify!($test)), $test)),*];
    };
}

/// A guest, and the tests for it.
pub struct Shape {
    pub name: &'static str,
    pub options: &'static str,
    /// The kernels to boot it with.
    pub kernels: fn() -> Vec<String>,
    pub tests: &'static [Tests],
}

pub fn kernels() -> Vec<String> {
    env::var("FUTEXD_TEST_KERNELS")
        .unwrap_or(futexd_vm::kernel::DEFAULT.to_owned())
        .split_whitespace()
        .map(String::from)
        .collect()
}

/// For tests that depend little on the kernel.
pub fn one_kernel() -> Vec<String> {
    vec![futexd_vm::kernel::DEFAULT.to_owned()]
}

/// For slow tests: the last that is listed.
pub fn last_kernel() -> Vec<String> {
    kernels().pop().into_iter().collect()
}

pub fn if_soaking() -> Vec<String> {
    env::var_os("FUTEXD_TEST_SOAK").map_or(Vec::new(), |_| one_kernel())
}

/// The patched kernel takes long to build, so it has to be listed.
pub fn if_patched() -> Vec<String> {
    kernels().into_iter().filter(|kernel| kernel == futexd_vm::kernel::PATCHED).collect()
}

pub fn in_guest() -> bool {
    env::var_os(SHAPE_VAR).is_some()
}

/// `after` follows each test.
pub fn main(host: &[Tests], shapes: &'static [Shape], after: fn()) {
    let mut arguments = Arguments::from_args();
    arguments.test_threads = Some(1);
    let trials = match env::var(SHAPE_VAR) {
        Ok(name) => here(shapes.iter().find(|shape| shape.name == name).unwrap().tests, after),
        Err(_) => {
            let guests = shapes
                .iter()
                .flat_map(|shape| (shape.kernels)().into_iter().map(|series| boot(&series, shape)));
            here(host, after).into_iter().chain(guests).collect()
        }
    };
    libtest_mimic::run(&arguments, trials).exit();
}

fn boot(series: &str, shape: &'static Shape) -> Trial {
    let series = series.to_owned();
    Trial::test(format!("linux-{series}::{}", shape.name), move || {
        let mut command = super::futexd(&format!("vm --kernel {series} {} --", shape.options));
        command.arg(env::current_exe()?).args(env::var_os("FUTEXD_TEST_ONLY")).env(SHAPE_VAR, shape.name);
        let status = command.env("RUST_BACKTRACE", "0").status()?;
        if status.success() { Ok(()) } else { Err(Failed::from(format!("the guest ended with {status}"))) }
    })
}

fn here(tests: &[Tests], after: fn()) -> Vec<Trial> {
    let trial = |&(name, test): &(&str, fn())| {
        Trial::test(name.split_once("::").unwrap().1, move || {
            // On a thread of its own, a test cannot leave its affinity or priority to the next.
            std::thread::spawn(test).join().map_err(|_| Failed::without_message())?;
            after();
            Ok(())
        })
    };
    tests.iter().copied().flatten().map(trial).collect()
}
