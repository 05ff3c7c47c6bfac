//! Writes the machine's topology into the scheduler's state.

use anyhow::{Result, ensure};
use futexd_policy::state::{MAX_CPUS, MAX_NEIGHBOURS, QueueId, State};
use futexd_topology::{Cpu, Topology};

/// Writes `topology` into `state`. Each last-level cache becomes a domain with one shared queue.
pub fn write(state: &State, topology: &Topology) -> Result<()> {
    ensure!(
        topology.cpu_ids as usize <= MAX_CPUS,
        "the scheduler takes {MAX_CPUS} CPUs and this kernel allows {}; boot with nr_cpus={MAX_CPUS}",
        topology.cpu_ids
    );
    let llcs: Vec<u32> = topology.llcs();
    state.config.cpu_ids.set(topology.cpu_ids.into());
    state.config.online.set(topology.cpus.len() as u64);
    state.config.domains.set(llcs.len() as u64);
    state.config.smt.set(topology.has_smt().into());

    let tickless = futexd_topology::tickless_cpus();
    // An offline CPU needs a valid domain too: a sleeping task may still name it as its last CPU.
    for id in 0..topology.cpu_ids {
        state.cpu(id).place.domain.set(0);
        state.cpu(id).place.count.set(0);
        state.cpu(id).place.is_tickless.set(tickless.has(id).into());
        state.cpu(id).busy_since.set(0);
        state.cpu(id).next_since.set(0);
        state.cpu(id).next_release.set(0);
        state.queue(QueueId::of_cpu(id)).cpus.set(1);
    }
    for (domain, llc) in (0_u32..).zip(llcs) {
        let members: Vec<&Cpu> = topology.cpus.iter().filter(|cpu| cpu.llc == llc).collect();
        state.queue(QueueId::of_domain(domain)).cpus.set(members.len() as u64);
        for cpu in members {
            let place = &state.cpu(cpu.id).place;
            place.domain.set(domain.into());
            place.count.set(topology.cpus.len().min(MAX_NEIGHBOURS) as u64);
            for (slot, neighbour) in place.neighbours.iter().zip(topology.nearest(cpu)) {
                slot.set(neighbour.id.into());
            }
        }
    }
    Ok(())
}
