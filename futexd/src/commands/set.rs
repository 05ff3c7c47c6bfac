//! `futexd set`

use anyhow::Result;
use clap::ValueEnum;

use crate::control::{Client, Policy, Request, Set, Status};
use crate::output::print;

/// Give a running process a policy, whatever the daemon's rules say
///
/// It lasts until the process ends, and does not pass to its children.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The process
    pid: u32,
    /// Its policy
    #[arg(ignore_case = true)]
    policy: Choice,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum Choice {
    /// Wake a lock's waiter on the CPU whose cache holds the data
    Migrate,
    /// Run contended sections on a server core; needs `futexd run --managed`
    Rcl,
    /// Try the remedies, and keep what helps; needs `futexd run --managed`
    Auto,
    /// Leave it alone
    None,
    /// Go back to the rules
    Rules,
}

/// Returns 0 if the daemon has taken the policy.
pub fn main(args: &Args) -> Result<u8> {
    let policy: Option<Policy> = match args.policy {
        Choice::Migrate => Some(Policy::Migrate),
        Choice::Rcl => Some(Policy::Rcl),
        Choice::Auto => Some(Policy::Auto),
        Choice::None => Some(Policy::None),
        Choice::Rules => None,
    };
    let request = Request::Set(Set { pid: args.pid, policy, started_before_ns: None });
    let status: Status = Client::connect()?.ask(&request)?;
    print(match status.processes.first() {
        Some(entry) => format!("{} ({}): {}; {}", entry.pid, entry.comm, entry.policy, entry.reason),
        None => format!("{}: no rule matches it", args.pid),
    })?;
    Ok(0)
}
