//! Tests that each real lock has one row, with the right name, and that nothing else has any.

use std::process::Command;

use serde_json::Value;

use crate::common::*;
use crate::record::*;

crate::tests![
    a_library_that_replaces_another_gets_its_own_names,
    each_of_many_short_processes_has_one_named_row,
    a_join_that_outlasts_the_first_hook_stays_a_join,
    musl_has_whole_stacks_and_the_right_kinds,
    glibs_primitives_are_told_apart,
    an_unlock_wrapper_is_not_the_holder,
    stacks_go_on_through_generated_code_that_is_named_late,
    a_lock_keeps_its_name,
    glibcs_allocator_gets_its_cure,
    only_a_shared_spinlock_is_a_finding,
];

fn ledger(compiler: &str, flags: &str) -> tempfile::TempPath {
    compile(compiler, &format!("-O2 -g -pthread {flags}"), "probes/programs/ledger.c")
}

fn names(rows: &[Value]) -> Vec<(&str, &str)> {
    rows.iter().map(|lock| (lock["kind"].as_str().unwrap(), lock["name"].as_str().unwrap())).collect()
}

fn a_library_that_replaces_another_gets_its_own_names() {
    let [reader, writer] = ["reader", "writer"]
        .map(|name| ledger("cc", &format!("-shared -fPIC -DPLUGIN -DLOCK={name}_lock -DPOST={name}_post")));
    let recording =
        Recording::of("", behaviours(), &format!("plugins {} {}", reader.display(), writer.display()));
    let (first, second) = recording.stdout.trim().split_once('\n').unwrap();
    assert_eq!(first, second, "the libraries were at different addresses");
    assert_eq!(names(recording.list("locks"))[..2], [("mutex", "writer_lock"), ("mutex", "reader_lock")]);
    for (lock, function) in recording.list("locks").iter().zip(["writer_post", "reader_post"]) {
        assert!(functions(&lock["waiter_stacks"][0]).contains(&function), "{}", recording.report(""));
    }
    assert!(number(&recording.first()["wait_ns"]) > 4 * number(&recording.list("locks")[1]["wait_ns"]));
}

fn each_of_many_short_processes_has_one_named_row() {
    let program = ledger("cc", "-Wall");
    let mut shell = Command::new("sh");
    let recording = Recording::by(
        futexd("record"),
        shell.args(["-c", "for i in $(seq 100); do \"$0\" 1; done"]).arg(&program),
    );
    let rows = names(recording.list("locks"));
    // On a busy machine, a process can be gone before its memory map is read.
    let named = rows.iter().filter(|row| **row == ("mutex", "ledger_lock")).count();
    assert!(named >= 95 && rows.len() <= 102, "{}", recording.report(""));
}

fn a_join_that_outlasts_the_first_hook_stays_a_join() {
    let recording = Recording::of("", behaviours(), "calls");
    assert_ne!(recording.json["hook"], "tracepoint");
    assert_eq!(
        (names(recording.list("locks")), names(recording.list("idle"))),
        (vec![], vec![("join", "run")])
    );
}

fn musl_has_whole_stacks_and_the_right_kinds() {
    for flags in ["-fno-omit-frame-pointer", "-fomit-frame-pointer", "-static"] {
        let recording = Recording::of("", ledger("musl-gcc", flags), "30");
        let report = recording.report("--idle");
        assert_eq!(names(recording.list("locks"))[0], ("mutex", "ledger_lock"), "{report}");
        assert!(
            recording.list("locks")[1..].iter().all(|lock| number(&lock["wait_ns"]) < 5_000_000),
            "{report}"
        );
        let waiter = functions(&recording.first()["waiter_stacks"][0]);
        assert!(waiter.windows(3).any(|calls| calls == ["open_ledger", "post_entry", "clerk"]), "{report}");
        assert!(functions(&recording.find("join", "run")["waiter_stacks"][0]).contains(&"main"), "{report}");
    }
}

fn glibs_primitives_are_told_apart() {
    let recording = Recording::of("", behaviours(), "glib");
    let lock = recording.first();
    assert_eq!(
        (&lock["kind"], &lock["name"]),
        (&"mutex".into(), &"glib_mutex".into()),
        "{}",
        recording.report("")
    );
    for role in ["waiter_stacks", "holder_stacks"] {
        assert_eq!(caller(&lock[role][0])["function"], "glib_user");
    }
    recording.find("condvar", "glib_condition");
    recording.assert_all_classified();
}

fn an_unlock_wrapper_is_not_the_holder() {
    let recording = Recording::of("", ledger("cc", "-Wall"), "30");
    let holder = &recording.first()["holder_stacks"][0];
    assert!(
        functions(holder).contains(&"ledger_unlock") && caller(holder)["function"] == "post_entry",
        "{holder}"
    );
    assert!(recording.report("").contains("Hold it for less time in post_entry"), "{}", recording.report(""));
}

fn stacks_go_on_through_generated_code_that_is_named_late() {
    let output = succeeds(futexd("top --json --interval 0.1 --").arg(behaviours()).arg("jit"));
    std::fs::remove_file(text(&output.stderr).trim()).unwrap();
    let documents: Vec<Value> =
        text(&output.stdout).lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    for (document, name) in [(&documents[0], "[unknown code]"), (documents.last().unwrap(), "generated_post")]
    {
        let stacks = document["locks"][0]["waiter_stacks"].as_array().unwrap();
        let goes_on =
            |stack: &Value| functions(stack).windows(2).any(|calls| calls == [name, "call_generated"]);
        assert!(stacks.iter().all(goes_on) && !stacks.is_empty(), "{document}");
    }
    assert!(documents[0]["diagnostics"].to_string().contains("/tmp/perf-"), "{}", documents[0]);
}

fn a_lock_keeps_its_name() {
    let output = succeeds(futexd("top --json --interval 0.2 --").arg(behaviours()).arg("changing-sites"));
    let documents: Vec<Value> =
        text(&output.stdout).lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let [first, last] = [&documents[0], documents.last().unwrap()].map(|document| &document["locks"][0]);
    assert_eq!(caller(&last["waiter_stacks"][0])["function"], "late_site");
    assert_eq!((&last["id"], &last["name"]), (&first["id"], &"early_site".into()));
}

fn glibcs_allocator_gets_its_cure() {
    let program = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    succeeds(
        Command::new("cc")
            .args(["-O2", "-pthread", "-o"])
            .arg(&program)
            .arg(crate::everyday::source("malloc.c")),
    );
    for options in ["record", "record --debug-dir /nonexistent"] {
        let recording = Recording::by(
            futexd(options),
            Command::new("env").arg("MALLOC_ARENA_MAX=1").arg(&program).arg("6000"),
        );
        assert!(
            recording.first()["advice"]["text"].to_string().contains("MALLOC_ARENA_MAX"),
            "{}",
            recording.report("")
        );
    }
}

fn only_a_shared_spinlock_is_a_finding() {
    let shared = Recording::of("", behaviours(), "spinlock shared 0.7");
    let lock = shared.first();
    assert_eq!(
        (&lock["name"], &lock["pattern"]),
        (&"spinlocks".into(), &"spin".into()),
        "{}",
        shared.report("")
    );
    assert!(
        lock["site"]["function"] == "count_hit" && number(&lock["spin_ns"]) > 100_000_000,
        "{}",
        shared.report("")
    );
    let own = Recording::of("", behaviours(), "spinlock own 0.4");
    assert!(own.list("locks").iter().all(|lock| lock["spin_ns"] == 0), "{}", own.report(""));
}
