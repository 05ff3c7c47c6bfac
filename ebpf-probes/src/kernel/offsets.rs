//! Finds, in the running kernel's BTF, the fields that the probes read.

use anyhow::{Context, Result};
use futexd_probe_abi::Offsets;
use libbpf_rs::btf::types::{Composite, MemberAttr, Struct};
use libbpf_rs::btf::{Btf, BtfType};

/// Reads the offsets. This uses libbpf, because aya does not expose the members of a BTF structure.
pub fn read() -> Result<Offsets> {
    let btf = Btf::from_vmlinux().context("cannot read the kernel's BTF")?;
    let at = |structure: &str, path: &str| {
        let root: Option<Struct<'_>> = btf.type_by_name(structure);
        let step = |(offset, outer): (u32, BtfType<'_>), name: &str| {
            member(&btf, outer.type_id(), name).map(|(more, inner)| (offset + more, inner))
        };
        (root.and_then(|root| path.split('.').try_fold((0, *root), step)).map(|(offset, _)| offset))
            .with_context(|| format!("this kernel's {structure} has no {path}; the probes need Linux 5.15 or later, with cgroups"))
    };
    Ok(Offsets {
        task_state: at("task_struct", "__state")?,
        task_mm: at("task_struct", "mm")?,
        task_real_parent: at("task_struct", "real_parent")?,
        task_group_leader: at("task_struct", "group_leader")?,
        task_thread_pid: at("task_struct", "thread_pid")?,
        task_cgroups: at("task_struct", "cgroups")?,
        task_comm: at("task_struct", "comm")?,
        task_signal: at("task_struct", "signal")?,
        task_pending: at("task_struct", "pending.signal")?,
        task_blocked: at("task_struct", "blocked")?,
        task_fsbase: at("task_struct", "thread.fsbase")?,
        signal_shared_pending: at("signal_struct", "shared_pending.signal")?,
        mm_start_stack: at("mm_struct", "start_stack")?,
        pid_level: at("pid", "level")?,
        pid_numbers: at("pid", "numbers")?,
        pid_namespace_inum: at("pid_namespace", "ns.inum")?,
        pid_namespace_level: at("pid_namespace", "level")?,
        css_set_dfl_cgrp: at("css_set", "dfl_cgrp")?,
        cgroup_parent: at("cgroup", "self.parent")?,
        cgroup_kn: at("cgroup", "kn")?,
        kernfs_node_id: at("kernfs_node", "id")?,
        padding: 0,
    })
}

/// Returns the byte offset and the type of the member `name` of the type `outer`. The member may be inside an
/// anonymous structure or union.
fn member<'a>(btf: &'a Btf<'_>, outer: libbpf_rs::btf::TypeId, name: &str) -> Option<(u32, BtfType<'a>)> {
    let outer = Composite::try_from(btf.type_by_id::<BtfType<'_>>(outer)?.skip_mods_and_typedefs()).ok()?;
    outer.iter().find_map(|field| {
        let MemberAttr::Normal { offset: bits } = field.attr else { return None };
        match field.name.filter(|name| !name.is_empty()) {
            Some(found) => (found == name).then(|| Some((bits / 8, btf.type_by_id(field.ty)?)))?,
            None => member(btf, field.ty, name).map(|(offset, inner)| (bits / 8 + offset, inner)),
        }
    })
}
