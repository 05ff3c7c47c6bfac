//! Helpers that record a program and read its report.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use serde_json::Value;
use tempfile::{NamedTempFile, TempPath};

use crate::common::*;

/// Returns the path of `programs/known.c`, compiled without frame pointers. The host builds it, and guests
/// use the host's file.
pub fn known() -> &'static Path {
    static PATH: LazyLock<PathBuf> = LazyLock::new(|| {
        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("known");
        if !harness::in_guest() {
            let built = compile("cc", "-O2 -g -fomit-frame-pointer -Wall -Werror", "probes/programs/known.c");
            succeeds(Command::new("cp").args([&built, path.as_path()]));
        }
        path
    });
    &PATH
}

/// Returns the path of `programs/behaviours.c`, compiled. Only the host has it.
pub fn behaviours() -> &'static Path {
    static PATH: LazyLock<PathBuf> = LazyLock::new(|| {
        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("behaviours");
        let mut compiler = Command::new("cc");
        compiler
            .args(["-O2", "-g", "-Wall", "-Werror", "-o"])
            .arg(&path)
            .arg(test_file("probes/programs/behaviours.c"));
        succeeds(compiler.arg("-l:libglib-2.0.so.0"));
        path
    });
    &PATH
}

/// A process that a test has started, and that is killed when this is dropped.
pub struct Started(Child);

impl Started {
    pub fn new(command: &mut Command) -> Self {
        Self(command.stdout(Stdio::null()).spawn().unwrap())
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }
}

impl Drop for Started {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

/// A recording that a test has made.
pub struct Recording {
    pub file: TempPath,
    /// The output of `report --json` for the recording.
    pub json: Value,
    /// The standard output of the recorded program.
    pub stdout: String,
}

impl Recording {
    /// Records `program` with these space-separated options and arguments.
    #[track_caller]
    pub fn of(options: &str, program: impl AsRef<OsStr>, arguments: &str) -> Self {
        Self::by(
            futexd(&format!("record {options}")),
            Command::new(&program).args(arguments.split_whitespace()),
        )
    }

    /// Records what these space-separated options choose, which is running already.
    #[track_caller]
    pub fn of_running(options: &str) -> Self {
        let file = NamedTempFile::new().unwrap().into_temp_path();
        succeeds(futexd("record -o").arg(&file).args(options.split_whitespace()));
        Self::open(file)
    }

    /// Adds an output file and `command` to `recorder`, and runs it.
    #[track_caller]
    pub fn by(mut recorder: Command, command: &Command) -> Self {
        let file = NamedTempFile::new().unwrap().into_temp_path();
        let output = succeeds(
            recorder.arg("-o").arg(&file).arg("--").arg(command.get_program()).args(command.get_args()),
        );
        Self { stdout: text(&output.stdout), ..Self::open(file) }
    }

    #[track_caller]
    pub fn open(file: TempPath) -> Self {
        let json = serde_json::from_slice(&succeeds(futexd("report --json").arg(&file)).stdout).unwrap();
        Self { file, json, stdout: String::new() }
    }

    /// Returns the output of `futexd report` with these space-separated options.
    pub fn report(&self, options: &str) -> String {
        text(&succeeds(futexd("report").arg(&self.file).args(options.split_whitespace())).stdout)
    }

    /// Returns the entries of `locks` or `idle`.
    pub fn list(&self, name: &str) -> &[Value] {
        self.json[name].as_array().unwrap()
    }

    /// Returns the row with the most gain.
    pub fn first(&self) -> &Value {
        &self.json["locks"][0]
    }

    /// Returns the first lock or idle wait of this kind whose name contains `name`.
    #[track_caller]
    pub fn find(&self, kind: &str, name: &str) -> &Value {
        let mut all = self.list("locks").iter().chain(self.list("idle"));
        let found = all.find(|lock| lock["kind"] == kind && lock["name"].as_str().unwrap().contains(name));
        found.unwrap_or_else(|| panic!("no {kind} {name}:\n{}", self.report("--idle")))
    }

    /// Asserts that at most 2% of the time in `locks` is of unknown kind.
    #[track_caller]
    pub fn assert_all_classified(&self) {
        let time =
            |locks: &mut dyn Iterator<Item = &Value>| locks.map(|lock| number(&lock["wait_ns"])).sum::<u64>();
        let unknown = time(&mut self.list("locks").iter().filter(|lock| lock["kind"] == "unknown"));
        assert!(
            unknown <= time(&mut self.list("locks").iter()) / 50 + 2_000_000,
            "{}",
            self.report("--idle")
        );
    }
}

#[track_caller]
pub fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

/// Returns the function names of a stack, innermost first.
pub fn functions(stack: &Value) -> Vec<&str> {
    stack["frames"].as_array().unwrap().iter().map(|frame| frame["function"].as_str().unwrap()).collect()
}

/// Returns the first frame outside the threading library.
pub fn caller(stack: &Value) -> &Value {
    &stack["frames"][number(&stack["library_frames"]) as usize]
}
