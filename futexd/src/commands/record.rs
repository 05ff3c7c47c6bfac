//! The `futexd record` command, which saves lock contention to a file.

use std::collections::HashSet;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use futexd_probes::profile::Profile;
use futexd_probes::recording;
use futexd_text::{Nanos, Text};

use crate::output::{OutputFile, say};
use crate::trace::{self, Trace};

/// The time between saves, which is the most that a recording loses if its writer is killed.
const SAVE_INTERVAL: Duration = Duration::from_secs(2);

/// Record lock contention to a file, for `futexd report`
///
/// It runs until the command or the process has ended with all its descendants, the time is up, or it is interrupted. The file is
/// self-contained, and is replaced whole every two seconds.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The file to write
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,
    #[command(flatten)]
    trace: trace::Args,
}

/// Returns the command's exit status, if it ended by itself.
pub fn main(args: Args) -> Result<u8> {
    let file = OutputFile::prepare(&args.output)?;
    let mut trace = Trace::start(args.trace, |_| Ok(()))?;
    say("recording; Ctrl-C stops");
    // A hint on how to get names is of use only while the trace lasts.
    let mut said: HashSet<Text> = HashSet::new();
    let mut say_new = |profile: &Profile| {
        profile.diagnostics.iter().filter(|text| said.insert((*text).clone())).for_each(say)
    };
    let (profile, end) = trace.follow(SAVE_INTERVAL, SAVE_INTERVAL, |profile| {
        say_new(&profile);
        if file.is_replaceable() {
            file.write(&recording::encode(&profile)?)?;
        }
        Ok(ControlFlow::Continue(()))
    })?;
    say_new(&profile);
    let contents = recording::encode(&profile)?;
    if file.is_replaceable() {
        file.write(&contents)?;
    } else {
        // A pipe's reader gets as long as it needs, or until a further signal.
        let is_whole = trace::write_until_stopped(false, move || file.write(&contents).map(|()| true))?;
        ensure!(
            is_whole,
            "stopped while the reader of {:?} was stalled; record to a file instead",
            args.output
        );
    }
    say(format_args!(
        "recorded {} locks and {} idle waits over {} in {:?}",
        profile.locks.len(),
        profile.idle.len(),
        Nanos(profile.duration_ns),
        args.output
    ));
    Ok(end.status())
}
