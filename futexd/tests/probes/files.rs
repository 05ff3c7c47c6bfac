//! Tests of recording files, and of the formats of their reports.

use std::fs;
use std::os::unix::fs::{PermissionsExt, lchown, symlink};
use std::process::{Command, Stdio};

use nix::mount::{MsFlags, mount, umount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::common::*;
use crate::record::*;

crate::tests![
    the_json_has_the_promised_fields,
    an_interrupted_or_killed_recording_keeps_what_it_had,
    the_commands_status_is_passed_on,
    bad_input_gets_one_line_and_loses_nothing,
    a_full_disk_a_closed_pipe_and_a_vanishing_target_end_cleanly,
    a_stalled_reader_does_not_keep_it_from_stopping,
    root_follows_no_link_that_another_user_has_planted,
    batch_output_leaves_standard_output_to_the_figures,
    folded_stacks_add_up,
    pprof_reads_the_profile,
    two_recordings_are_compared,
    hostile_names_stay_text_and_the_page_works_in_a_browser,
];

fn the_json_has_the_promised_fields() {
    let recording = Recording::of("", known(), "ledger 10");
    let frames = json!([{"function": "f"}]);
    let lock = json!({"name": "", "kind": "", "pid": 0, "waits": 0, "wait_ns": 0, "waiter_stacks": [{"wait_ns": 0, "frames": frames}], "holder_stacks": []});
    has_fields_of(&recording.json, &json!({"version": 1, "dropped": 0, "locks": [lock], "idle": [lock]}));
    for (list, key) in [("locks", "gain_ns"), ("idle", "wait_ns")] {
        assert!(recording.list(list).is_sorted_by(|a, b| number(&a[key]) >= number(&b[key])));
    }
}

fn an_interrupted_or_killed_recording_keeps_what_it_had() {
    let mut target = Command::new(known()).args(["ledger", "5000"]).spawn().unwrap();
    for (name, complete) in [(Signal::SIGTERM, true), (Signal::SIGKILL, false)] {
        let file = NamedTempFile::new().unwrap().into_temp_path();
        let mut recorder = futexd(&format!("record --pid {} -o", target.id()))
            .arg(&file)
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        wait_until("it has saved the lock", || fs::read_to_string(&file).unwrap().contains("ledger_lock"));
        signal(&recorder, name);
        assert_eq!(recorder.wait().unwrap().success(), complete);
        let recording = Recording::open(file);
        assert_eq!(
            (&recording.first()["name"], &recording.json["complete"]),
            (&"ledger_lock".into(), &complete.into())
        );
        assert!(target.try_wait().unwrap().is_none());
    }
    target.kill().unwrap();
    target.wait().unwrap();
}

fn the_commands_status_is_passed_on() {
    let output = futexd("record -o /dev/null -- sh -c").arg("ulimit -Sn; exit 3").output().unwrap();
    assert_eq!(
        (output.status.code(), output.stdout),
        (Some(3), succeeds(Command::new("sh").args(["-c", "ulimit -Sn"])).stdout)
    );
    succeeds(&mut futexd("record -o /dev/null --duration 0.2 -- sleep 100"));
}

fn bad_input_gets_one_line_and_loses_nothing() {
    let recording = Recording::of("", known(), "ledger 2");
    let whole = fs::read(&recording.file).unwrap();
    refuses(futexd("record --pid 4000000 -o").arg(&recording.file), 1, "there is no process 4000000");
    refuses(futexd("record -o").arg(&recording.file).arg("no-such-program"), 127, "command not found");
    refuses(
        futexd("report").arg(&recording.file).arg("--html").arg(&recording.file),
        1,
        "would replace the recording",
    );
    refuses(futexd("report --html /dev/full").arg(&recording.file), 1, "No space left");
    assert!(fs::read(&recording.file).unwrap() == whole);

    fs::write(&recording.file, &whole[..whole.len() / 2]).unwrap();
    refuses(futexd("report").arg(&recording.file), 1, "it is truncated");
    refuses(futexd("report").arg(known()), 1, "it is not a futexd recording");
    refuses(&mut futexd("report /no/such/file"), 1, "cannot open");
}

fn a_full_disk_a_closed_pipe_and_a_vanishing_target_end_cleanly() {
    // The mount is in a namespace that only this thread has.
    let dir = tempfile::tempdir().unwrap();
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&str>).unwrap();
    mount(Some("none"), dir.path(), Some("tmpfs"), MsFlags::empty(), Some("size=4k")).unwrap();
    let file = dir.path().join("earlier");
    fs::write(&file, "earlier").unwrap();
    let output = futexd("record -o").arg(&file).arg(known()).args(["ledger", "2"]).output().unwrap();
    assert!(output.status.code() == Some(1) && text(&output.stderr).contains("No space left"), "{output:?}");
    assert_eq!((fs::read(&file).unwrap(), fs::read_dir(&dir).unwrap().count()), (b"earlier".into(), 1));
    umount(dir.path()).unwrap();

    for arguments in ["top --json --interval 0.1 -- sleep 100", "topo", "doctor", "completions bash"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = futexd(arguments).stdout(writer).output().unwrap();
        assert_eq!((output.status.code(), text(&output.stderr).as_str()), (Some(0), ""), "{arguments}");
    }

    for life in ["0", "0.02", "0.1", "0.3"] {
        let mut target = Command::new("sleep").arg(life).spawn().unwrap();
        let recorder =
            futexd(&format!("record -o /dev/null --pid {}", target.id())).stderr(Stdio::piped()).spawn();
        target.wait().unwrap();
        let output = recorder.unwrap().wait_with_output().unwrap();
        let said = text(&output.stderr);
        assert!(output.status.success() || said.lines().count() == 1 && said.contains("process"), "{said}");
    }
}

fn a_stalled_reader_does_not_keep_it_from_stopping() {
    let (_reader, writer) = std::io::pipe().unwrap();
    nix::fcntl::fcntl(&writer, nix::fcntl::FcntlArg::F_SETPIPE_SZ(4096)).unwrap();
    let mut top = futexd("top --json --interval 0.05 -- sleep 100").stdout(writer).spawn().unwrap();
    let waits_in = |task: fs::DirEntry| fs::read_to_string(task.path().join("wchan")).unwrap_or_default();
    wait_until("the pipe is full", || {
        fs::read_dir(format!("/proc/{}/task", top.id()))
            .unwrap()
            .flatten()
            .any(|task| waits_in(task).contains("pipe_write"))
    });
    signal(&top, Signal::SIGTERM);
    wait_until("it ends", || top.try_wait().unwrap().is_some());
    assert!(top.wait().unwrap().success());
}

fn root_follows_no_link_that_another_user_has_planted() {
    let dir = tempfile::tempdir().unwrap();
    fs::set_permissions(&dir, fs::Permissions::from_mode(0o1777)).unwrap();
    let [private, link, home] = ["private", "link", "home"].map(|name| dir.path().join(name));
    fs::write(&private, "private").unwrap();
    symlink(&private, &link).unwrap();
    lchown(&link, Some(NOBODY), None).unwrap();
    refuses(futexd("record -o").arg(&link).args(["--", "true"]), 1, "another user has put a link");
    assert_eq!(fs::read(&private).unwrap(), b"private");
    lchown(&link, Some(0), None).unwrap();
    succeeds(futexd("record -o").arg(&link).args(["--", "true"]));
    assert!(link.is_symlink() && fs::read_to_string(&private).unwrap().contains("futexd-recording"));

    // Nor does root preload the interposer from a folder that another user could replace.
    fs::create_dir(&home).unwrap();
    lchown(&home, Some(NOBODY), None).unwrap();
    let library =
        succeeds(futexd("run -- printenv LD_PRELOAD").env("FUTEXD_CACHE", home.join("cache"))).stdout;
    assert!(text(&library).contains("/futexd-0/"), "{}", text(&library));
}

fn batch_output_leaves_standard_output_to_the_figures() {
    let output = succeeds(futexd("top --json --interval 0.2").arg(known()).args(["ledger", "60"]));
    let documents: Vec<Value> =
        text(&output.stdout).lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(documents.len() >= 2 && documents.last().unwrap()["locks"][0]["waits"] == 60);
    // With no terminal there is no screen, even without --batch.
    let table = text(&succeeds(futexd("top").arg(known()).args(["ledger", "5"])).stdout);
    assert!(table.contains("ledger_lock") && !table.contains('\x1b'), "{table}");
}

fn folded_stacks_add_up() {
    let recording = Recording::of("", known(), "ledger 10");
    for (options, function) in
        [("--folded", ";victim_main;victim;"), ("--folded --holders", ";fight;slow_holder;")]
    {
        let folded = recording.report(options);
        let lines =
            folded.lines().filter(|line| line.starts_with("known;ledger_lock;") && line.contains(function));
        let time: u64 = lines.map(|line| line.rsplit_once(' ').unwrap().1.parse::<u64>().unwrap()).sum();
        assert!(time.abs_diff(number(&recording.first()["wait_ns"])) < 100, "{folded}");
    }
}

fn pprof_reads_the_profile() {
    let (recording, file) =
        (Recording::of("", known(), "ledger 10"), NamedTempFile::new().unwrap().into_temp_path());
    for (options, function) in [("", "victim"), ("--holders", "slow_holder")] {
        recording.report(&format!("--pprof {} {options}", file.display()));
        let flags = "tool pprof -top -lines -unit=ns -symbolize=none -tagfocus=lock=ledger_lock";
        let table = text(&succeeds(Command::new("go").args(flags.split(' ')).arg(&file)).stdout);
        let line = table
            .lines()
            .find(|line| line.contains(&format!(" {function} ")) && line.contains("known.c:"))
            .unwrap();
        let time: u64 = line.split_whitespace().nth(3).unwrap().trim_end_matches("ns").parse().unwrap();
        assert!(time.abs_diff(number(&recording.first()["wait_ns"])) < 100, "{table}");
    }
    refuses(
        futexd("report").arg(&recording.file).arg("--pprof").arg(&recording.file),
        1,
        "would replace the recording",
    );
}

fn two_recordings_are_compared() {
    let [before, after] =
        ["ledger 10", "deadlock"].map(|arguments| Recording::of("--duration 0.7", known(), arguments));
    let document: Value =
        serde_json::from_str(&before.report(&format!("{} --json", after.file.display()))).unwrap();
    has_fields_of(&document, &serde_json::from_str(include_str!("../samples/comparison-v1.json")).unwrap());
    let row =
        |name: &str| document["locks"].as_array().unwrap().iter().find(|row| row["name"] == name).unwrap();
    // The lock is matched although other functions wait for it now.
    assert_eq!(["before", "after"].map(|side| number(&row("ledger_lock")[side]["waits"])), [10, 0]);
    assert!(number(&row("ledger_lock")["after"]["wait_ns"]) > 0 && row("catalogue")["after"]["wait_ns"] == 0);
    let table = before.report(after.file.to_str().unwrap());
    assert!(table.contains("before  after") && table.contains("ledger_lock in victim (known)"), "{table}");
}

fn hostile_names_stay_text_and_the_page_works_in_a_browser() {
    // One of the program's threads has a name with an escape sequence, a tag and invalid UTF-8.
    let recording = Recording::of("", known(), "ledger 10");
    let hostile = r#"\"><script>document.title='pwned'</script>\u001b[2J"#;
    fs::write(&recording.file, fs::read_to_string(&recording.file).unwrap().replace("victim_main", hostile))
        .unwrap();
    for options in ["--idle", "--folded", "--json"] {
        assert!(!recording.report(options).contains('\x1b'));
    }

    let dir = tempfile::tempdir().unwrap();
    let page = dir.path().join("page.html");
    recording.report(&format!("--html {}", page.display()));
    // The page allows no script, so a second page looks at it from outside.
    let inspector =
        "<iframe src=page.html width=1200 height=2000 onload=inspect(this.contentDocument)></iframe><script>
        function inspect(page) {
            const frames = [...page.querySelectorAll('#lock0 .flame span')];
            const holder = frames.find(frame => frame.textContent == 'slow_holder');
            document.body.textContent = JSON.stringify({
                first: page.querySelector('td a').textContent,
                holder: holder.offsetWidth / holder.closest('.flame').offsetWidth,
                hostile: frames.some(frame => frame.textContent.includes('pwned')),
                foreign: page.querySelectorAll('script, b, img, link, [src]').length,
            });
        }</script>";
    fs::write(dir.path().join("inspector.html"), inspector).unwrap();
    let mut browser = Command::new("timeout");
    // These tests run as root, and then Chromium starts only without its sandbox.
    let flags = "90 chromium --headless --no-sandbox --disable-gpu --disable-quic --no-first-run --disable-background-networking \
                 --disable-component-update --disable-sync --allow-file-access-from-files --dump-dom";
    browser
        .args(flags.split(' '))
        .arg(format!("--user-data-dir={}/profile", dir.path().display()))
        .arg(dir.path().join("inspector.html"));
    let dom = text(&succeeds(browser.env("HOME", dir.path())).stdout);
    assert!(dom.contains(r#"{"first":"ledger_lock","holder":1,"hostile":true,"foreign":0}"#), "{dom}");
}
