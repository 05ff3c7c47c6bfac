//! The resources that all managed processes share.

use super::contention::ContentionMonitor;
use super::pool::Pool;
use super::store::Store;
use crate::wake::{Demand, WakeBackend};

/// What a managed process uses to put its policy in force.
pub struct SharedResources {
    pub wakes: WakeBackend,
    pub pool: Pool,
    pub contention: ContentionMonitor,
    pub store: Store,
    /// The IDs of the processes that have a tuner.
    pub tuned: Vec<u32>,
}

impl SharedResources {
    /// Attaches or detaches the scheduler as the placements and the server cores need. Returns whether the
    /// scheduler needs to be polled.
    pub fn reconcile_scheduler(&mut self) -> bool {
        let demand = if self.pool.requires_scheduler() { Demand::Required } else { Demand::IfHarmless };
        self.wakes.reserve(self.pool.reserved_with_siblings(), demand);
        self.wakes.reconcile()
    }
}
