//! What the probes cost, beside a bpftrace script that collects the same. Only processes that this
//! one starts are traced, and itself.

use std::io::{BufRead, BufReader};
use std::process::Command;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::libc;

use crate::contender::Contender;
use crate::memcached::{self, Running};
use crate::suite::{Workload, sibling};
use crate::table::{self, spread};

const SCRIPT: &str = include_str!("futex.bt");
const MEMCACHED_LOAD: &str = "--threads=1 --concurrency=16 --execute_number=40000 --fixed_size=64";

#[derive(Debug, Clone, Copy)]
enum Tracer {
    /// With these options.
    Futexd(&'static [&'static str]),
    Bpftrace,
}

/// The hooks are named, since the default changes with the load.
const TRACERS: [(&str, Tracer); 3] = [
    ("tracepoint", Tracer::Futexd(&["--hook", "tracepoint"])),
    ("scheduler", Tracer::Futexd(&["--hook", "scheduler"])),
    ("bpftrace", Tracer::Bpftrace),
];

impl Tracer {
    /// Returns once `pid` is being traced.
    fn attach(self, pid: u32) -> Result<Running> {
        let (mut command, ready) = match self {
            Self::Futexd(_) => (Command::new(sibling("futexd")?), "recording"),
            Self::Bpftrace => (Command::new("unshare"), "ready"),
        };
        match self {
            Self::Futexd(options) => command.arg("record").args(options).args(["-o", "/dev/null", "--pid"]),
            Self::Bpftrace => {
                let mount: &str =
                    "mount -t debugfs none /sys/kernel/debug; exec bpftrace -B line -e \"$0\" \"$1\"";
                command.args(["--mount", "sh", "-c", mount, SCRIPT])
            }
        };
        let (reader, writer) = std::io::pipe()?;
        let running =
            Running(command.arg(pid.to_string()).stdout(writer.try_clone()?).stderr(writer).spawn()?);
        drop(command);
        let mut lines = BufReader::new(reader).lines().map_while(Result::ok);
        ensure!(
            lines.any(|line| line.contains(ready)),
            "{self:?} did not start; it needs root, and must be installed"
        );
        std::thread::spawn(move || lines.count());
        // bpftrace runs BEGIN before it has attached the rest.
        std::thread::sleep(Duration::from_millis(300));
        Ok(running)
    }
}

fn futex(word: &AtomicU32, operation: i32, value: u32) {
    // SAFETY: `word` outlives the call, and there is no time-out to read.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation | libc::FUTEX_PRIVATE_FLAG, value, 0) };
}

/// Nanoseconds for each call of `step`: the median of many short batches.
fn time_each(calls: u32, mut step: impl FnMut()) -> f64 {
    let batch = |_| {
        let started = Instant::now();
        (0..calls).for_each(|_| step());
        started.elapsed().as_nanos() as f64 / f64::from(calls)
    };
    spread((0..41).map(batch))[1]
}

/// Two threads take turns, so that each call really sleeps or really wakes.
fn hand_off() -> f64 {
    const STOP: u32 = 2;
    let turn = AtomicU32::new(0);
    let pass = |to: u32| {
        turn.store(to, SeqCst);
        futex(&turn, libc::FUTEX_WAKE, 1);
        while to != STOP && turn.load(SeqCst) == to {
            futex(&turn, libc::FUTEX_WAIT, to);
        }
    };
    // Batch tasks do not preempt their waker, so each round is exactly two wakes and two waits.
    let set_policy = |policy: i32| {
        // SAFETY: the parameter is a valid `sched_param`, and the call changes only this thread.
        unsafe { libc::sched_setscheduler(0, policy, &libc::sched_param { sched_priority: 0 }) };
    };
    set_policy(libc::SCHED_BATCH);
    let round: f64 = std::thread::scope(|scope| {
        scope.spawn(|| {
            futex(&turn, libc::FUTEX_WAIT, 0);
            while turn.load(SeqCst) != STOP {
                pass(0);
            }
        });
        let round: f64 = time_each(500, || pass(1));
        pass(STOP);
        round
    });
    set_policy(libc::SCHED_OTHER);
    round / 4.0
}

/// Measures the nanoseconds of one call.
type Timer = fn() -> f64;

const CALLS: [(&str, Timer); 4] = [
    ("wait or wake in a hand-off", hand_off),
    ("wait that returns EAGAIN", || time_each(4000, || futex(&AtomicU32::new(0), libc::FUTEX_WAIT, 1))),
    ("wake with no waiter", || time_each(4000, || futex(&AtomicU32::new(0), libc::FUTEX_WAKE, 1))),
    ("getppid", || time_each(4000, || _ = nix::unistd::getppid())),
];

/// Prints what each kind of call costs more, in a traced process and in one that is not.
pub fn calls(rounds: u16) -> Result<()> {
    let bystander = Running(Command::new("sleep").arg("3600").spawn()?);
    let measure = || Contender::OneCpu.load().map(|_pinned| CALLS.map(|(_, time)| time()));
    let columns: Vec<(Tracer, u32)> = [std::process::id(), bystander.0.id()]
        .into_iter()
        .flat_map(|pid| TRACERS.map(|(_, tracer)| (tracer, pid)))
        .collect();
    // For each column and round: the times without the tracer, and with it.
    let mut pairs: Vec<Vec<([f64; 4], [f64; 4])>> = vec![Vec::new(); columns.len()];
    for _ in 0..rounds {
        for (&(tracer, pid), pairs) in columns.iter().zip(&mut pairs) {
            let without: [f64; 4] = measure()?;
            let _tracer: Running = tracer.attach(pid)?;
            pairs.push((without, measure()?));
        }
    }

    println!(
        "{}. Nanoseconds added to a call: the median of {rounds} interleaved pairs.\n",
        table::machine()?
    );
    let heads = ["", ", untraced"].map(|whose| TRACERS.map(|(name, _)| format!(" {name}{whose} |")).concat());
    println!("| Call | No tracer |{}\n|{}", heads.concat(), "---|".repeat(2 + columns.len()));
    for (index, (name, _)) in CALLS.iter().enumerate() {
        let plain: f64 = spread(pairs.iter().flatten().map(|(without, _)| without[index]))[1];
        let added = pairs.iter().map(|pairs| {
            format!(" {:+.0} |", spread(pairs.iter().map(|(without, with)| with[index] - without[index]))[1])
        });
        println!("| {name} | {plain:.0} |{}", added.collect::<String>());
    }
    Ok(())
}

/// Prints how memcached's speed under load changes while it is traced.
pub fn memcached(rounds: u16) -> Result<()> {
    let (server, address) = memcached::start(Vec::new())?;
    let load = Workload::shell(&format!("memcaslap --servers={address} {MEMCACHED_LOAD}"));
    load.time(&[])?;
    // An untimed run comes first, so that the server is under load already, as when someone types `top`.
    let plain = || load.time(&[]).and_then(|_| load.time(&[]));
    let traced = || Tracer::Futexd(&[]).attach(server.0.id()).and_then(|_tracer| plain());
    let mut ratios: Vec<f64> = Vec::new();
    for round in 0..rounds {
        let (without, with) = if round % 2 == 0 {
            (plain()?, traced()?)
        } else {
            traced().and_then(|with| Ok((plain()?, with)))?
        };
        ratios.push(without.div_duration_f64(with));
    }
    let [least, median, most] = spread(ratios.into_iter());
    println!(
        "{}. memcached's speed while traced: {median:.3} ({least:.2} to {most:.2}), the median of {rounds} interleaved pairs.",
        table::machine()?
    );
    Ok(())
}
