//! The `futexd` command.

mod child;
mod commands;
mod control;
mod daemon;
mod heap;
mod interposer;
mod output;
mod policy;
mod report;
mod signals;
mod top;
mod trace;
mod tuner;
mod wake;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use commands::{ab, doctor, manual, record, run, sched, set, status, topo, vm};

/// The status for futexd's own failure where it wraps a command, as with `env` and `timeout`.
const WRAPPER_FAILED: u8 = 125;

/// Find the lock that slows a program down, and make it faster without changing the program
#[derive(Debug, Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    Doctor(doctor::Args),
    Top(commands::top::Args),
    Record(record::Args),
    Report(commands::report::Args),
    Run(run::Args),
    Sched(sched::Args),
    Daemon(commands::daemon::Args),
    Status(status::Args),
    Set(set::Args),
    Ab(Box<ab::Args>),
    Topo(topo::Args),
    Vm(vm::Args),
    Completions(manual::CompletionsArgs),
    Manual(manual::PagesArgs),
    #[command(name = futexd_vm::INIT_ARG, hide = true)]
    VmInit,
}

/// [`Cli`] with `run` alone. Its start-up adds to the command's time, so it does not pay for describing the others.
#[derive(Debug, Parser)]
#[command(name = "futexd")]
enum OnlyRun {
    Run(run::Args),
}

/// The name under which futexd is `futexd sched`, so that tools for sched_ext start it like any other scheduler.
const SCHEDULER_NAME: &str = "scx_futexd";

fn parse() -> Command {
    let program = std::env::args_os().next().unwrap_or_default();
    if std::path::Path::new(&program).ends_with(SCHEDULER_NAME) {
        let words = ["futexd".into(), "sched".into()].into_iter().chain(std::env::args_os().skip(1));
        return Cli::parse_from(words).command;
    }
    if std::env::args_os().nth(1).is_some_and(|word| word == "run") {
        let OnlyRun::Run(args) = OnlyRun::parse();
        return Command::Run(args);
    }
    Cli::parse().command
}

fn main() -> ExitCode {
    let (result, on_error): (Result<u8>, u8) = match parse() {
        Command::Doctor(args) => (doctor::main(&args), 1),
        Command::Top(args) => (commands::top::main(args), 1),
        Command::Record(args) => (record::main(args), 1),
        Command::Report(args) => (commands::report::main(&args), 1),
        Command::Run(args) => (run::main(args), WRAPPER_FAILED),
        Command::Sched(args) => (sched::main(args), 1),
        Command::Daemon(args) => (commands::daemon::main(args), 1),
        Command::Status(args) => (status::main(&args), 1),
        Command::Set(args) => (set::main(&args), 1),
        Command::Ab(args) => (ab::main(*args), 1),
        Command::Topo(args) => (topo::main(&args), 1),
        Command::Vm(args) => (vm::main(args), WRAPPER_FAILED),
        Command::Completions(args) => (manual::completions(&args, Cli::command()), 1),
        Command::Manual(args) => (manual::pages(&args, Cli::command()), 1),
        Command::VmInit => (futexd_vm::guest::init().map(|never| match never {}), 1),
    };
    ExitCode::from(result.unwrap_or_else(|error| {
        output::say(format_args!("{error:#}"));
        error.downcast_ref::<child::CannotRun>().map_or(on_error, child::CannotRun::status)
    }))
}
