//! Builds the C example as a user would, against an installed header, library and pkg-config file.

use std::fs;
use std::path::Path;
use std::process::Command;

#[test]
fn the_example_builds_as_c_and_runs() {
    let (source, prefix) = (Path::new(env!("CARGO_MANIFEST_DIR")), tempfile::tempdir().unwrap());
    let library = std::env::current_exe().unwrap().with_file_name("libfutexd_rcl.so");
    for (file, dir) in [
        (library, "lib"),
        (source.join("include/futexd_rcl.h"), "include"),
        (source.join("futexd-rcl.pc"), "lib/pkgconfig"),
    ] {
        fs::create_dir_all(prefix.path().join(dir)).unwrap();
        fs::copy(&file, prefix.path().join(dir).join(file.file_name().unwrap())).unwrap();
    }
    let script = "cc -Wall -Wextra -Werror \"$0\" $(pkg-config --cflags --libs futexd-rcl) -pthread && timeout 60 ./a.out";
    let output = Command::new("sh")
        .args(["-c", script])
        .arg(source.join("examples/bank.c"))
        .current_dir(&prefix)
        .envs([("PKG_CONFIG_PATH", "lib/pkgconfig"), ("LD_LIBRARY_PATH", "lib")])
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert!(
        printed.starts_with("withdrew 40000, leaving 0\n") && !printed.contains("\n0 requests"),
        "{printed}"
    );
}
