//! Tests of `futexd top` in a real terminal.

use std::fs;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::common::*;
use crate::record::known;

crate::tests![
    the_keys_work_at_80_by_24,
    no_color_is_honoured_and_a_signal_restores_the_terminal,
    the_last_figures_stay_when_the_command_ends,
    control_z_gives_the_shell_back_until_fg,
    it_ends_when_its_terminal_goes,
    the_advice_and_the_programs_own_frame_are_whole_at_80_columns,
];

/// A private tmux server with `futexd top` in its one window.
struct Terminal(TempDir);

impl Terminal {
    fn start(environment: &str, rounds: u32) -> Self {
        let terminal = Self(tempfile::tempdir().unwrap());
        let script = format!(
            "before=$(stty -g); sh -c 'echo $$ > pid; exec env -u NO_COLOR {environment} \"$0\" top --interval 0.2 -- \"$1\" ledger {rounds}' \"$0\" \"$1\"
             echo status $?; [ $before = $(stty -g) ] && echo modes restored; sleep 100"
        );
        let dir = terminal.0.path().to_str().unwrap();
        terminal.tmux(&[
            "new-session",
            "-d",
            "-x",
            "80",
            "-y",
            "24",
            "-c",
            dir,
            "sh",
            "-c",
            &script,
            FUTEXD,
            known().to_str().unwrap(),
        ]);
        terminal
    }

    fn tmux(&self, arguments: &[&str]) -> String {
        text(
            &succeeds(
                Command::new("tmux")
                    .args(["-u", "-f", "/dev/null", "-S"])
                    .arg(self.0.path().join("socket"))
                    .args(arguments),
            )
            .stdout,
        )
    }

    fn screen(&self) -> String {
        self.tmux(&["capture-pane", "-p"])
    }

    /// Presses the keys, and waits for a screen that has all of `shown` and none of `hidden`.
    #[track_caller]
    fn expect(&self, keys: &[&str], shown: &[&str], hidden: &[&str]) -> String {
        keys.iter().for_each(|key| drop(self.tmux(&["send-keys", key])));
        let started = std::time::Instant::now();
        loop {
            let screen = self.screen();
            if shown.iter().all(|text| screen.contains(text))
                && !hidden.iter().any(|text| screen.contains(text))
            {
                return screen;
            }
            assert!(started.elapsed().as_secs() < 30, "wanted {shown:?} without {hidden:?}:\n{screen}");
            std::thread::sleep(std::time::Duration::from_millis(30));
        }
    }

    fn has_colour(&self) -> bool {
        let screen = self.tmux(&["capture-pane", "-p", "-e"]);
        screen
            .split('\x1b')
            .any(|code| ["[31", "[32", "[33", "[36", "[38;"].iter().any(|colour| code.starts_with(colour)))
    }

    fn assert_restored(&self, keys: &[&str]) -> String {
        let screen = self.expect(keys, &["status 0", "modes restored"], &["futexd top"]);
        assert_eq!(self.tmux(&["display", "-p", "#{alternate_on} #{cursor_flag}"]), "0 1\n");
        screen
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.tmux(&["kill-server"]);
    }
}

fn the_keys_work_at_80_by_24() {
    let top = Terminal::start("", 5000);
    top.expect(
        &[],
        &["ledger_lock: mutex", "slow_holder (known.c:", "victim (known.c:", "HISTORY", "q quit"],
        &["pool_wakeup", "XCPU"],
    );
    assert!(top.has_colour());
    top.expect(&["i"], &["pool_wakeup"], &[]);
    top.expect(&["/", "c", "a", "t", "Enter"], &["catalogue: rwlock", "[cat]"], &["ledger_lock"]);
    top.expect(&["Escape"], &["ledger_lock: mutex"], &["[cat]"]);
    top.expect(&["Enter"], &["Wait times", "█", "Advice"], &["HISTORY"]);
    top.expect(&["End"], &["Threads (sampled)", "\\u{1b}[2J<b>"], &["Advice"]);
    top.expect(&["Enter", "Down"], &["HISTORY"], &["ledger_lock: mutex"]);
    top.expect(&["?"], &["Columns", "Any key goes back"], &[]);

    let paused = top.expect(&["x", "p"], &["PAUSED"], &[]);
    std::thread::sleep(std::time::Duration::from_millis(700));
    assert_eq!(top.screen(), paused);
    top.expect(&["p"], &[], &["PAUSED"]);

    top.tmux(&["resize-window", "-x", "160", "-y", "40"]);
    top.expect(&[], &["XCPU", "HOLDER"], &[]);
    top.tmux(&["resize-window", "-x", "12", "-y", "2"]);
    top.expect(&[], &["futexd top"], &["LOAD"]);
    top.tmux(&["resize-window", "-x", "80", "-y", "24"]);
    top.expect(&[], &["HISTORY"], &[]);
    top.assert_restored(&["q"]);
}

fn no_color_is_honoured_and_a_signal_restores_the_terminal() {
    let top = Terminal::start("NO_COLOR=1", 5000);
    top.expect(&[], &["ledger_lock: mutex"], &[]);
    assert!(!top.has_colour());
    let pid = fs::read_to_string(top.0.path().join("pid")).unwrap().trim().parse().unwrap();
    kill(Pid::from_raw(pid), Signal::SIGTERM).unwrap();
    top.assert_restored(&[]);
}

fn it_ends_when_its_terminal_goes() {
    let top = Terminal::start("", 5000);
    top.expect(&[], &["ledger_lock: mutex"], &[]);
    let pid = fs::read_to_string(top.0.path().join("pid")).unwrap();
    drop(top);
    wait_until("futexd has ended", || {
        fs::read(format!("/proc/{}/cmdline", pid.trim())).unwrap_or_default().is_empty()
    });
}

fn the_last_figures_stay_when_the_command_ends() {
    let top = Terminal::start("", 17);
    top.expect(&[], &["ENDED", "17 waits"], &[]);
    // The command's own output, a number, was held back until now.
    let screen = top.assert_restored(&["C-c"]);
    assert!(screen.lines().next().unwrap().parse::<u64>().is_ok(), "{screen}");
}

fn control_z_gives_the_shell_back_until_fg() {
    let shell = Terminal(tempfile::tempdir().unwrap());
    shell.tmux(&["new-session", "-d", "-x", "80", "-y", "24", "env", "HISTFILE=", "bash", "--norc"]);
    let command = format!("{FUTEXD} top --interval 0.2 -- {} ledger 5000", known().display());
    shell.expect(&[&command, "Enter"], &["ledger_lock: mutex"], &[]);
    shell.expect(&["C-z"], &["Stopped"], &["HISTORY"]);
    shell.expect(&["fg", "Enter"], &["ledger_lock: mutex", "HISTORY", "q quit"], &["Stopped"]);
    shell.expect(&["q"], &["Stopped"], &["HISTORY"]);
}

fn the_advice_and_the_programs_own_frame_are_whole_at_80_columns() {
    let top = Terminal(tempfile::tempdir().unwrap());
    fs::copy(crate::everyday::source("programs.py"), top.0.path().join("app.py")).unwrap();
    let command = format!("{FUTEXD} top -- /usr/bin/python3 app.py logging 9000000");
    top.tmux(&["new-session", "-d", "-x", "80", "-y", "24", "-c", top.0.path().to_str().unwrap(), &command]);
    let whole = ["record.", "futexd run -- /usr/bin/python3 app.py logging 9000000", "< serve (app.py:47)"];
    let screen = top.expect(&[], &whole, &[]);
    assert!(
        screen.lines().any(|line| line.starts_with('>') && line.ends_with("serve (app.py:47)")),
        "{screen}"
    );
}
