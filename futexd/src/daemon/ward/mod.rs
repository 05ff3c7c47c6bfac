//! One process that has a policy, and what has been done about that.

mod account;
mod search;

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use futexd_migrate::Backend;
use futexd_topology::Mask;

use super::lookout::Lookout;
use super::migrator::{Migrator, Placement};
use super::orders::{Order, Origin};
use super::pool::Pool;
use super::process::Process;
use super::runtime::Runtime;
use super::store::{Mark, Store};
use super::tenancy::Tenancy;
use crate::auto::{self, Pilot, Remedy, Scope};
use crate::control::Policy;
use search::Search;

/// The most processes that are under trial at a time. Each is looked at every few milliseconds.
/// Ordinary users get only the first half, so that they cannot shut the rules out.
const MAX_PILOTS: usize = 16;
/// Trials end once a process has been left alone, and not contended, for this long.
const CALM: Duration = Duration::from_secs(10);

/// What all wards draw on.
pub struct Means {
    pub migrator: Migrator,
    pub pool: Pool,
    pub lookout: Lookout,
    pub store: Store,
    /// The wards that are under trial.
    pub piloted: Vec<u32>,
}

pub struct Ward {
    pub process: Process,
    pub order: Order,
    search: Search,
    placement: Option<Placement>,
    tenancy: Option<Tenancy>,
    pilot: Option<Pilot>,
    /// What its trials may draw on, as of the last tending.
    trial_means: auto::Means,
    contended_at: Option<Instant>,
    /// Why its policy is not in force.
    obstacle: Option<String>,
    /// The account that was last logged.
    logged: String,
    /// It comes last, so that it outlives every change.
    mark: Option<Mark>,
}

impl Ward {
    pub fn new(process: Process, order: Order) -> Self {
        Self {
            search: Search::new(),
            process,
            order,
            placement: None,
            tenancy: None,
            pilot: None,
            trial_means: auto::Means { can_place_wakes: false, has_server_core: false },
            contended_at: None,
            obstacle: None,
            logged: String::new(),
            mark: None,
        }
    }

    /// Takes a fresh look at the same process, and its latest order.
    pub fn update(&mut self, mut process: Process, order: Order, means: &mut Means) {
        if process.image != self.process.image {
            self.notice_exec(means);
        }
        if process.threads > self.process.threads {
            self.notice_thread();
        }
        // The old descriptor is the one whose end is being waited for.
        std::mem::swap(&mut process.handle, &mut self.process.handle);
        self.process = process;
        // A rule that has only moved in the file changes nothing.
        let is_same: bool = (order.policy, order.user) == (self.order.policy, self.order.user)
            && (order.origin == self.order.origin
                || ![&order, &self.order].iter().any(|order| order.is_command()));
        if !is_same {
            self.undo(means);
        }
        self.order = order;
    }

    /// Its runtime has gone with the old program. If another thread has become its leader, so has its group.
    pub fn notice_exec(&mut self, means: &mut Means) {
        self.undo(means);
        self.search = Search::new();
    }

    /// Returns whether that may have changed what can be done for it.
    pub fn notice_thread(&mut self) -> bool {
        self.search.notice_thread();
        self.obstacle.is_some() && self.search.is_due()
            || self.order.policy == Policy::Rcl
                && self.tenancy.as_ref().is_some_and(|tenancy| tenancy.cpu().is_none())
    }

    /// Whether the kernel patch is on for it, and so for its children.
    pub fn is_patched(&self) -> bool {
        self.placement.as_ref().is_some_and(|placement| placement.group.is_none())
    }

    pub fn runtime(&self) -> Option<&Runtime> {
        self.search.found()
    }

    /// Whether it needs tending several times a second.
    pub fn is_lively(&self) -> bool {
        self.tenancy.is_some() || self.pilot.is_some()
    }

    /// Whether it needs none until an event comes.
    pub fn is_settled(&self) -> bool {
        self.order.policy == Policy::None || self.order.policy == Policy::Migrate && self.placement.is_some()
    }

    /// Whether it has a core that counts against `user`.
    pub fn has_core_of(&self, user: Option<u32>) -> bool {
        self.order.user == user && self.tenancy.as_ref().is_some_and(|tenancy| tenancy.cpu().is_some())
    }

    /// Leaves the process as it would be without futexd.
    pub fn undo(&mut self, means: &mut Means) {
        self.end_trials(means);
        self.tenancy = None;
        self.placement
            .take()
            .into_iter()
            .for_each(|placement| means.migrator.withdraw(&self.process, placement));
        (self.mark, self.obstacle) = (None, None);
    }

    /// Brings the process in line with its order, as far as can be.
    pub fn tend(&mut self, means: &mut Means) {
        let result: Result<()> = match self.order.policy {
            Policy::None => Ok(()),
            Policy::Migrate if means.migrator.proven_backend() == Backend::Affinity => {
                self.run_trials(Scope::Gathering, means)
            }
            Policy::Migrate => self.place_wakes(true, means),
            Policy::Rcl => self.delegate(means),
            Policy::Auto => self.run_trials(Scope::Everything, means),
        };
        self.obstacle = result.err().map(|error| format!("{error:#}"));
    }

    fn mark(&mut self, means: &Means) -> Result<()> {
        if self.mark.is_none() {
            self.mark = Some(means.store.mark(self.process.id)?);
        }
        Ok(())
    }

    fn place_wakes(&mut self, is_on: bool, means: &mut Means) -> Result<()> {
        if let Some(placement) = self.placement.take_if(|_| !is_on) {
            means.migrator.withdraw(&self.process, placement);
        } else if is_on && self.placement.is_none() {
            if means.migrator.proven_backend() == Backend::Patch {
                ensure!(self.process.is_alive(), "it has ended");
                self.mark(means)?;
            }
            let group = if let Origin::Command(_, group) = &self.order.origin { group.clone() } else { None };
            self.placement = Some(means.migrator.place(&self.process, group, self.order.demand())?);
        }
        Ok(())
    }

    /// Gets it a server core, if there is one to be had. Returns whether it has one.
    fn seek_core(&mut self, runtime: &Runtime, means: &mut Means) -> bool {
        let tenancy: &mut Tenancy = self.tenancy.get_or_insert_with(|| Tenancy::new(runtime.clone()));
        tenancy.tend(&self.process, &self.order, &mut means.pool);
        tenancy.cpu().is_some()
    }

    fn delegate(&mut self, means: &mut Means) -> Result<()> {
        let runtime: Runtime = self.search.look(&self.process)?;
        self.mark(means)?;
        if self.seek_core(&runtime, means) {
            runtime.page.seats.set_policy(futexd_link::Policy::Rcl);
        }
        Ok(())
    }

    /// Has a pilot try remedies while the probes find the process contended.
    fn run_trials(&mut self, scope: Scope, means: &mut Means) -> Result<()> {
        let pid: u32 = self.process.id.pid;
        let is_contended: Option<bool> = means.lookout.is_contended(pid);
        if is_contended != Some(false)
            || self.pilot.as_ref().is_some_and(|pilot| pilot.kept(pid) != Remedy::Alone)
        {
            self.contended_at = Some(Instant::now());
        }
        let is_calm: bool = self.contended_at.is_none_or(|then| then.elapsed() > CALM);
        // Gathering has no other way, so its lack is worth saying at once.
        if is_calm && scope == Scope::Everything {
            self.undo(means);
            return Ok(());
        }
        let runtime: Runtime = match self.search.look(&self.process) {
            Ok(runtime) => runtime,
            Err(error) if scope == Scope::Gathering => {
                bail!("this kernel can only gather threads, and {error:#}")
            }
            Err(error) if is_contended.is_none() => bail!("its progress cannot be judged: {error:#}"),
            Err(error) => bail!("it is contended, but its progress cannot be judged: {error:#}"),
        };
        ensure!(
            self.process.inner_pid.is_none(),
            "its progress cannot be judged in a PID namespace of its own"
        );
        if is_calm {
            self.undo(means);
            return Ok(());
        }
        if self.pilot.is_none() {
            let limit: usize = if self.order.user.is_some() { MAX_PILOTS / 2 } else { MAX_PILOTS };
            ensure!(means.piloted.len() < limit, "{} other processes are under trial", means.piloted.len());
            self.mark(means)?;
            self.pilot = Some(Pilot::of_process(runtime.page.clone(), scope, pid));
            means.piloted.push(pid);
        }
        let has_vacancy = |server: u32| {
            Mask::of(server).is_ok_and(|mask| means.pool.vacancy(self.order.user, &mask).is_ok())
        };
        self.trial_means = auto::Means {
            has_server_core: self.tenancy.is_some() || runtime.server().is_some_and(has_vacancy),
            can_place_wakes: means.migrator.is_on_offer(),
        };
        Ok(())
    }

    /// Lets its pilot look, and provides what that has put in force. Returns the time until the next look.
    pub fn fly(&mut self, means: &mut Means) -> Duration {
        let (Some(pilot), Some(runtime)) = (&mut self.pilot, self.search.found().cloned()) else {
            return Duration::MAX;
        };
        let nap: Duration = pilot.poll(self.trial_means);
        let [wakes, delegates] =
            [Remedy::Wake, Remedy::Delegate].map(|remedy| pilot.in_force(remedy).count() != 0);
        // A remedy that cannot be had loses its trial.
        let _ = self.place_wakes(wakes, means);
        if !delegates {
            self.tenancy = None;
        } else if !self.seek_core(&runtime, means) {
            runtime.stand_down();
        }
        nap
    }

    fn end_trials(&mut self, means: &mut Means) {
        if let Some(pilot) = self.pilot.take() {
            pilot.stop();
            means.piloted.retain(|pid| *pid != self.process.id.pid);
        }
    }
}
