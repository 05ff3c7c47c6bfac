//! One run of one workload: made, timed and checked.

mod counters;
mod energy;
mod output;
pub mod process;
mod site;

use std::ffi::OsString;
use std::fs::File;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use futexd_topology::Mask;
use tempfile::TempDir;

use crate::journal::Sample;
use crate::plan::{Arm, Cell, Plan};
use crate::stage;
use crate::suite::template::{self, Values};
use crate::suite::{RESOURCES, Workload};
use counters::Counters;
use energy::Meter;
pub use output::last_words;
use output::{Capture, Findings};
use process::{Ended, Running, nap};
pub use site::Site;

/// What all runs share.
pub struct Bench {
    /// The suite's folder, and for a built-in one what keeps it.
    folder: PathBuf,
    _unpacked: Option<TempDir>,
    futex_tracepoint: Option<u64>,
}

impl Bench {
    pub fn new(plan: &Plan) -> Result<Self> {
        let (folder, unpacked) = match &plan.suite.folder {
            Some(folder) => (folder.clone(), None),
            None => {
                let dir: TempDir = site::scratch()?;
                RESOURCES.iter().try_for_each(|(name, text)| std::fs::write(dir.path().join(name), text))?;
                (dir.path().to_owned(), Some(dir))
            }
        };
        Ok(Self { folder, _unpacked: unpacked, futex_tracepoint: counters::futex_tracepoint() })
    }

    /// Fails with the reason, if the cell cannot run at all.
    pub fn prepare(&self, plan: &Plan, cell: Cell) -> Result<Site> {
        Site::new(plan, cell, &self.folder)
    }

    /// A run that fails, or fails its check, has no sample.
    pub fn run(&self, plan: &Plan, site: &Site, arm: &Arm, is_warm_up: bool) -> Result<Sample> {
        let workload: &Workload = plan.workload(site.cell);
        let mut values: Values = site.values(plan, Some(arm));
        let address: Option<SocketAddr> = (!workload.server.is_empty()).then(free_address).transpose()?;
        values.extend(address.map(|address| ("port".to_owned(), address.port().to_string().into())));
        let command = |words: &[OsString], is_under_policy: bool| -> Result<Command> {
            let words: Vec<OsString> = template::expand_words(words, &values);
            site.find_program(words.first().context("the command is empty; check its values")?)?;
            let wrapper: Vec<OsString> =
                if is_under_policy { stage::wrapper(plan, &arm.policy, &values) } else { Vec::new() };
            let words: Vec<OsString> = [wrapper, words].concat();
            let mut command = Command::new(&words[0]);
            command.args(&words[1..]).current_dir(&site.folder).stdin(Stdio::null()).stdout(Stdio::null());
            command.envs(
                workload.environment.iter().map(|(name, value)| (name, template::expand(value, &values))),
            );
            Ok(command)
        };
        let (capture, cpus) = (Capture::new(workload)?, stage::confinement(&arm.policy));
        let mut client: Command = command(&workload.command, address.is_none())?;
        capture.attach(&mut client)?;
        site.stdin.iter().try_for_each(|path| File::open(path).map(|file| _ = client.stdin(file)))?;

        let counters = Counters::open(self.futex_tracepoint.filter(|_| is_warm_up));
        let server: Option<Running> = match address {
            Some(address) => {
                Some(serve(command(&workload.server, true)?, cpus, address, &capture, plan.timeout)?)
            }
            None => None,
        };
        let meter = Meter::start();
        let ended: Result<Ended> =
            Running::start(&mut client, cpus.filter(|_| server.is_none()))?.wait(plan.timeout);
        let energy_uj: Option<u64> = meter.stop();
        let has_lost_server: bool = server.as_ref().is_some_and(Running::has_ended);
        let server: Option<Ended> = server.map(Running::interrupt);
        // They go whatever has happened, so that the next run can neither pass nor fail by them.
        let files: Vec<u8> = workload
            .same_files
            .iter()
            .map(|glob| site.take_files(&template::expand(glob, &values)))
            .collect::<Result<Vec<_>>>()?
            .concat();
        let ended: Ended = ended?;
        let all: Vec<Ended> = [ended].into_iter().chain(server).collect();
        ensure!(!has_lost_server, "its server ended: {}", capture.complaint());
        ensure!(ended.status.success(), "it ended with {}: {}", ended.status, capture.complaint());
        ensure!(workload.same_files.is_none() || !files.is_empty(), "it wrote no result");

        let Findings { figures, digest, numbers } = capture.examine(workload, files)?;
        if let Some(same) = &workload.same {
            same.check(&numbers, site.first_numbers.get_or_init(|| numbers.clone()))?;
        }
        Ok(counters.fill(Sample {
            wall_ns: ended.wall.as_nanos() as u64,
            cpu_ns: all.iter().map(|ended| ended.cpu.as_nanos() as u64).sum(),
            context_switches: all.iter().map(|ended| ended.context_switches).sum(),
            energy_uj,
            figures,
            digest,
            ..Sample::default()
        }))
    }
}

fn free_address() -> Result<SocketAddr> {
    TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
        .and_then(|listener| listener.local_addr())
        .context("cannot find a free port on loopback")
}

/// Returns once the server listens.
fn serve(
    mut command: Command,
    cpus: Option<Mask>,
    address: SocketAddr,
    capture: &Capture,
    timeout: Duration,
) -> Result<Running> {
    let (server, started) = (Running::start(command.stderr(capture.errors()?), cpus)?, Instant::now());
    while TcpStream::connect(address).is_err() {
        if server.has_ended() || started.elapsed() > timeout {
            bail!("its server did not listen on {{port}}: {}", capture.complaint());
        }
        nap(Duration::from_millis(10))?;
    }
    Ok(server)
}
