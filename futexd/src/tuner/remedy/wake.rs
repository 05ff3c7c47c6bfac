//! Wake placement: the scheduler or the kernel patch wakes a lock's waiter on the CPU whose cache holds the data.

use futexd_migrate::Backend;
use futexd_os::process::open_process;

use super::direct::DIRECT;
use super::{Candidate, Process, Remedy, Resources, Situation};
use crate::wake::{Demand, WakeBackend};

const WAKE: Candidate = Candidate::new("wake", "waking threads on their waker's CPU");

/// Attaching the scheduler is slow and affects the whole machine, so it waits until a process has been contended for
/// this many seconds.
const ATTACH_AFTER: f64 = 2.0;

/// The back end that could place wakes now, if the process has been contended for long enough to try it.
pub fn backend_to_try(situation: &Situation<'_>, wakes: &mut WakeBackend) -> Option<Backend> {
    let is_due =
        situation.contended_for >= ATTACH_AFTER || wakes.is_attached() || wakes.best() != Backend::Scx;
    is_due.then(|| wakes.available()).flatten().filter(|backend| *backend != Backend::Scx || wakes.is_ready())
}

#[derive(Default)]
pub struct PlaceWakes {
    /// The back end of the latest placement.
    backend: Option<Backend>,
    /// Whether a placement has failed. The remedy is then not tried again.
    has_failed: bool,
}

impl Remedy for PlaceWakes {
    fn has(&self, candidate: Candidate) -> bool {
        candidate == WAKE || candidate == DIRECT
    }

    fn offer(
        &mut self,
        situation: &Situation<'_>,
        resources: &mut Resources<'_>,
    ) -> Result<Vec<Candidate>, String> {
        let is_worth_trying = !self.has_failed
            && situation.process.reading.waits_often()
            && backend_to_try(situation, resources.wakes).is_some();
        Ok(Vec::from_iter(is_worth_trying.then_some(WAKE)))
    }

    fn apply(
        &mut self,
        _: Candidate,
        &Process { pid, .. }: &Process<'_>,
        resources: &mut Resources<'_>,
    ) -> bool {
        let wakes = &mut *resources.wakes;
        if !self.has_failed
            && wakes.backend_of(pid).is_none()
            && let Ok(process) = open_process(pid)
        {
            if let Err(error) = wakes.place(pid, &process, None, Demand::IfHarmless) {
                self.has_failed = true;
                wakes.warn(&format!("cannot try placing the wakes of process {pid}: {error:#}"));
            }
            self.backend = wakes.backend_of(pid).or(self.backend);
        }
        false
    }

    fn undo(&mut self, pid: u32, resources: &mut Resources<'_>) {
        resources.wakes.withdraw(pid);
    }

    fn backend(&self) -> Option<Backend> {
        self.backend
    }
}
