//! Loads, configures and attaches the scheduler's BPF object.

use std::collections::BTreeSet;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow, ensure};
use futexd_os::cgroup;
use futexd_os::process::open_process;
use futexd_policy::cgroup::Cgroup;
use futexd_policy::state::State;
use futexd_policy::task::Task;
use libbpf_rs::{ErrorKind, Link, MapCore, MapFlags, MapMut, ObjectBuilder, PrintLevel};
use memmap2::{MmapOptions, MmapRaw};
use nix::time::{ClockId, clock_getres};

use super::support::{self, Unsupported};
use super::{Options, ops};
use crate::{Mode, Target};

static CODE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/scheduler.o"));

/// libbpf's warnings, with the verifier's log. They are shown only if loading fails.
static LOG: Mutex<String> = Mutex::new(String::new());

/// The verified programs and their maps. They outlive any number of attachments.
pub struct Object {
    object: libbpf_rs::Object,
    shared: MmapRaw,
}

impl Object {
    /// Has the kernel verify the programs, and writes `options` into the scheduler's state.
    pub fn load(options: &Options) -> Result<Self> {
        // A bad target should be reported before the verifier's work, not after it.
        let (mut root, mut cgroup) = (None::<OwnedFd>, 0_u64);
        match &options.target {
            Target::All | Target::Groups => {}
            Target::Tree(pid) => root = Some(open_process(*pid)?),
            Target::Cgroup(path) => cgroup = cgroup::id(path)?,
        }

        libbpf_rs::set_print(Some((PrintLevel::Warn, |_, text| log().push_str(&text))));
        let mut open =
            ObjectBuilder::default().name("futexd")?.open_memory(CODE).map_err(describe_load_error)?;
        let watchdog = options.watchdog.min(super::MAX_WATCHDOG);
        ops::adapt(&mut open, watchdog)?;
        let mut object = open.load().map_err(describe_load_error)?;

        if let Some(root) = &root {
            mark_root(&mut object, root)?;
        }
        let bss = map(&mut object, "futexd.bss")?;
        ensure!(bss.value_size() as usize == size_of::<State>(), "the BPF object does not match this build");
        let shared = MmapOptions::new().len(size_of::<State>()).map_raw(bss.as_fd().as_raw_fd())?;

        let this = Self { object, shared };
        let config = &this.state().config;
        this.state().group(0).always.set((options.mode == Mode::Always).into());
        config.groups_only.set((options.target == Target::Groups).into());
        config.tree_only.set(root.is_some().into());
        config.cgroup.set(cgroup);
        config.max_throttle.set((watchdog / 2).as_nanos() as u64);
        // The coarse clock advances once in each tick, so its resolution is the tick's period.
        config.tick.set(Duration::from(clock_getres(ClockId::CLOCK_MONOTONIC_COARSE)?).as_nanos() as u64);
        Ok(this)
    }

    /// The memory that is shared with the scheduler.
    pub fn state(&self) -> &State {
        // SAFETY: the mapping is page-aligned, has the size of `State` and lives as long as `self`.
        // `State` is made of atomic integers, so any bytes are valid and the kernel may change them.
        unsafe { &*self.shared.as_ptr().cast::<State>() }
    }

    /// Puts the process of a pidfd in group `number`, where zero means no group. The kernel removes the entry
    /// when the process ends.
    pub fn set_group(&mut self, process: &OwnedFd, number: u64) -> Result<()> {
        let key = process.as_raw_fd().to_ne_bytes();
        Ok(map(&mut self.object, "groups")?.update(&key, &number.to_ne_bytes(), MapFlags::ANY)?)
    }

    /// Gathers the thread of a pidfd on `cpu`, or nowhere, for as long as its group is directed.
    pub fn set_direction(&mut self, thread: &OwnedFd, cpu: Option<u32>) -> Result<()> {
        let (key, value) = (thread.as_raw_fd().to_ne_bytes(), cpu.map_or(0, |cpu| u64::from(cpu) + 1));
        Ok(map(&mut self.object, "directions")?.update(&key, &value.to_ne_bytes(), MapFlags::ANY)?)
    }

    /// Tells the scheduler that exactly the cgroups with these IDs have `cpu.idle`.
    pub fn set_idle_cgroups(&mut self, ids: &BTreeSet<u64>) -> Result<()> {
        let cgroups = map(&mut self.object, "cgroups")?;
        for key in Vec::from_iter(cgroups.keys()) {
            let is_idle = ids.iter().any(|id| key == id.to_ne_bytes());
            // A cgroup that has gone meanwhile needs no update.
            if let Some(mut state) = cgroups.lookup(&key, MapFlags::ANY)?
                && std::mem::replace(&mut state[std::mem::offset_of!(Cgroup, is_idle)], is_idle.into())
                    != u8::from(is_idle)
            {
                let _ = cgroups.update(&key, &state, MapFlags::EXIST);
            }
        }
        Ok(())
    }

    /// Makes this the machine's scheduler, until the link is dropped or the process dies.
    pub fn attach(&mut self) -> Result<Link> {
        map(&mut self.object, ops::MAP)?.attach_struct_ops().map_err(
            |error| match support::check_none_loaded() {
                // Another scheduler was attached first.
                Err(reason) => reason.into(),
                Ok(()) => anyhow!("the kernel would not start the scheduler: {error:#}; see dmesg"),
            },
        )
    }
}

fn log() -> std::sync::MutexGuard<'static, String> {
    LOG.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Turns libbpf's error and log into a message that says what the user can do.
fn describe_load_error(error: libbpf_rs::Error) -> Error {
    let log = std::mem::take(&mut *log());
    // The verifier gives EACCES for a bad program too, but then it has written a log.
    if error.kind() == ErrorKind::PermissionDenied && !log.contains("PROG LOAD LOG") {
        return Unsupported::NoPrivilege.into();
    }
    if let Some(line) = log.lines().find(|line| line.contains("incompatible with vmlinux")) {
        return anyhow!(
            "this kernel's BTF has a prototype that futexd does not know ({line}); if other sched_ext schedulers fail too, the kernel is misbuilt, so boot another"
        );
    }
    let lines: Vec<&str> = log.lines().collect();
    let tail = lines[lines.len().saturating_sub(40)..].join("\n");
    anyhow!("the kernel rejected the scheduler: {error:#}; report this with `uname -r` and the log:\n{tail}")
}

fn map<'a>(object: &'a mut libbpf_rs::Object, name: &str) -> Result<MapMut<'a>> {
    object
        .maps_mut()
        .find(|map| map.name() == name)
        .with_context(|| format!("the BPF object has no map {name}"))
}

/// Marks the process of the pidfd `root` as the root of the target process tree.
fn mark_root(object: &mut libbpf_rs::Object, root: &OwnedFd) -> Result<()> {
    let mut task = [0_u8; size_of::<Task>()];
    task[std::mem::offset_of!(Task, in_tree)] = 1;
    map(object, "tasks")?
        .update(&root.as_raw_fd().to_ne_bytes(), &task, MapFlags::ANY)
        .context("the target process has exited")
}

#[cfg(test)]
mod tests {
    use libbpf_rs::btf::types::Func;
    use libbpf_rs::btf::{Btf, ReferencesType};

    use super::CODE;

    /// libbpf binds a weak kfunc only if its prototype matches the kernel's.
    #[test]
    fn the_plain_names_are_also_declared_with_the_prototypes_that_they_are_going_to_have() {
        let btf = Btf::from_raw("futexd", CODE).unwrap().unwrap();
        let prototype = |name: String| btf.type_by_name::<Func<'_>>(&name).unwrap().referenced_type_id();
        for name in ["scx_bpf_dsq_insert", "scx_bpf_dsq_move_to_local"] {
            let describe = |suffix| {
                let found = btf
                    .type_by_id::<libbpf_rs::btf::types::FuncProto<'_>>(prototype(format!(
                        "{name}___{suffix}"
                    )))
                    .unwrap();
                (found.referenced_type_id(), Vec::from_iter(found.iter().map(|parameter| parameter.ty)))
            };
            assert_eq!(describe("renamed"), describe("v2___new"));
            assert_ne!(describe("renamed"), describe("old"));
        }
    }
}
