//! The screen of `futexd top`.
//!
//! The screen has a thread of its own, so that it responds to keys while symbols are being read.

mod change;
mod model;
mod view;

use std::io;
use std::ops::ControlFlow;
use std::os::fd::AsFd;
use std::sync::mpsc::{Receiver, Sender, TryRecvError, channel};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use futexd_probes::profile::Profile;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigHandler, Signal, kill, raise, signal};
use nix::unistd::Pid;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::crossterm::{execute, terminal as modes};

use model::Model;

/// The longest time that the screen waits for a key before it checks for a new profile.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// A handle to the screen's thread, which controls the terminal until the handle is dropped.
pub struct Screen {
    /// Closing the channel ends the thread.
    running: Option<(Sender<Profile>, JoinHandle<io::Result<()>>)>,
}

/// Restores the terminal and stops the tracing when it is dropped, however the screen's thread ends.
struct TerminalGuard;

impl Drop for TerminalGuard {
    fn drop(&mut self) {
        let _ = ratatui::try_restore();
        let _ = kill(Pid::this(), Signal::SIGTERM);
    }
}

impl Screen {
    /// Takes over the terminal. The caller must already catch SIGTERM, which the screen sends when the user
    /// quits.
    pub fn open(show_idle: bool) -> Result<Self> {
        // This also makes a panic on any thread restore the terminal before its message is printed.
        let terminal = ratatui::try_init().context("cannot set up the terminal; use --batch")?;
        let (profiles, receiver) = channel::<Profile>();
        let thread = std::thread::spawn(move || {
            let _guard = TerminalGuard;
            run(terminal, Model::new(show_idle), &receiver)
        });
        Ok(Self { running: Some((profiles, thread)) })
    }

    /// Sends a new profile to the screen. Breaks if the terminal has gone.
    pub fn show(&self, profile: Profile) -> ControlFlow<()> {
        // If the thread has ended, the send fails, and the thread's SIGTERM will stop the tracing.
        if let Some((profiles, _)) = &self.running {
            let _ = profiles.send(profile);
        }
        if has_hung_up() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    /// Restores the terminal, and returns any error that the screen's thread had.
    pub fn close(mut self) -> Result<()> {
        self.stop()
    }

    fn stop(&mut self) -> Result<()> {
        let Some((profiles, thread)) = self.running.take() else { return Ok(()) };
        drop(profiles);
        // crossterm reads a terminal that has hung up in an endless loop, so the thread may never end.
        while !thread.is_finished() {
            if has_hung_up() {
                return Ok(());
            }
            std::thread::sleep(POLL_INTERVAL / 10);
        }
        thread
            .join()
            .map_err(|_| anyhow!("the screen has crashed; please report the message above"))?
            .context("cannot use the terminal")
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}

fn has_hung_up() -> bool {
    // A hang-up is reported whichever events are asked for.
    poll(&mut [PollFd::new(io::stdout().as_fd(), PollFlags::empty())], PollTimeout::ZERO) == Ok(1)
}

/// Draws the screen and handles keys, until the user quits or `profiles` is closed.
fn run(mut terminal: DefaultTerminal, mut model: Model, profiles: &Receiver<Profile>) -> io::Result<()> {
    let theme = view::Theme::new(std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()));
    let (answer_sender, answers) = channel::<Result<String, String>>();
    loop {
        if let Some(request) = model.take_request() {
            let answer_sender = answer_sender.clone();
            std::thread::Builder::new().spawn(move || answer_sender.send(change::send(request)))?;
        }
        terminal.draw(|frame| view::draw(frame, &mut model, &theme))?;
        // Wait for an answer from the daemon, a new profile, a key or a resize.
        loop {
            if let (Ok(answer), Some(change)) = (answers.try_recv(), &mut model.change) {
                change.answer = Some(answer);
                break;
            }
            match profiles.try_recv() {
                Ok(profile) => break model.update(profile),
                Err(TryRecvError::Disconnected) => return Ok(()),
                Err(TryRecvError::Empty) if !event::poll(POLL_INTERVAL)? => {}
                Err(TryRecvError::Empty) => match event::read()? {
                    Event::Key(key)
                        if (key.code, key.modifiers) == (KeyCode::Char('z'), KeyModifiers::CONTROL) =>
                    {
                        break suspend(&mut terminal)?;
                    }
                    Event::Key(key) if model.press(key).is_break() => return Ok(()),
                    _ => break,
                },
            }
        }
    }
}

/// Does what Ctrl-Z would, if the terminal were not in raw mode.
fn suspend(terminal: &mut DefaultTerminal) -> io::Result<()> {
    terminal.show_cursor()?;
    ratatui::try_restore()?;
    // The job's other processes stop by the first signal. futexd stops by the second, which this thread is
    // sure to have had before it goes on.
    // SAFETY: neither disposition runs any code.
    unsafe {
        let old = signal(Signal::SIGTSTP, SigHandler::SigIgn)?;
        kill(Pid::from_raw(0), Signal::SIGTSTP)?;
        signal(Signal::SIGTSTP, old)?;
    }
    raise(Signal::SIGTSTP)?;
    modes::enable_raw_mode()?;
    execute!(io::stdout(), modes::EnterAlternateScreen)?;
    terminal.resize(terminal.size()?.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// This is a helper, which `a_panic_restores_the_terminal` runs in tmux.
    #[test]
    #[ignore = "needs a terminal"]
    fn panic_with_the_screen_up() {
        let _screen = Screen::open(false).unwrap();
        std::thread::sleep(Duration::from_millis(300));
        panic!("on purpose");
    }

    #[test]
    fn a_panic_restores_the_terminal() {
        let dir = tempfile::tempdir().unwrap();
        let tmux = |arguments: &[&str]| {
            let output = std::process::Command::new("tmux")
                .arg("-S")
                .arg(dir.path().join("socket"))
                .args(arguments)
                .output()
                .unwrap();
            String::from_utf8_lossy(&output.stdout).into_owned()
        };
        let script = "before=$(stty -g); env --block-signal=TERM RUST_BACKTRACE=0 \"$0\" --ignored --nocapture panic_with_the_screen_up
                      [ $before = $(stty -g) ] && echo modes restored; echo the end; sleep 60";
        tmux(&[
            "new-session",
            "-d",
            "-y",
            "60",
            "sh",
            "-c",
            script,
            std::env::current_exe().unwrap().to_str().unwrap(),
        ]);
        let screen = (0..600)
            .map(|_| (std::thread::sleep(Duration::from_millis(100)), tmux(&["capture-pane", "-p"])).1)
            .find(|screen| screen.contains("the end"));
        let modes = tmux(&["display", "-p", "#{alternate_on} #{cursor_flag}"]);
        tmux(&["kill-server"]);
        let screen = screen.unwrap();
        assert!(
            screen.contains("on purpose") && screen.contains("modes restored") && modes == "0 1\n",
            "{modes}{screen}"
        );
    }
}
