//! Helpers that the integration tests share, on the host and in guests.

#![allow(dead_code, reason = "each test binary uses only some of the helpers")]

pub mod harness;
pub mod hotplug;

use std::mem::discriminant;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

/// The path of the `futexd` binary under test.
pub const FUTEXD: &str = env!("CARGO_BIN_EXE_futexd");
/// The path of the `futexd-workload` binary.
pub const WORKLOAD: &str = env!("CARGO_BIN_EXE_futexd-workload");
/// How long a test waits for an event. It is long enough for an emulated guest on a busy host.
pub const PATIENCE: Duration = Duration::from_secs(90);
/// The user ID and group ID of `nobody`.
pub const NOBODY: u32 = 65534;

/// Returns a command that runs futexd with these space-separated arguments and an empty standard input.
pub fn futexd(arguments: &str) -> Command {
    let mut command = Command::new(FUTEXD);
    command.args(arguments.split_whitespace()).stdin(Stdio::null());
    command
}

/// Decodes a program's output as UTF-8, replacing what is invalid.
pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// Runs `command`, asserts that it exits with status 0, and returns its output.
#[track_caller]
pub fn succeeds(command: &mut Command) -> Output {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?} ended with {}:\n{}", output.status, text(&output.stderr));
    output
}

/// Asserts that `command` exits with `status`, and prints nothing but a one-line error with `words` in it.
#[track_caller]
pub fn refuses(command: &mut Command, status: i32, words: &str) {
    let output = command.output().unwrap();
    let error = text(&output.stderr);
    assert_eq!((output.status.code(), text(&output.stdout).as_str()), (Some(status), ""), "{error}");
    assert!(error.starts_with("futexd: ") && error.lines().count() == 1 && error.contains(words), "{error}");
}

/// Polls `done` until it returns true. After [`PATIENCE`] it panics, and names `what` it waited for.
#[track_caller]
pub fn wait_until(what: &str, done: impl FnMut() -> bool) {
    wait_up_to(PATIENCE, what, done);
}

/// The same as [`wait_until`], with a time limit of the caller's own.
pub fn wait_up_to(limit: Duration, what: &str, mut done: impl FnMut() -> bool) {
    let started = Instant::now();
    while !done() {
        assert!(started.elapsed() < limit, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Compiles `source`, a path below `tests/`, and returns the output file.
pub fn compile(compiler: &str, flags: &str, source: &str) -> tempfile::TempPath {
    let output = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    succeeds(Command::new(compiler).args(flags.split(' ')).arg("-o").arg(&output).arg(test_file(source)));
    output
}

/// Returns the absolute form of `path`, which is relative to `tests/`.
pub fn test_file(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests").join(path)
}

/// Makes `command` start with the default action for `signal`. In a background job it would inherit `SIG_IGN`.
pub fn heed(command: &mut Command, signal: Signal) {
    let reset = move || {
        // SAFETY: the default action runs none of our code.
        unsafe { libc::signal(signal as i32, libc::SIG_DFL) };
        Ok(())
    };
    // SAFETY: `signal` may be called between `fork` and `exec`.
    unsafe { std::os::unix::process::CommandExt::pre_exec(command, reset) };
}

/// Sends `signal` to `child`.
pub fn signal(child: &Child, signal: Signal) {
    kill(Pid::from_raw(child.id() as i32), signal).unwrap();
}

/// Asserts that `document` has every field of the released `sample`, with the same type unless the sample's is null.
///
/// Arrays are compared by their first elements, so an array may be empty only if the sample's is.
#[track_caller]
pub fn has_fields_of(document: &Value, sample: &Value) {
    compare_fields(Some(document), sample, "document");
}

#[track_caller]
fn compare_fields(value: Option<&Value>, sample: &Value, path: &str) {
    let Some(value) = value else { panic!("{path} is missing; the sample has {sample}") };
    assert!(
        sample.is_null() || discriminant(value) == discriminant(sample),
        "{path} is {value}, which is not like {sample}"
    );
    if let Some(element) = sample.get(0) {
        compare_fields(value.get(0), element, &format!("{path}[0]"));
    }
    for (name, field) in sample.as_object().into_iter().flatten() {
        compare_fields(value.get(name), field, &format!("{path}.{name}"));
    }
}
