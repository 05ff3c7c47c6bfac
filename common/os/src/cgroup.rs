//! Resolves the names of cgroups, and finds their CPU settings.

use std::collections::BTreeSet;
use std::fmt;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::sys::statfs::{CGROUP2_SUPER_MAGIC, statfs};

/// Where cgroups are mounted.
pub const ROOT: &str = "/sys/fs/cgroup";

/// Each CPU setting of cgroup v2 and v1, and the first word of its default.
const SETTINGS: [(&str, &str); 5] = [
    ("cpu.max", "max"),
    ("cpu.weight", "100"),
    ("cpu.idle", "0"),
    ("cpu.cfs_quota_us", "-1"),
    ("cpu.shares", "1024"),
];

/// Returns a cgroup's folder. `path` is either that folder or the cgroup's name as in `/proc/PID/cgroup`.
pub fn folder(path: &Path) -> Result<PathBuf> {
    let name = path.strip_prefix("/").unwrap_or(path);
    [path.to_owned(), Path::new(ROOT).join(name), Path::new(ROOT).join("unified").join(name)]
        .into_iter()
        .find(|dir| is_cgroup(dir))
        .with_context(|| format!("{path:?} is not a cgroup v2 folder; name one below {ROOT}"))
}

fn is_cgroup(dir: &Path) -> bool {
    dir.is_dir() && statfs(dir).is_ok_and(|fs| fs.filesystem_type() == CGROUP2_SUPER_MAGIC)
}

/// Returns the kernel's ID of a cgroup, given its folder or its name.
pub fn id(path: &Path) -> Result<u64> {
    Ok(fs::metadata(folder(path)?)?.ino())
}

/// Returns a cgroup's name as in `/proc/PID/cgroup`, given its folder or its name.
pub fn name(path: &Path) -> Result<PathBuf> {
    let dir = folder(path)?.canonicalize()?;
    let mount = dir.ancestors().take_while(|dir| is_cgroup(dir)).last().unwrap_or(&dir);
    Ok(Path::new("/").join(dir.strip_prefix(mount)?))
}

/// A CPU setting of one cgroup.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Setting {
    /// The cgroup's folder.
    pub cgroup: PathBuf,
    /// The file that has a value other than the default.
    pub name: &'static str,
}

impl Setting {
    /// Whether the setting is a quota, and not a weight.
    pub fn is_quota(&self) -> bool {
        [SETTINGS[0].0, SETTINGS[3].0].contains(&self.name)
    }
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A user may have chosen the name, so it is escaped.
        write!(f, "{} of cgroup {:?}", self.name, self.cgroup)
    }
}

/// Returns the CPU settings in the tree at `root` that differ from their defaults.
pub fn cpu_settings(root: &Path) -> Vec<Setting> {
    let mut found: Vec<Setting> = Vec::new();
    for dir in tree(root) {
        for (name, default) in SETTINGS {
            if differs(&dir, name, default) {
                found.push(Setting { cgroup: dir.clone(), name });
            }
        }
    }
    found.sort();
    found
}

/// The cgroup whose CPU quota limits process `pid`, if there is one that this process can see.
pub fn cpu_quota_of(pid: u32) -> Option<Setting> {
    let memberships = fs::read_to_string(format!("/proc/{pid}/cgroup")).ok()?;
    memberships.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let (name, default) = if controllers.is_empty() { SETTINGS[0] } else { SETTINGS[3] };
        // A container may see the host's path while only its own cgroup is mounted, which is then the last one tried.
        let mut folders = Path::new(path.trim_start_matches('/'))
            .ancestors()
            .map(|path| Path::new(ROOT).join(controllers).join(path));
        folders.find(|dir| differs(dir, name, default)).map(|cgroup| Setting { cgroup, name })
    })
}

/// Whether the cgroup at `dir` has the setting `name`, with a first word other than `default`.
fn differs(dir: &Path, name: &str, default: &str) -> bool {
    fs::read_to_string(dir.join(name)).is_ok_and(|text| text.split_whitespace().next() != Some(default))
}

/// The IDs of the processes in and below the cgroup at `root`, but for those that this PID namespace cannot see.
pub fn processes(root: &Path) -> BTreeSet<u32> {
    let lists = tree(root).filter_map(|dir| fs::read_to_string(dir.join("cgroup.procs")).ok());
    let ids = lists.flat_map(|list| Vec::from_iter(list.lines().filter_map(|line| line.parse::<u32>().ok())));
    ids.filter(|pid| *pid != 0).collect()
}

/// The folder `root` and all folders below it.
pub fn tree(root: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let mut pending = vec![root.to_owned()];
    std::iter::from_fn(move || {
        let dir = pending.pop()?;
        let entries = fs::read_dir(&dir).into_iter().flatten().flatten();
        pending.extend(
            entries
                .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
                .map(|entry| entry.path()),
        );
        Some(dir)
    })
}
