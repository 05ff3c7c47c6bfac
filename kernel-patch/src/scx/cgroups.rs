//! Compares the CPU settings of cgroups with what the kernel reports to the scheduler.

use std::collections::BTreeSet;
use std::path::Path;

use futexd_os::cgroup::{self, Setting};
use futexd_policy::cgroup::MAX_CGROUPS;

use super::features::FEATURES;

/// The CPU settings that differ from their defaults, in all cgroups.
pub struct Settings(Vec<Setting>);

impl Settings {
    pub fn read() -> Self {
        Self(cgroup::cpu_settings(Path::new(cgroup::ROOT)))
    }

    /// The settings that the scheduler does not enforce.
    pub fn unenforced(mut self) -> Vec<Setting> {
        if !self.0.is_empty() && FEATURES.reports_weights && !has_too_many_cgroups() {
            self.0.retain(|setting| setting.is_quota() && !FEATURES.reports_quotas);
        }
        self.0
    }

    /// The IDs of the cgroups with `cpu.idle`, if the loader has to tell the scheduler of them.
    pub fn unreported_idle(&self) -> Option<BTreeSet<u64>> {
        let idle = self.0.iter().filter(|setting| setting.name == "cpu.idle");
        let id =
            |setting: &Setting| Some(std::os::unix::fs::MetadataExt::ino(&setting.cgroup.metadata().ok()?));
        (!FEATURES.reports_idle).then(|| idle.filter_map(id).collect())
    }
}

fn has_too_many_cgroups() -> bool {
    let has_controller = |dir: &Path| ["cpu.weight", "cpu.shares"].iter().any(|file| dir.join(file).exists());
    cgroup::tree(Path::new(cgroup::ROOT)).filter(|dir| has_controller(dir)).nth(MAX_CGROUPS).is_some()
}
