//! `futexd topo` shows the CPU topology, the thread placements and, on request, measured latencies.

mod calibrate;

use anyhow::{Context, Result, ensure};
use futexd_topology::latency::{self, STEADY};
use futexd_topology::{Cpu, Level, Mask, Placement, Topology, measure};
use serde::Serialize;

use crate::output::print;

/// Above this many CPUs the table is drawn with one character for each pair.
const MAX_NUMERIC_COLUMNS: usize = 12;

/// Show the CPUs, what they share, and where threads would be placed
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Also time a cache line between each two CPUs that this process may use
    #[arg(long)]
    measure: bool,
    /// Instead, time memory operations and wake-ups at each distance, and save the result for spinning to use
    #[arg(long, conflicts_with_all = ["measure", "threads"])]
    calibrate: bool,
    /// Threads in the placements [default: one for each CPU that this process may use]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    threads: Option<u16>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The command's result, as `--json` prints it.
#[derive(Debug, Serialize)]
struct Report {
    version: u32,
    cpus: Vec<CpuRow>,
    placements: Placements,
    measured: Option<Measured>,
}

#[derive(Debug, Serialize)]
struct CpuRow {
    id: u32,
    core: u32,
    llc: u32,
    node: u32,
    capacity: u32,
    allowed: bool,
}

#[derive(Debug, Serialize)]
struct Placements {
    compact: Vec<u32>,
    balanced: Vec<u32>,
    round_robin: Vec<u32>,
}

#[derive(Debug, Serialize)]
struct Measured {
    cpus: Vec<u32>,
    /// The matrix of round trips, whose rows and columns are in the order of `cpus`.
    round_trip_ns: Vec<Vec<u64>>,
    levels: Vec<LevelRow>,
    noisy: bool,
    /// The reasons, if any, why the measurements may be wrong.
    warnings: Vec<String>,
}

#[derive(Debug, Serialize)]
struct LevelRow {
    min_ns: u64,
    median_ns: u64,
    max_ns: u64,
    groups: Vec<Vec<u32>>,
}

pub fn main(args: &Args) -> Result<u8> {
    let topology = Topology::read()?;
    let allowed =
        Mask::of(0).context("cannot read this process's affinity; futexd handles 1,024 CPUs at most")?;
    let usable = topology.within(&allowed);
    if args.calibrate {
        return calibrate::run(&usable, args.json).map(|()| 0);
    }
    let place = |placement| usable.place(placement, args.threads.map_or(usable.cpus.len(), usize::from));
    let row = |&Cpu { id, core, llc, node, capacity }| CpuRow {
        id,
        core,
        llc,
        node,
        capacity,
        allowed: allowed.has(id),
    };
    let report = Report {
        version: super::JSON_VERSION,
        cpus: topology.cpus.iter().map(row).collect(),
        placements: Placements {
            compact: place(Placement::Compact),
            balanced: place(Placement::Balanced),
            round_robin: place(Placement::RoundRobin),
        },
        measured: args.measure.then(|| Measured::take(&usable)).transpose()?,
    };
    print(if args.json { serde_json::to_string(&report)? } else { text(&topology, &report) })?;
    Ok(0)
}

impl Measured {
    fn take(usable: &Topology) -> Result<Self> {
        let cpus: Vec<u32> = usable.cpus.iter().map(|cpu| cpu.id).collect();
        ensure!(cpus.len() > 1, "measuring needs two CPUs, and this process has one; allow it more");
        let pairs = measure::pairs(&cpus)?;
        let tiers = latency::tiers(&cpus, &pairs);
        let mut round_trip_ns: Vec<Vec<u64>> = vec![vec![0; cpus.len()]; cpus.len()];
        for pair in &pairs {
            let [a, b] = pair.cpus.map(|cpu| cpus.partition_point(|other| *other < cpu));
            (round_trip_ns[a][b], round_trip_ns[b][a]) = (pair.round_trip as u64, pair.round_trip as u64);
        }

        let unsteady = pairs.iter().filter(|pair| pair.spread > STEADY).count();
        let mut warnings: Vec<String> = Vec::new();
        if unsteady != 0 {
            let worst = 100.0 * pairs.iter().map(|pair| pair.spread).fold(0.0, f64::max);
            warnings.push(format!(
                "the table is noisy: {unsteady} of {} pairs varied, by up to {worst:.0}%",
                pairs.len()
            ));
        }
        if tiers.iter().any(|tier| !tier.is_consistent) {
            warnings.push("the levels form no hierarchy, so some of the table is noise".to_owned());
        }
        let noisy = !warnings.is_empty();
        if std::fs::read_to_string("/proc/cpuinfo").is_ok_and(|text| text.contains(" hypervisor")) {
            warnings.push(
                "these are virtual CPUs, which the host may move to other cores at any time".to_owned(),
            );
        }
        let level = |tier: latency::Tier| {
            let [min_ns, median_ns, max_ns] = tier.round_trip.map(|time| time as u64);
            LevelRow { min_ns, median_ns, max_ns, groups: tier.groups }
        };
        Ok(Self { cpus, round_trip_ns, levels: tiers.into_iter().map(level).collect(), noisy, warnings })
    }

    /// Appends the matrix, the levels and the warnings to `lines`.
    fn draw(&self, lines: &mut Vec<String>) {
        let is_wide = self.cpus.len() > MAX_NUMERIC_COLUMNS;
        let cell = |time: &u64| match (is_wide, time) {
            (true, 0) => ".".to_owned(),
            (true, _) => (self.levels.partition_point(|level| level.max_ns < *time) + 1).min(9).to_string(),
            (false, 0) => format!("{:>6}", "."),
            (false, _) => format!("{time:>6}"),
        };
        if is_wide {
            lines.push("\nThe level of each pair".to_owned());
        } else {
            lines.push("\nRound trips of a cache line, in ns".to_owned());
            lines.push(self.cpus.iter().fold(" ".repeat(6), |line, cpu| format!("{line}{cpu:>6}")));
        }
        for (cpu, row) in self.cpus.iter().zip(&self.round_trip_ns) {
            lines.push(format!("{cpu:>5} {}", row.iter().map(cell).collect::<String>()));
        }
        lines.push(String::new());
        for (number, LevelRow { min_ns, median_ns, max_ns, groups }) in (1..).zip(&self.levels) {
            let groups: String = format_sets(groups.iter().map(|group| group.iter().copied().collect()));
            lines.push(format!("Level {number}: {median_ns} ns ({min_ns} to {max_ns})  {groups}"));
        }
        lines.extend(self.warnings.iter().map(|warning| format!("Note: {warning}.")));
    }
}

/// Formats sets of CPUs as in `[0-1] [2-3]`.
fn format_sets(sets: impl Iterator<Item = Mask>) -> String {
    sets.map(|set| format!("[{set}]")).collect::<Vec<String>>().join(" ")
}

fn text(topology: &Topology, report: &Report) -> String {
    let mask = |cpus: &Vec<Cpu>| cpus.iter().map(|cpu| cpu.id).collect::<Mask>();
    let allowed: Mask = report.cpus.iter().filter(|cpu| cpu.allowed).map(|cpu| cpu.id).collect();
    let mut lines = vec![format!("Online: {}. This process may use: {allowed}.\n", mask(&topology.cpus))];
    for node in topology.domains(Level::Node) {
        lines.push(format!("Node {}", node[0].node));
        for cache in topology.within(&mask(&node)).domains(Level::Llc) {
            lines.push(format!("  Cache of {}", mask(&cache)));
            let cores = topology.within(&mask(&cache)).domains(Level::Core);
            for alike in cores.chunk_by(|a, b| a[0].capacity == b[0].capacity) {
                lines.push(format!(
                    "    Cores of capacity {}: {}",
                    alike[0][0].capacity,
                    format_sets(alike.iter().map(mask))
                ));
            }
        }
    }
    lines.push(String::new());
    let Placements { compact, balanced, round_robin } = &report.placements;
    for (name, cpus) in [("Compact", compact), ("Balanced", balanced), ("Round robin", round_robin)] {
        lines.push(cpus.iter().fold(format!("{name:<12}"), |line, cpu| format!("{line} {cpu}")));
    }
    report.measured.iter().for_each(|measured| measured.draw(&mut lines));
    lines.join("\n")
}
