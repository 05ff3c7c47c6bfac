//! Builds the Debian package, unpacks it away from the checkout, and uses what it holds.

mod common;

use std::path::Path;
use std::process::Command;

use common::*;

#[test]
fn the_package_is_complete_and_works_without_the_checkout_or_a_compiler() {
    let dir = tempfile::tempdir().unwrap();
    let mut build = Command::new(test_file("../../setup/debian/build"));
    let package = text(&succeeds(build.arg(Path::new(FUTEXD).parent().unwrap()).arg(dir.path())).stdout);
    let root = dir.path().join("root");
    succeeds(Command::new("dpkg-deb").args(["--extract", package.trim()]).arg(&root));

    let depends =
        text(&succeeds(Command::new("dpkg-deb").args(["--field", package.trim(), "Depends"])).stdout);
    assert!(
        depends.contains("libelf1")
            && depends.trim().split(", ").all(|name| name.contains("lib") || name == "procps"),
        "{depends}"
    );
    for file in [
        "etc/futexd/rules.toml",
        "lib/systemd/system/futexd.service",
        "usr/share/bash-completion/completions/futexd",
        "usr/share/doc/futexd/crates.copyright.gz",
        "usr/share/doc/futexd/docs/daemon.md",
        "usr/share/man/man1/futexd-run.1.gz",
        "usr/share/zsh/vendor-completions/_futexd",
    ] {
        assert!(root.join(file).metadata().is_ok_and(|file| file.len() > 100), "{file}");
    }

    let installed = |arguments: &str| {
        let mut command = Command::new("futexd");
        command.args(arguments.split(' ')).env_clear().env("PATH", root.join("usr/bin")).current_dir(&root);
        text(&succeeds(command.env("FUTEXD_CACHE", dir.path())).stdout)
    };
    for options in ["--policy auto", "--backend affinity", "--policy rcl", "--policy mutexee"] {
        let output = installed(&format!("run {options} -- futexd-workload single-counter --operations 9999"));
        assert!(output.starts_with("result ok"), "{options}");
    }
    let help = text(&succeeds(Command::new(root.join("usr/bin/scx_futexd")).arg("--help")).stdout);
    assert!(help.contains("futexd sched"), "{help}");
    assert!(installed("daemon --check --config etc/futexd/rules.toml").starts_with("no rules"));

    let script = "cc -Wall -Wextra -Werror share/doc/futexd/examples/bank.c $(pkg-config --cflags --libs futexd-rcl) -pthread && timeout 60 ./a.out";
    let mut example = Command::new("sh");
    example.args(["-c", script]).current_dir(root.join("usr"));
    example.envs([("PKG_CONFIG_PATH", "lib/pkgconfig"), ("LD_LIBRARY_PATH", "lib")]);
    let printed = text(&succeeds(&mut example).stdout);
    assert!(
        printed.starts_with("withdrew 40000, leaving 0\n") && !printed.contains("\n0 requests"),
        "{printed}"
    );
}
