//! What a daemon leaves for the next: the processes that it has changed, and what `futexd set` has said.
//!
//! Each is a small file that is named after its process, in a folder beside the socket.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use super::process::Identity;
use crate::control::{Message, Policy, socket_path};

const MARK: &str = "changed-";
const CHOICE: &str = "set-";

/// What `futexd set` has said, and for which user.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Choice {
    pub policy: Policy,
    pub uid: u32,
}

/// Says that a process has been changed, until it is dropped.
#[derive(Debug)]
pub struct Mark(PathBuf);

impl Drop for Mark {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

#[derive(Debug, Clone)]
pub struct Store(PathBuf);

impl Store {
    pub fn open() -> Result<Self> {
        let dir: PathBuf = std::path::absolute(socket_path())?.with_added_extension("state");
        create(&dir).with_context(|| format!("cannot use {dir:?}; the daemon needs root, so use sudo"))?;
        Ok(Self(dir))
    }

    /// The file that a running daemon keeps locked.
    pub fn lock_file(&self) -> Result<File> {
        Ok(File::options().create(true).append(true).open(self.0.join("lock"))?)
    }

    fn path(&self, prefix: &str, id: Identity) -> PathBuf {
        self.0.join(format!("{prefix}{id}"))
    }

    fn list(&self, prefix: &str) -> Vec<Identity> {
        let entries = fs::read_dir(&self.0).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().to_str()?.strip_prefix(prefix)?.parse().ok()).collect()
    }

    /// Call this before the change.
    pub fn mark(&self, id: Identity) -> Result<Mark> {
        let path: PathBuf = self.path(MARK, id);
        File::create(&path).with_context(|| format!("cannot write {path:?}"))?;
        Ok(Mark(path))
    }

    /// The marks that a killed daemon has left.
    pub fn marks(&self) -> impl Iterator<Item = (Identity, Mark)> {
        self.list(MARK).into_iter().map(|id| (id, Mark(self.path(MARK, id))))
    }

    pub fn save(&self, id: Identity, choice: Choice) -> Result<()> {
        let mut draft = NamedTempFile::new_in(&self.0)?;
        draft.write_all(Message::line(choice)?.as_bytes())?;
        draft.persist(self.path(CHOICE, id))?;
        Ok(())
    }

    pub fn forget(&self, id: Identity) {
        let _ = fs::remove_file(self.path(CHOICE, id));
    }

    /// The choices whose processes still run. The others are removed.
    pub fn choices(&self) -> BTreeMap<Identity, Choice> {
        let (living, dead): (Vec<Identity>, _) =
            self.list(CHOICE).into_iter().partition(|id| id.open().is_some());
        dead.into_iter().for_each(|id| self.forget(id));
        let read = |id: Identity| serde_json::from_slice(&fs::read(self.path(CHOICE, id)).ok()?).ok();
        living.into_iter().filter_map(|id| Some((id, read(id)?))).collect()
    }
}

fn create(dir: &Path) -> Result<()> {
    if let Some(parent) = dir.parent().filter(|parent| !parent.exists()) {
        fs::create_dir_all(parent)?;
        // Every user must reach the socket, whatever the umask is.
        fs::set_permissions(parent, Permissions::from_mode(0o755))?;
    }
    DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
    let metadata: fs::Metadata = dir.symlink_metadata()?;
    ensure!(
        metadata.uid() == nix::unistd::geteuid().as_raw() && metadata.mode() & 0o077 == 0,
        "it is not this user's alone"
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::process::Process;

    #[test]
    fn a_released_choice_is_read_but_not_for_a_later_process_with_its_pid() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store(dir.path().to_owned());
        let me = Process::open(std::process::id()).unwrap().id;
        for id in [me, Identity { start: me.start - 1, ..me }] {
            fs::write(store.path(CHOICE, id), include_str!("../../tests/samples/choice-v1.json")).unwrap();
        }
        assert_eq!(store.choices(), [(me, Choice { policy: Policy::Rcl, uid: 1000 })].into());
        assert_eq!(store.list(CHOICE), [me]);
    }
}
