//! The tests of `top`, `record` and `report`, against programs whose behaviour is known.
//!
//! On the host they trace only what they have started, and need root, which they ask `sudo` for. The
//! guests repeat the kernel's part on each series, and trace the whole machine.

#[path = "../common/mod.rs"]
mod common;
mod counts;
mod files;
mod machine;
mod names;
mod record;
mod runtimes;
mod screen;

use std::os::unix::process::CommandExt;

use common::harness::{self, Shape};

const SHAPES: [Shape; 1] = [Shape {
    name: "probes",
    options: "--cpus 2 --sockets 2 --timeout 12m",
    kernels: harness::kernels,
    tests: &[counts::TESTS, machine::TESTS],
}];

fn main() {
    if !nix::unistd::geteuid().is_root() {
        // Fetch the kernels as the user, so that the cache stays the user's.
        harness::kernels()
            .iter()
            .for_each(|series| drop(futexd_vm::kernel::resolve(series.as_ref()).unwrap()));
        let error = std::process::Command::new("sudo").arg("--preserve-env").args(std::env::args_os()).exec();
        panic!("these tests need root, and sudo cannot be run: {error}");
    }
    record::known();
    harness::main(
        &[counts::TESTS, counts::on_host::TESTS, names::TESTS, runtimes::TESTS, files::TESTS, screen::TESTS],
        &SHAPES,
        || {},
    );
}
