//! Finds the processes of a container.
//!
//! Every engine puts a container's ID, or its name, in the name of its cgroup, so most are found without the engine.
//! Only the names that Docker, Podman and nerdctl give have to be asked for.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Result, bail, ensure};
use futexd_os::cgroup;

use super::subject::Subject;

/// The programs that answer `container inspect` as Docker does.
const ENGINES: [&str; 3] = ["docker", "podman", "nerdctl"];
/// The length of a container's ID in hexadecimal digits, and of the shortest start of one that is looked for.
const ID_DIGITS: usize = 64;
const MIN_ID_DIGITS: usize = 4;

pub fn find(name: &str) -> Result<Subject> {
    ensure!(
        !name.is_empty() && !name.starts_with('-'),
        "{name:?} is no container's name; give one that `docker ps` shows"
    );
    let description = format!("container {name}");
    match &cgroups_of(name)[..] {
        [path] => return Ok(Subject::Cgroup(path.clone(), description)),
        [] => {}
        several => bail!("{} containers match {name:?}; give more of the ID", several.len()),
    }
    let Some((id, pid)) = ENGINES.into_iter().find_map(|engine| inspect(engine, name)) else {
        bail!(
            "no running container is called {name:?}; give a name or an ID that `docker ps` or `podman ps` shows"
        )
    };
    ensure!(pid != 0, "container {name:?} is not running; start it first");
    // Without cgroup v2, the container's first process stands for it.
    Ok(cgroups_of(&id).pop().map_or(Subject::Process(pid), |path| Subject::Cgroup(path, description)))
}

/// Returns the outermost cgroups that belong to a container with this name, or with an ID that starts so.
fn cgroups_of(name: &str) -> Vec<PathBuf> {
    let Ok(root) = cgroup::folder(Path::new("/")) else { return Vec::new() };
    let matches = |path: &Path| {
        path.file_name().and_then(|folder| folder.to_str()).is_some_and(|folder| is_of(folder, name))
    };
    cgroup::tree(&root).filter(|path| matches(path) && !path.ancestors().skip(1).any(matches)).collect()
}

/// Returns whether a cgroup's folder is that of the container, such as `docker-ID.scope`, `ID` or `lxc.payload.NAME`.
fn is_of(folder: &str, name: &str) -> bool {
    let unit = folder.replace("\\x2d", "-");
    let named = [("lxc.payload.", ""), ("machine-", ".scope"), ("systemd-nspawn@", ".service")];
    let is_named = named
        .iter()
        .any(|(start, end)| unit.strip_prefix(start).and_then(|rest| rest.strip_suffix(end)) == Some(name));
    // The process that watches a container for Podman or CRI-O has a cgroup of its own, with the same ID.
    let id = unit.trim_end_matches(".scope").rsplit(['-', ':']).next().filter(|_| !unit.contains("conmon"));
    let is_id = |id: &str| id.len() == ID_DIGITS && id.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_named || (name.len() >= MIN_ID_DIGITS && id.is_some_and(|id| is_id(id) && id.starts_with(name)))
}

/// Asks an engine for a container's ID and the PID of its first process.
fn inspect(engine: &str, name: &str) -> Option<(String, u32)> {
    let mut command = Command::new(engine);
    command.args(["container", "inspect", "--format", "{{.Id}} {{.State.Pid}}", name]).stdin(Stdio::null());
    let output = command.output().ok().filter(|output| output.status.success())?;
    let (id, pid) = std::str::from_utf8(&output.stdout).ok()?.trim().split_once(' ')?;
    Some((id.to_owned(), pid.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use super::is_of;

    #[test]
    fn each_engines_cgroups_are_recognised() {
        let id = "4f1c".repeat(16);
        for form in [
            "ID",
            "docker-ID.scope",
            "libpod-ID.scope",
            "cri-containerd-ID.scope",
            "pod.slice:cri-containerd:ID",
        ] {
            let folder = form.replace("ID", &id);
            assert!(
                is_of(&folder, "4f1c4f")
                    && is_of(&folder, &id)
                    && !is_of(&folder, "4f")
                    && !is_of(&folder, "1c4f")
            );
        }
        assert!(!is_of(&format!("libpod-conmon-{id}.scope"), &id) && !is_of("4f1c.scope", "4f1c"));
        assert!(
            is_of("lxc.payload.web", "web")
                && is_of("machine-my\\x2dweb.scope", "my-web")
                && !is_of("web", "web")
        );
    }
}
