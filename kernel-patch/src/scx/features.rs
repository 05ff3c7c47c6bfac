//! Reads from the kernel's BTF which parts of sched_ext it has.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use libbpf_rs::btf::Btf;
use libbpf_rs::btf::types::{Func, Struct};

/// The features of the running kernel. A kernel without BTF or without sched_ext has none.
pub static FEATURES: LazyLock<Features> =
    LazyLock::new(|| Btf::from_vmlinux().map(|btf| Features::read(&btf)).unwrap_or_default());

/// The parts of sched_ext that differ between kernels.
#[derive(Debug, Default)]
pub struct Features {
    /// The members of `sched_ext_ops`.
    callbacks: BTreeSet<String>,
    /// Whether the kernel tells the scheduler each cgroup's `cpu.weight`.
    pub reports_weights: bool,
    /// Whether it tells each cgroup's `cpu.max`.
    pub reports_quotas: bool,
    /// Whether it tells each cgroup's `cpu.idle`, both when the scheduler is attached and when that changes.
    pub reports_idle: bool,
    /// Whether any callback can requeue a CPU's tasks, which makes the deprecated `cpu_release` unnecessary.
    can_requeue_anywhere: bool,
}

impl Features {
    fn read(btf: &Btf<'_>) -> Self {
        let members = |name: &str| -> BTreeSet<String> {
            let Some(found) = btf.type_by_name::<Struct<'_>>(name) else { return BTreeSet::new() };
            found.iter().filter_map(|member| Some(member.name?.to_str()?.to_owned())).collect()
        };
        let callbacks = members("sched_ext_ops");
        Self {
            reports_weights: callbacks.contains("cgroup_set_weight"),
            reports_quotas: callbacks.contains("cgroup_set_bandwidth"),
            reports_idle: callbacks.contains("cgroup_set_idle")
                && members("scx_cgroup_init_args").contains("sched_idle"),
            can_requeue_anywhere: btf.type_by_name::<Func<'_>>("scx_bpf_dsq_reenq").is_some(),
            callbacks,
        }
    }

    /// Whether the scheduler should give the kernel its callback of this name.
    pub fn wants_callback(&self, name: &str) -> bool {
        self.callbacks.contains(name) && !(name == "cpu_release" && self.can_requeue_anywhere)
    }
}
