//! The `futexd daemon` command.

use std::path::PathBuf;

use anyhow::Result;

use crate::daemon::{self, config};
use crate::output::{print, say};

/// Apply rules to the machine's processes, until stopped
///
/// Each rule matches on comm, exe, cgroup or user, and gives one of the policies of `futexd run`. SIGHUP
/// reloads the rules; if the file is bad, the old ones stay.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The rules [default: /etc/futexd/rules.toml, which only --check needs to exist]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Only check the rules, and print them as they are understood
    #[arg(long)]
    check: bool,
    /// Wait until no daemon runs, and undo what one that was killed has left behind
    #[arg(long, conflicts_with_all = ["config", "check"])]
    clean_up: bool,
}

/// Returns 0 after SIGTERM or SIGINT.
pub fn main(args: Args) -> Result<u8> {
    if args.clean_up {
        daemon::clean_up()?;
    } else if args.check {
        let config = config::load(args.config.as_deref(), false)?;
        config.warnings.iter().for_each(|warning| say(format_args!("warning: {warning}")));
        print(config)?;
    } else {
        daemon::run(args.config.as_deref())?;
    }
    Ok(0)
}
