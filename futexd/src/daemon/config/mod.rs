//! The daemon's configuration, which it reads from the rules file.

mod parse;
mod rule;

use std::fmt;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use futexd_rcl_core::placement;
use futexd_toml::Document;
use futexd_topology::{Cpu, Mask, Topology};

pub use rule::{Rule, Users};

const DEFAULT_PATH: &str = "/etc/futexd/rules.toml";

/// The contents of a rules file.
#[derive(Debug, Default)]
pub struct Config {
    /// The rules, in the file's order. The first rule that matches a process applies.
    pub rules: Vec<Rule>,
    pub servers: Servers,
    /// The address at which to serve metrics, if any.
    pub metrics: Option<SocketAddr>,
    /// Messages about settings that are allowed, but are unlikely to do what was meant.
    pub warnings: Vec<String>,
}

/// The settings of the pool of server cores.
#[derive(Debug, Default)]
pub struct Servers {
    /// The CPUs in the pool, the most suitable first.
    pub cpus: Vec<u32>,
    /// The number of cores that one ordinary user may ask for.
    pub per_user: usize,
    /// How long a server may idle before its core is taken back.
    pub idle: Duration,
    /// The CPUs of the machine, which tell the pool's SMT siblings.
    pub machine: Vec<Cpu>,
}

impl Servers {
    /// Returns the default settings for a pool of `cpus`. Without `cpus`, the pool has one in eight of the
    /// machine's CPUs.
    fn new(cpus: Option<Mask>, machine: &Topology) -> Self {
        let mut best = machine.for_servers(0);
        match cpus {
            Some(cpus) => {
                let rank = |cpu: &u32| best.iter().position(|other| other == cpu).unwrap_or(usize::MAX);
                let mut chosen: Vec<u32> = cpus.cpus().collect();
                chosen.sort_by_key(rank);
                best = chosen;
            }
            None => best.truncate(placement::default_servers(best.len())),
        }
        Self {
            per_user: best.len() / 2,
            cpus: best,
            idle: Duration::from_secs(3),
            machine: machine.cpus.clone(),
        }
    }
}

/// Reads the file at `path`, or else the default file. With `may_be_absent`, a missing default file means no
/// rules.
pub fn load(path: Option<&Path>, may_be_absent: bool) -> Result<Config> {
    let machine = Topology::read().unwrap_or_else(|_| Topology::usable());
    if path.is_none() && may_be_absent && !Path::new(DEFAULT_PATH).try_exists()? {
        return Ok(Config { servers: Servers::new(None, &machine), ..Config::default() });
    }
    parse::config(&Document::read(path.unwrap_or(DEFAULT_PATH.as_ref()))?, &machine)
}

impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (number, rule) in (1..).zip(&self.rules) {
            writeln!(f, "rule {number}: {rule}")?;
        }
        if self.rules.is_empty() {
            writeln!(f, "no rules, so no process is touched")?;
        }
        let Servers { cpus, per_user, idle, .. } = &self.servers;
        let cpus: Mask = cpus.iter().copied().collect();
        writeln!(
            f,
            "server cores: [{cpus}]; {per_user} for each ordinary user; taken back after {idle:?} of idling"
        )?;
        match self.metrics {
            Some(address) => write!(f, "metrics: http://{address}/metrics"),
            None => f.write_str("metrics: off"),
        }
    }
}
