//! Tests of each place and form in which a stripped program's names can be.

use std::process::Command;

use crate::common::*;
use crate::record::*;

crate::tests![
    compressed,
    separate,
    shared_by_dwz,
    split,
    in_caches_and_on_servers,
    mini_debug_info,
    a_wrong_file_is_not_used
];

/// The shell functions that the tests' scripts use. `$id` is the program's build ID.
const PRELUDE: &str = r#"
    build() { cc -O2 -g -pthread "$@" -o ledger "$SOURCE"; id=$(readelf -n ledger | awk '/Build ID/ { print $3 }'); }
    move_to() { mkdir -p "$(dirname "$1")"; objcopy --only-keep-debug ledger "$1"; strip ledger; }
    by_id() { echo ".build-id/${id%"${id#??}"}/${id#??}"; }
"#;

/// Runs `script` in an empty folder, and records the program `ledger` that it leaves there. In `environment`, `@` stands
/// for the folder.
fn record(script: &str, environment: &[(&str, &str)]) -> Recording {
    let dir = tempfile::tempdir().unwrap();
    let mut shell = Command::new("sh");
    succeeds(
        shell
            .args(["-ec", &format!("{PRELUDE}{script}")])
            .env("SOURCE", test_file("probes/programs/ledger.c"))
            .current_dir(&dir),
    );
    let mut recorder = futexd("record --hook scheduler --debug-dir debug");
    recorder.current_dir(&dir).env_clear().env("HOME", dir.path().join("home"));
    recorder.envs(
        environment.iter().map(|(name, value)| (name, value.replace('@', dir.path().to_str().unwrap()))),
    );
    Recording::by(recorder, Command::new("./ledger").arg("10"))
}

/// Asserts that the script's program gets its variable, its inlined function and its line.
#[track_caller]
fn assert_has_dwarf(script: &str, environment: &[(&str, &str)]) {
    let recording = record(script, environment);
    let (lock, report) = (recording.first(), recording.report(""));
    assert!(
        lock["name"] == "ledger_lock" && report.contains("open_ledger (ledger.c:19)"),
        "{script}\n{report}"
    );
    assert!(report.contains("post_entry (ledger.c:31)"), "{script}\n{report}");
}

fn compressed() {
    for form in ["zlib-gabi", "zlib-gnu", "zstd"] {
        assert_has_dwarf(&format!("build; objcopy --compress-debug-sections={form} ledger"), &[]);
    }
}

fn separate() {
    for place in ["ledger.dbg", ".debug/ledger.dbg", "debug/$PWD/ledger.dbg"] {
        // Without a build ID, the link's checksum identifies the file.
        assert_has_dwarf(
            &format!(
                "build -Wl,--build-id=none; move_to {place}; objcopy --add-gnu-debuglink={place} ledger"
            ),
            &[],
        );
    }
    assert_has_dwarf("build; move_to debug/$PWD/ledger.debug", &[]);
}

fn shared_by_dwz() {
    for (flag, name) in [("", "$PWD/common.debug"), ("--dwarf-5", "common.debug")] {
        let script = format!(
            "build; cp ledger twin; dwz {flag} -m common.debug -M {name} ledger twin; move_to ledger.dbg
             objcopy --add-gnu-debuglink=ledger.dbg ledger"
        );
        assert_has_dwarf(&script, &[]);
    }
}

fn split() {
    assert_has_dwarf("build -gsplit-dwarf", &[]);
    assert_has_dwarf("build -gsplit-dwarf -gdwarf-4; dwp -e ledger; rm ./*.dwo", &[]);
}

fn in_caches_and_on_servers() {
    assert_has_dwarf("build; move_to home/.cache/debuginfod_client/$id/debuginfo", &[]);
    assert_has_dwarf("build; move_to cache/$id/debuginfo", &[("DEBUGINFOD_CACHE_PATH", "@/cache")]);
    assert_has_dwarf("build; move_to home/.debug/$(by_id)/debug", &[]);

    let on_server = "build; move_to server/buildid/$id/debuginfo; mkdir home";
    assert_has_dwarf(on_server, &[("DEBUGINFOD_URLS", "file://@/server")]);
    assert!(record(on_server, &[("DEBUGINFOD_URLS", "")]).report("").contains("ledger has no symbols"));
}

fn mini_debug_info() {
    // As on Fedora, the section has only the functions that the dynamic symbols lack.
    let script = "build -rdynamic; move_to mini; objcopy -S -K post_entry -K clerk mini; xz mini
                  objcopy --add-section .gnu_debugdata=mini.xz ledger";
    let folded = record(script, &[]).report("--folded --idle");
    assert!(folded.contains(";clerk;post_entry;") && folded.contains(";main;run;"), "{folded}");
}

fn a_wrong_file_is_not_used() {
    let script = "build -DLOCK=other_lock -DPOST=other_post; move_to other; build; strip ledger
                  mkdir -p debug/$(dirname $(by_id)); cp other debug/$(by_id).debug; objcopy --add-gnu-debuglink=other ledger";
    let report = record(script, &[]).report("");
    assert!(report.contains("ledger has no symbols") && !report.contains("other_"), "{report}");
}
