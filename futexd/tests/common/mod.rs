//! What the tests on the host and in the guest share.

#![allow(dead_code, reason = "each test binary uses a part")]

pub mod harness;

use std::path::Path;
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

pub const FUTEXD: &str = env!("CARGO_BIN_EXE_futexd");
pub const WORKLOAD: &str = env!("CARGO_BIN_EXE_futexd-workload");
/// Long enough for anything that is going to happen at all, in an emulated guest on a busy host.
pub const PATIENCE: Duration = Duration::from_secs(90);
pub const NOBODY: u32 = 65534;

/// futexd with these space-separated arguments, and no input.
pub fn futexd(arguments: &str) -> Command {
    let mut command = Command::new(FUTEXD);
    command.args(arguments.split_whitespace()).stdin(Stdio::null());
    command
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

#[track_caller]
pub fn succeeds(command: &mut Command) -> Output {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?} ended with {}:\n{}", output.status, text(&output.stderr));
    output
}

/// Asserts that `command` prints nothing but a one-line error with `words` in it.
#[track_caller]
pub fn refuses(command: &mut Command, status: i32, words: &str) {
    let output = command.output().unwrap();
    let error = text(&output.stderr);
    assert_eq!((output.status.code(), text(&output.stdout).as_str()), (Some(status), ""), "{error}");
    assert!(error.starts_with("futexd: ") && error.lines().count() == 1 && error.contains(words), "{error}");
}

#[track_caller]
pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    let started = Instant::now();
    while !done() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Compiles `source`, a path below `tests/`, and returns the output file.
pub fn compile(compiler: &str, flags: &str, source: &str) -> tempfile::TempPath {
    let output = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    succeeds(Command::new(compiler).args(flags.split(' ')).arg("-o").arg(&output).arg(test_file(source)));
    output
}

pub fn test_file(path: &str) -> std::path::PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests").join(path)
}

/// Starts `command` with the default action for `signal`, which a background job would ignore.
pub fn heed(command: &mut Command, signal: Signal) {
    let reset = move || {
        // SAFETY: the default action runs none of our code.
        unsafe { libc::signal(signal as i32, libc::SIG_DFL) };
        Ok(())
    };
    // SAFETY: `signal` may be called between `fork` and `exec`.
    unsafe { std::os::unix::process::CommandExt::pre_exec(command, reset) };
}

pub fn signal(child: &Child, signal: Signal) {
    kill(Pid::from_raw(child.id() as i32), signal).unwrap();
}

/// Asserts that `document` has every field of the released sample, with the same type unless that is null.
#[track_caller]
pub fn has_fields_of(document: &serde_json::Value, sample: &serde_json::Value) {
    if sample.is_null() {
        return;
    }
    assert_eq!(
        std::mem::discriminant(document),
        std::mem::discriminant(sample),
        "{document} is not like {sample}"
    );
    if let (Some(first), Some(like)) = (document.get(0), sample.get(0)) {
        has_fields_of(first, like);
    }
    for (name, field) in sample.as_object().into_iter().flatten() {
        has_fields_of(&document[name], field);
    }
}
