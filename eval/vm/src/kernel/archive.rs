//! Downloads packages from Debian's archive. apt runs with private state, so it needs no root and leaves the
//! machine's own package lists alone.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::tool;

/// The Debian suites to search. Backports has the recent images, and the release itself has the source of
/// 6.12.
const SUITES: [&str; 2] = ["trixie-backports", "trixie"];
const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

/// Debian's archive, with its package lists downloaded into a work folder.
pub struct Archive {
    work: PathBuf,
}

impl Archive {
    /// Downloads the lists of the suites that have kernels into `work`.
    pub fn open(work: &Path) -> Result<Self> {
        Self::open_suites(work, &SUITES)
    }

    /// Downloads the package lists of `suites` into `work`.
    pub fn open_suites(work: &Path, suites: &[&str]) -> Result<Self> {
        ensure!(Path::new(KEYRING).exists(), "{KEYRING} is missing; install debian-archive-keyring");
        let mirror = mirror()?;
        let source = |suite: &&str| format!("deb [arch=amd64 signed-by={KEYRING}] {mirror} {suite} main\n");
        let sources: String = suites.iter().map(source).collect();
        fs::write(work.join("sources.list"), sources)?;
        fs::create_dir_all(work.join("lists/partial"))?;
        let archive = Self { work: work.to_owned() };
        tool::run(archive.apt("apt-get").args(["update", "--error-on=any"]))?;
        Ok(archive)
    }

    /// Returns the names of the packages that start with `prefix`.
    pub fn packages(&self, prefix: &str) -> Result<Vec<String>> {
        Ok(tool::run(self.apt("apt-cache").args(["pkgnames", prefix]))?.lines().map(String::from).collect())
    }

    /// Downloads and unpacks `packages`, and returns the folder with their files.
    pub fn unpack(&self, packages: &[&str]) -> Result<PathBuf> {
        let (debs, files) = (self.work.join("debs"), self.work.join("files"));
        fs::create_dir(&debs)?;
        tool::run(self.apt("apt-get").arg("download").args(packages).current_dir(&debs))?;
        for deb in fs::read_dir(&debs)? {
            tool::run(Command::new("dpkg-deb").arg("-x").arg(deb?.path()).arg(&files))?;
        }
        Ok(files)
    }

    /// Downloads source package `name`, and returns the folder with its archives. Its lists replace the binary ones.
    pub fn download_source(self, name: &str) -> Result<PathBuf> {
        let (list, folder) = (self.work.join("sources.list"), self.work.join("source"));
        fs::write(&list, fs::read_to_string(&list)?.replace("deb [", "deb-src ["))?;
        fs::create_dir(&folder)?;
        tool::run(self.apt("apt-get").args(["update", "--error-on=any"]))?;
        tool::run(self.apt("apt-get").args(["source", "--download-only", name]).current_dir(&folder))?;
        Ok(folder)
    }

    fn apt(&self, program: &str) -> Command {
        let work = self.work.display();
        let mut command = Command::new(program);
        for option in [
            format!("Dir::Etc::SourceList={work}/sources.list"),
            format!("Dir::State::Lists={work}/lists"),
            format!("Dir::Cache={work}"),
            "Dir::Etc::SourceParts=-".to_owned(),
            "Dir::State::Status=/dev/null".to_owned(),
            "APT::Architecture=amd64".to_owned(),
            "Acquire::Languages=none".to_owned(),
        ] {
            command.args(["-o", &option]);
        }
        command
    }
}

/// Returns `$FUTEXD_MIRROR`, or else the Debian mirror in the machine's apt sources.
fn mirror() -> Result<String> {
    if let Ok(mirror) = std::env::var("FUTEXD_MIRROR") {
        return Ok(mirror);
    }
    let format = "$(RELEASE) $(REPO_URI)";
    let targets =
        tool::run(Command::new("apt-get").args(["indextargets", "--no-release-info", "--format", format]))?;
    pick_mirror(&targets)
        .map(String::from)
        .context("apt's sources name no Debian mirror; set FUTEXD_MIRROR to one")
}

fn pick_mirror(targets: &str) -> Option<&str> {
    const RELEASES: [&str; 7] = ["bookworm", "trixie", "forky", "sid", "stable", "oldstable", "testing"];
    targets
        .lines()
        .filter_map(|line| line.split_once(' '))
        .filter(|(release, _)| RELEASES.contains(release))
        .map(|(_, uri)| uri)
        // Other vendors name their suites after Debian's, and often keep them below a `debian` too.
        .min_by_key(|uri| (!uri.ends_with("/debian/"), uri.matches('/').count()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mirror_is_debians_own_and_not_a_vendors() {
        let targets = "bookworm https://vendor.example/linux/debian/\n\
                       bookworm-security http://mirror.example/debian-security/\n\
                       bookworm http://mirror.example/debian/\n";
        assert_eq!(pick_mirror(targets), Some("http://mirror.example/debian/"));
        assert_eq!(pick_mirror("noble http://mirror.example/ubuntu/\n"), None);
    }
}
