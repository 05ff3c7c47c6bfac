//! The `futexd top` command, which shows lock contention live, on a screen or as a stream of tables.

use std::fs::File;
use std::io::{self, IsTerminal, Seek};
use std::ops::ControlFlow;
use std::process::Stdio;
use std::time::Duration;

use anyhow::Result;
use futexd_probes::profile::Profile;

use crate::output::print;
use crate::report::{self, text};
use crate::top::Screen;
use crate::trace::{self, EndReason, Trace};

/// The screen's first figures come this soon, whatever the interval.
const FIRST_SCREEN_DELAY: Duration = Duration::from_millis(250);

/// Show which lock hurts, who waits for it and who holds it
///
/// With no process, cgroup, container or command, it traces the whole machine. Press ? for the keys.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Print a table at each interval instead of drawing a screen
    #[arg(long)]
    batch: bool,
    /// Print the JSON of `futexd report` at each interval, one document to a line
    #[arg(long)]
    json: bool,
    /// The time between updates
    #[arg(long, value_name = "D", default_value = "1", value_parser = super::parse_duration)]
    interval: Duration,
    /// Show idle waiting too
    #[arg(long)]
    idle: bool,
    #[command(flatten)]
    trace: trace::Args,
}

/// Returns the command's exit status, if it ended by itself.
pub fn main(args: Args) -> Result<u8> {
    let has_screen = io::stdout().is_terminal() && std::env::var_os("TERM").is_none_or(|term| term != "dumb");
    let end = if args.batch || args.json || !has_screen { batch(args)? } else { interactive(args)? };
    Ok(end.status())
}

/// Prints a table or a JSON document at each interval.
fn batch(args: Args) -> Result<EndReason> {
    // Standard output is for the script that reads the figures.
    let mut trace = Trace::start(args.trace, |command| {
        command.stdout(io::stderr());
        Ok(())
    })?;
    let show = |profile: &Profile, is_stopping: bool| {
        let text = if args.json { report::json(profile)? } else { text::summary(profile, args.idle) + "\n" };
        trace::write_until_stopped(is_stopping, || print(text))
    };
    let (last, end) = trace.follow(args.interval, args.interval, |profile| {
        Ok(if show(&profile, false)? { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    })?;
    show(&last, matches!(end, EndReason::Stopped))?;
    Ok(end)
}

/// Draws the screen until the user quits.
fn interactive(args: Args) -> Result<EndReason> {
    // The command would write over the screen, so its output is shown afterwards.
    let mut held_output: Option<File> = None;
    let mut trace = Trace::start(args.trace, |command| {
        let file = held_output.insert(tempfile::tempfile()?);
        command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file.try_clone()?);
        Ok(())
    })?;
    let screen = Screen::open(args.idle)?;
    let (last, end) = trace
        .follow(FIRST_SCREEN_DELAY.min(args.interval), args.interval, |profile| Ok(screen.show(profile)))?;
    if !matches!(end, EndReason::Stopped) && screen.show(last).is_continue() {
        trace.wait_for_signal()?;
    }
    screen.close()?;
    drop(trace);
    if let Some(mut file) = held_output {
        file.rewind()?;
        io::copy(&mut file, &mut io::stdout())?;
    }
    Ok(end)
}
