//! The pool of server cores, and the limits on who may have them.

use std::os::unix::net::UnixDatagram;
use std::rc::{Rc, Weak};

use anyhow::{Result, bail, ensure};
use futexd_migrate::affinity;
use futexd_topology::{Level, Mask};

use super::config::Servers;
use crate::wake::Demand;

/// A server core that is in use. It returns to the pool when it is dropped.
#[derive(Debug)]
pub struct Core {
    pub cpu: u32,
    /// The ordinary user who asked for it. A rule's core, or root's, counts against nobody.
    user: Option<u32>,
    /// How strongly the core's holder may ask for the scheduler, which keeps other tasks off the core.
    demand: Demand,
    /// The CPU and its SMT siblings. A task on a sibling would take half of the core from the server.
    whole_core: Mask,
    /// The claims on those CPUs, which keep gathered threads off them.
    _claims: Vec<UnixDatagram>,
}

/// The CPUs that servers may have, and those that are in use.
#[derive(Debug, Default)]
pub struct Pool {
    pub settings: Servers,
    granted: Vec<Weak<Core>>,
}

impl Pool {
    fn cores(&self) -> impl Iterator<Item = Rc<Core>> {
        self.granted.iter().filter_map(Weak::upgrade)
    }

    /// The CPUs that are in use.
    pub fn reserved(&self) -> Mask {
        self.cores().map(|core| core.cpu).collect()
    }

    /// The CPUs that other tasks are kept off: those in use, and their SMT siblings unless that would leave none.
    pub fn reserved_with_siblings(&self) -> Mask {
        let whole = self.whole_cores();
        if self.settings.machine.iter().all(|cpu| whole.has(cpu.id)) { self.reserved() } else { whole }
    }

    fn whole_cores(&self) -> Mask {
        self.cores().flat_map(|core| Vec::from_iter(core.whole_core.cpus())).collect()
    }

    /// Whether any core was granted with [`Demand::Required`].
    pub fn requires_scheduler(&self) -> bool {
        self.cores().any(|core| core.demand == Demand::Required)
    }

    /// Fails if `user` may not have another core.
    pub fn check_quota(&self, user: Option<u32>) -> Result<()> {
        let Some(user) = user else { return Ok(()) };
        let (size, limit) = (self.settings.cpus.len(), self.settings.per_user);
        let owners: Vec<u32> = self.cores().filter_map(|core| core.user).collect();
        ensure!(
            owners.iter().filter(|owner| **owner == user).count() < limit,
            "an ordinary user may have {limit} of the pool's {size} server cores; ask root to set it, or for a rule"
        );
        ensure!(
            owners.len() + 1 < size,
            "the pool's last server core is kept from ordinary users; ask root to set it"
        );
        Ok(())
    }

    /// The best free CPU in `allowed`, or the reason why `user` can have none.
    pub fn find_free(&self, user: Option<u32>, allowed: &Mask) -> Result<u32> {
        self.check_quota(user)?;
        let (reserved, cpus) = (self.reserved(), &self.settings.cpus);
        let (free, shared) =
            (cpus.iter().filter(|cpu| allowed.has(**cpu) && !reserved.has(**cpu)), self.whole_cores());
        match free.min_by_key(|cpu| shared.has(**cpu)) {
            Some(cpu) => Ok(*cpu),
            None if cpus.is_empty() => bail!("the pool is empty; set `cpus` under [servers]"),
            None if cpus.iter().any(|cpu| allowed.has(*cpu)) => {
                bail!("every server core that it may use is taken")
            }
            None => bail!("no server core is both online and in its affinity"),
        }
    }

    /// Reserves the best free CPU in `allowed` for `user`.
    pub fn grant(&mut self, user: Option<u32>, demand: Demand, allowed: &Mask) -> Result<Rc<Core>> {
        let cpu = self.find_free(user, allowed)?;
        let machine = &self.settings.machine;
        let this = machine.iter().find(|other| other.id == cpu);
        let siblings =
            machine.iter().filter(|other| this.is_some_and(|this| this.level(other) == Level::Core));
        let whole_core: Mask = siblings.map(|sibling| sibling.id).chain([cpu]).collect();
        let _claims = whole_core.cpus().filter_map(affinity::claim).collect();
        let core = Rc::new(Core { cpu, user, demand, whole_core, _claims });
        self.granted.retain(|core| core.strong_count() > 0);
        self.granted.push(Rc::downgrade(&core));
        Ok(core)
    }

    /// Whether `core` may stay with `user`, after the settings or its process's assignment have changed.
    pub fn may_keep(&self, core: &Core, user: Option<u32>) -> bool {
        core.user == user && self.settings.cpus.contains(&core.cpu)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_gets_a_whole_core_while_there_is_one_and_some_cpu_stays_free() {
        let cpu = |id| futexd_topology::Cpu { id, core: id / 2, llc: 0, node: 0, capacity: 1024 };
        let settings = Servers {
            cpus: vec![1003, 1002, 1001],
            machine: (1000..1004).map(cpu).collect(),
            ..Servers::default()
        };
        let (mut pool, any) = (Pool { settings, ..Pool::default() }, (0..1024).collect());
        let first = pool.grant(None, Demand::Required, &any).unwrap();
        assert_eq!((first.cpu, pool.reserved_with_siblings().to_string()), (1003, "1002-1003".to_owned()));
        let second = pool.grant(None, Demand::Required, &any).unwrap();
        assert_eq!((second.cpu, pool.reserved_with_siblings()), (1001, pool.reserved()));
    }

    #[test]
    fn no_core_is_shared_and_ordinary_users_never_get_the_last() {
        let settings = Servers { cpus: vec![1010, 1011, 1012, 1013], per_user: 2, ..Servers::default() };
        let (mut pool, any) = (Pool { settings, ..Pool::default() }, (0..1024).collect());
        let asked = [Some(7), Some(7), Some(7), Some(8), Some(9), None, None]
            .map(|user| pool.grant(user, Demand::IfHarmless, &any).ok());
        let cpus = asked.each_ref().map(|core| core.as_ref().map(|core| core.cpu));
        assert_eq!(cpus, [Some(1010), Some(1011), None, Some(1012), None, Some(1013), None]);
        drop(asked);
        assert_eq!(pool.grant(Some(9), Demand::IfHarmless, &Mask::from_iter([1012])).unwrap().cpu, 1012);
    }
}
