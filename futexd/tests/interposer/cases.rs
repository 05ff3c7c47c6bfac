//! Runs every case of the C and C++ programs: under plain glibc, and under each policy.

use std::path::Path;

use crate::common::harness::in_guest;
use crate::common::*;
use crate::run::{Run, limited, number, program};

crate::tests![
    mutexes,
    condvars,
    exits,
    context,
    signals,
    scale,
    early_locks,
    glibc_corner_cases,
    traces,
    soak
];

/// Runs each case that `program` lists, and requires all to pass.
fn every_case(program: &Path) {
    let policies: &[&str] = if in_guest() {
        &["--policy rcl --all-locks --servers 2"]
    } else {
        &[
            "--policy rcl --all-locks",
            "--policy rcl --profile",
            "--policy mutexee",
            "--policy spin",
            "--policy auto",
        ]
    };
    let names = text(&succeeds(&mut limited(60, &[&program])).stdout);
    assert!(!names.is_empty());
    for case in names.lines() {
        if !in_guest() {
            succeeds(&mut limited(60, &[&program, &case]));
        }
        policies.iter().for_each(|options| drop(Run::new(options, &[&program, &case]).succeeds()));
    }
}

fn mutexes() {
    every_case(&program("mutexes.c", ""));
}

fn condvars() {
    every_case(&program("condvars.c", ""));
}

fn exits() {
    every_case(&program("exits.cpp", ""));
}

fn context() {
    every_case(&program("context.c", ""));
}

fn signals() {
    every_case(&program("signals.c", ""));
}

fn scale() {
    every_case(&program("scale.c", ""));
}

fn early_locks() {
    let library = program("early.c", "-shared -fPIC");
    every_case(&program("condvars.c", library.to_str().unwrap()));
}

fn glibc_corner_cases() {
    let library = program("neighbour.c", "-shared -fPIC");
    every_case(&program("glibc.c", library.to_str().unwrap()));
}

fn traces() {
    every_case(&program("traces.c", ""));
}

fn soak() {
    let soak = program("soak.c", "");
    let mut run = Run::with_limit(1200, "--policy rcl --all-locks", &[&soak, &"no_update_is_lost"]);
    if std::env::var_os("FUTEXD_TEST_SOAK").is_some() && !in_guest() {
        run = run.env("SECTIONS", "100000000");
    }
    let (output, stats) = run.succeeds();
    println!("{} {}", text(&output.stdout).trim(), stats["rcl"]);
    assert!(number(&stats, "/rcl/signals_deferred") > 0);
}
