//! Tests that the first row for each kind of program in the `everyday` suite is its real cause, in its own source.

use std::path::{Path, PathBuf};
use std::process::Command;

use futexd_vm::kernel::Archive;
use serde_json::Value;

use crate::common::*;
use crate::record::*;

crate::tests![
    python,
    python_3_13_as_debian_13_ships_it,
    ruby,
    node,
    java,
    go,
    rust,
    c_and_its_libraries,
    idle_pools_are_no_finding,
    the_advice_has_a_command_that_runs,
    a_running_runtime_gets_its_frames_or_a_hint,
];

/// Returns the path of one of the suite's sources.
pub fn source(name: &str) -> PathBuf {
    test_file("../../eval/suites/everyday").join(name).canonicalize().unwrap()
}

/// Builds one of the suite's programs. Libraries come after the source.
fn build(compiler: &str, name: &str, flags: &str) -> tempfile::TempPath {
    let output = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    succeeds(Command::new(compiler).arg(source(name)).args(flags.split(' ')).arg("-o").arg(&output));
    output
}

/// Records a command in an empty folder, and checks that it has computed the right result.
#[track_caller]
fn record(program: impl AsRef<Path>, arguments: &str) -> Recording {
    let (dir, mut recorder) = (tempfile::tempdir().unwrap(), futexd("record"));
    recorder.current_dir(&dir);
    let recording =
        Recording::by(recorder, Command::new(program.as_ref()).args(arguments.split_whitespace()));
    assert_eq!(
        (recording.stdout.as_str(), std::fs::read_dir(&dir).unwrap().count() <= 1),
        ("result ok\n", true)
    );
    recording
}

/// Asserts that the first row is a finding with one of these patterns, and that its site is one of these functions. Where
/// the site has a line, that line of the source must contain the text that follows the function.
#[track_caller]
fn assert_cause(recording: &Recording, patterns: &str, sites: &[(&str, &str)]) {
    let (lock, report) = (recording.first(), recording.report(""));
    let site = &lock["site"];
    let line = site["file"].as_str().map(|file| {
        let text = std::fs::read_to_string(file).unwrap();
        text.lines().nth(number(&site["line"]) as usize - 1).unwrap().to_owned()
    });
    let is_site = |(function, code): &(&str, &str)| {
        site["function"].as_str().is_some_and(|found| found.contains(function))
            && line.as_deref().unwrap_or_default().contains(code)
    };
    assert!(
        patterns.split(' ').any(|pattern| lock["pattern"] == pattern) && sites.iter().any(is_site),
        "{report}"
    );
    assert!(
        number(&lock["gain_ns"]) > number(&recording.json["duration_ns"]) / 20 && lock["advice"].is_object(),
        "{report}"
    );
    let stacks =
        ["waiter_stacks", "holder_stacks"].into_iter().flat_map(|list| lock[list].as_array().unwrap());
    assert!(stacks.flat_map(|stack| stack["frames"].as_array().unwrap()).any(|frame| frame == site));
}

#[track_caller]
fn assert_advises(recording: &Recording, cure: &str, predicts_rcl: bool) {
    let advice = &recording.first()["advice"];
    assert!(advice["text"].as_str().unwrap().contains(cure), "{}", recording.report(""));
    assert_eq!(advice["prediction"].is_string(), predicts_rcl, "{advice}");
}

const PYTHON_QUEUE: &[(&str, &str)] = &[("produce", "items.put(number)"), ("small_queue", "items.get")];

fn python() {
    let run = |arguments: &str| {
        record("/usr/bin/python3", &format!("{} {arguments}", source("programs.py").display()))
    };
    let queue = run("queue 30000");
    assert_cause(&queue, "hand-off", PYTHON_QUEUE);
    let waker = &queue.first()["wakers"][0];
    assert!(waker["tid"] != waker["wakee_tid"] && number(&queue.first()["wake_up_ns"]) > 0, "{waker}");
    assert_cause(&run("to-thread 4000"), "hand-off", &[("add_lengths", "asyncio.to_thread")]);
    let logging = run("logging 5000");
    assert_cause(&logging, "lock", &[("serve", "logging.info")]);
    assert_advises(&logging, "handler's lock", false);
}

fn python_3_13_as_debian_13_ships_it() {
    let work = tempfile::tempdir().unwrap();
    let packages = [
        "python3.13-minimal",
        "libpython3.13-minimal",
        "libpython3.13-stdlib",
        "libc6",
        "libexpat1",
        "zlib1g",
    ];
    let root = Archive::open_suites(work.path(), &["trixie"]).unwrap().unpack(&packages).unwrap();
    let libraries = root.join("usr/lib/x86_64-linux-gnu");
    let arguments = format!(
        "--library-path {} {} {} queue 30000",
        libraries.display(),
        root.join("usr/bin/python3.13").display(),
        source("programs.py").display()
    );
    assert_cause(&record(libraries.join("ld-linux-x86-64.so.2"), &arguments), "hand-off", PYTHON_QUEUE);
}

fn ruby() {
    let recording = record("/usr/bin/ruby", &format!("{} 40000", source("sized_queue.rb").display()));
    let lock = recording.first();
    assert_eq!(
        (&lock["pattern"], &lock["name"]),
        (&"hand-off".into(), &"Ruby queue or GVL".into()),
        "{}",
        recording.report("")
    );
    let waker = caller(&lock["holder_stacks"][0])["function"].as_str().unwrap();
    assert!(waker.starts_with("rb_") && !waker.starts_with("rb_native_"), "{waker}");

    let script = "m = Mutex.new; 3.times.map { Thread.new { 50.times { m.synchronize { sleep 0.001 } } } }.each(&:join)";
    let mutex = Recording::by(futexd("record"), Command::new("/usr/bin/ruby").args(["-e", script]));
    assert_eq!(mutex.first()["name"], "Ruby Mutex", "{}", mutex.report("--idle"));
}

fn node() {
    let recording = record("node", &format!("{} read-file 2000", source("programs.cjs").display()));
    assert_cause(&recording, "hand-off", &[("readFiles", "function readFiles")]);
    assert_advises(&recording, "UV_THREADPOOL_SIZE", false);
    assert!(!Path::new(&format!("/tmp/perf-{}.map", recording.first()["pid"])).exists());
}

fn java_classes(source: &Path) -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    succeeds(Command::new("javac").arg("-d").arg(dir.path()).arg(source));
    dir
}

fn java() {
    let classes = java_classes(&source("Programs.java"));
    let run =
        |arguments: &str| record("java", &format!("-cp {} Programs {arguments}", classes.path().display()));
    // This loop stays interpreted, and the others are compiled.
    assert_cause(&run("executor 15000"), "hand-off", &[("Programs.executor", "")]);
    assert_cause(&run("queue 70000"), "hand-off", &[("Programs.queue", ""), ("Programs.lambda$queue", "")]);
    let table = run("hashtable 3000000");
    assert_cause(&table, "lock spin", &[("Programs.lambda$hashtable", "")]);
    assert_advises(&table, "ConcurrentHashMap", false);
}

fn go() {
    let program = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    succeeds(Command::new("go").args(["build", "-o"]).arg(&program).arg(source("programs.go")));
    let mutex = record(&program, "mutex 5000000");
    assert_cause(&mutex, "spin", &[("main.mutexMap", "ock()")]);
    assert_advises(&mutex, "sync.Mutex", false);
    let locked = record(&program, "locked-thread 15000");
    assert_cause(&locked, "hand-off", &[("main.lockedThread", "re")]);
    assert_advises(&locked, "LockOSThread", false);
}

fn rust() {
    let program = build("rustc", "programs.rs", "-O -g --edition 2021");
    assert_cause(&record(&program, "mutex 3000000"), "lock spin", &[("mutex_map", "counts.lock()")]);
    assert_cause(&record(&program, "channel 20000"), "hand-off", &[("request_and_reply", "")]);
    assert_cause(
        &record(&program, "read-file 15000"),
        "hand-off",
        &[("BlockingPool", "recv()"), ("block_on", "park()")],
    );
}

fn c_and_its_libraries() {
    let sqlite = record(build("cc", "sqlite.c", "-O2 -g -pthread -lsqlite3"), "25000");
    assert_cause(&sqlite, "lock spin", &[("work", "sqlite3_exec")]);
    assert_advises(&sqlite, "SQLITE_CONFIG_MEMSTATUS", true);

    let leveldb = record(build("cc", "leveldb.c", "-O2 -g -pthread -lleveldb"), "25000");
    assert_cause(&leveldb, "hand-off lock", &[("write_keys", "leveldb_put")]);
    leveldb.assert_all_classified();

    for linking in ["-static", "-pie"] {
        let malloc =
            record(build("musl-gcc", "malloc.c", &format!("-O2 -g -pthread -fPIE {linking}")), "2000");
        assert_cause(&malloc, "lock spin", &[("work", "malloc("), ("work", "free(")]);
        assert_advises(&malloc, "musl's allocator", false);
    }

    let pipelines = record(build("cc", "pipelines.c", "-O2 -g -pthread"), "two 70000");
    assert_cause(
        &pipelines,
        "hand-off",
        &[("produce", "pthread_cond_wait"), ("pipeline", "pthread_cond_wait")],
    );

    let openmp = record(build("cc", "openmp.c", "-O2 -g -fopenmp"), "15000");
    assert_eq!(
        (&openmp.first()["name"], &openmp.first()["pattern"]),
        (&"OpenMP barrier".into(), &"spin".into())
    );
    assert!(!openmp.report("").contains("futexd run"));
}

fn idle_pools_are_no_finding() {
    let classes = java_classes(&test_file("probes/programs/IdlePool.java"));
    let node = "let n = 0; const timer = setInterval(() => require('fs').stat('/', () => ++n < 40 || clearInterval(timer)), 10)";
    let (rust, go) = (
        compile("rustc", "-O -g --edition 2021", "probes/programs/idle_pool.rs"),
        compile("go", "build", "probes/programs/locks.go"),
    );
    for command in [
        Command::new(behaviours()).arg("paced-pool"),
        Command::new("/usr/bin/python3").arg(test_file("probes/programs/idle_pool.py")),
        Command::new("java").arg("-cp").arg(classes.path()).arg("IdlePool"),
        Command::new("node").args(["-e", node]),
        &mut Command::new(&rust),
        &mut Command::new(&go),
    ] {
        let recording = Recording::by(futexd("record"), command);
        let is_finding = |lock: &Value| lock["advice"].is_object() || lock["pattern"] == "hand-off";
        assert!(!recording.list("locks").iter().any(is_finding), "{}", recording.report("--idle"));
        assert!(
            number(&recording.list("idle")[0]["wait_ns"]) > 100_000_000
                && recording.report("").contains("\nNo ")
        );
    }
}

fn the_advice_has_a_command_that_runs() {
    let dir = tempfile::tempdir().unwrap();
    let script = dir.path().join("it's a queue.py");
    std::fs::copy(source("programs.py"), &script).unwrap();
    let recording = Recording::by(
        futexd("record"),
        Command::new("/usr/bin/python3").arg(&script).args(["queue", "20000"]),
    );
    let report = recording.report("");
    let command = report.lines().find_map(|line| line.trim_start().strip_prefix("futexd run")).unwrap();
    let output = succeeds(Command::new("sh").args(["-c", &format!("\"$0\" run {command}"), FUTEXD]));
    assert_eq!(text(&output.stdout), "result ok\n");
}

fn a_running_runtime_gets_its_frames_or_a_hint() {
    let (classes, dir) = (java_classes(&source("Programs.java")), tempfile::tempdir().unwrap());
    let attach = |command: &mut Command| {
        let target = Started::new(command.current_dir(&dir));
        wait_until("it has threads", || futexd_os::process::threads(target.id()).len() > 1);
        (Recording::of_running(&format!("--duration 1 -p {}", target.id())), target)
    };
    let (python, target) =
        attach(Command::new("/usr/bin/python3").arg(source("programs.py")).args(["queue", "9000000"]));
    assert_cause(&python, "hand-off", PYTHON_QUEUE);
    assert_advises(&python, &format!("`futexd run --pid {}`", target.id()), false);
    drop(target);

    let (node, _) = attach(Command::new("node").arg(source("programs.cjs")).args(["read-file", "900000"]));
    assert!(node.report("").contains("start node with --perf-basic-prof"), "{}", node.report(""));

    let mut java = Command::new("java");
    java.args(["-XX:+PreserveFramePointer", "-cp"])
        .arg(classes.path())
        .args(["Programs", "queue", "90000000"]);
    let (java, target) = attach(&mut java);
    assert!(
        java.report("").contains(&format!("`jcmd {} Compiler.perfmap`", target.id())),
        "{}",
        java.report("")
    );
    succeeds(Command::new("jcmd").args([&target.id().to_string(), "Compiler.perfmap"]));
    let java = Recording::of_running(&format!("--duration 0.5 {}", target.id()));
    for file in [format!("/tmp/perf-{}.map", target.id()), format!("/tmp/.java_pid{}", target.id())] {
        std::fs::remove_file(file).unwrap();
    }
    assert!(
        java.report("").contains("Programs.") && !java.report("").contains("jcmd"),
        "{}",
        java.report("")
    );
}
