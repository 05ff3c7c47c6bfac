//! The settings of gathering: which threads form a group, how many CPUs each group gets, and whether it is batched.

use futexd_topology::Level;

use crate::tuner::remedy::Candidate;

pub const GATHER_ON_ONE_CPU: Candidate = Candidate::new("gather-cpu", "gathering threads on one CPU");
pub const GATHER_PIPELINES: Candidate =
    Candidate::new("gather-pipelines", "gathering each pipeline on a CPU of its own");
pub const GATHER_ALL: Candidate =
    Candidate::new("gather-all", "gathering all groups of threads on the same CPU");
pub const BATCH_ON_ONE_CPU: Candidate =
    Candidate::new("batch-cpu", "gathering threads on one CPU, with batching");

/// The candidates that give a group one CPU, each with its twin that also keeps a wakee from preempting its waker.
const BATCHED: [(Candidate, Candidate); 3] = [
    (GATHER_ON_ONE_CPU, BATCH_ON_ONE_CPU),
    (
        GATHER_PIPELINES,
        Candidate::new("batch-pipelines", "gathering each pipeline on a CPU of its own, with batching"),
    ),
    (
        GATHER_ALL,
        Candidate::new("batch-all", "gathering all groups of threads on the same CPU, with batching"),
    ),
];

const BY_LEVEL: [(Level, Candidate); 4] = [
    (Level::Cpu, GATHER_ON_ONE_CPU),
    (Level::Core, Candidate::new("gather-core", "gathering threads on one core")),
    (Level::Llc, Candidate::new("gather-llc", "gathering threads under one cache")),
    (Level::Node, Candidate::new("gather-node", "gathering threads on one node")),
];

macro_rules! by_count {
    ($($cpus:literal),*) => {
        [$(($cpus, Candidate::new(concat!("gather-", $cpus, "-cpus"), concat!("gathering threads on ", $cpus, " CPUs")))),*]
    };
}
const BY_COUNT: [(usize, Candidate); 7] = by_count!(2, 4, 8, 16, 32, 64, 128);

/// The candidate for a domain of `cpus` CPUs, which may be a `level` of the machine, if it suits a group of `threads`.
pub fn for_domain(cpus: usize, level: Option<Level>, threads: usize) -> Option<Candidate> {
    let by_level = BY_LEVEL.iter().find(|(known, _)| Some(*known) == level).map(|(_, candidate)| *candidate);
    // More CPUs than threads gain nothing, unless they share a cache.
    let by_count = BY_COUNT.iter().find(|(known, _)| *known == cpus && cpus <= threads);
    by_level.or(by_count.map(|(_, candidate)| *candidate))
}

/// The twin of `candidate` with batching, if it has one.
pub fn with_batching(candidate: Candidate) -> Option<Candidate> {
    BATCHED.iter().find(|(plain, _)| *plain == candidate).map(|(_, batched)| *batched)
}

/// The twin of `candidate` without batching, if `candidate` has batching.
pub fn without_batching(candidate: Candidate) -> Option<Candidate> {
    BATCHED.iter().find(|(_, batched)| *batched == candidate).map(|(plain, _)| *plain)
}
