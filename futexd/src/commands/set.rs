//! The `futexd set` command.

use anyhow::Result;
use clap::ValueEnum;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};

use crate::control::{Client, Request, Set, Status};
use crate::output::print;
use crate::policy::Policy;

/// Give a running process a policy, whatever the daemon's rules say
///
/// It lasts until the process ends, and does not pass to its children.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The process
    pid: u32,
    /// The process's policy. `rcl`, `mutexee`, `spin` and `restrict` need a process that `futexd run --managed` has started
    #[arg(ignore_case = true, value_parser = policy_or_rules())]
    // The full path keeps clap from making the argument optional.
    policy: std::option::Option<Policy>,
}

/// Parses a policy, or the word `rules`, which becomes `None`.
fn policy_or_rules() -> impl TypedValueParser<Value = Option<Policy>> {
    let policies = Policy::value_variants().iter().filter_map(Policy::to_possible_value);
    PossibleValuesParser::new(policies.chain([PossibleValue::new("rules").help("Go back to the rules")]))
        .map(|name| Policy::from_str(&name, true).ok())
}

/// Returns 0 if the daemon has taken the policy.
pub fn main(args: &Args) -> Result<u8> {
    let request = Request::Set(Set { pid: args.pid, policy: args.policy, started_before_ns: None });
    let status: Status = Client::connect()?.ask(&request)?;
    print(match status.processes.first() {
        Some(entry) => format!("{} ({}): {}; {}", entry.pid, entry.comm, entry.policy, entry.reason),
        None => format!("{}: no rule matches it", args.pid),
    })?;
    Ok(0)
}
