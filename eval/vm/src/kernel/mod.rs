//! Guest kernels, chosen by series and cached.
//!
//! A series comes as a ready image where Debian has one with sched_ext, and is otherwise built from
//! Debian's source package. Packages are unpacked, never installed.

mod archive;
mod series;
mod source;
mod tool;

use std::ffi::OsStr;
use std::fs::{self, File};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

pub use archive::Archive;
pub use series::Series;

/// The series that is booted when none is named.
pub const DEFAULT: &str = "6.18";
/// The name of 6.12 with the patch of `kernel-patch/linux`.
pub const PATCHED: &str = "patched";
/// The cache's folder for images.
const FOLDER: &str = "kernels";

/// Returns the image for `choice`, which is a series such as `6.18`, [`PATCHED`] or the path of an image.
/// Fetching a series for the first time is announced on standard error.
pub fn resolve(choice: &OsStr) -> Result<PathBuf> {
    if let Some(series) = choice.to_str().and_then(Series::parse) {
        return provide(series, false);
    }
    if choice.to_str().is_some_and(|name| name.trim().eq_ignore_ascii_case(PATCHED)) {
        return provide(Series::FIRST, true);
    }
    let path = Path::new(choice);
    ensure!(
        path.is_file(),
        "{path:?} is neither a kernel series nor a file; give a series such as {DEFAULT}, `{PATCHED}` or a bzImage"
    );
    Ok(path.to_owned())
}

/// Returns the image of `series`, if it has been fetched.
pub fn cached(series: Series) -> Option<PathBuf> {
    image_named(&series.to_string())
}

fn image_named(name: &str) -> Option<PathBuf> {
    Some(futexd_cache::location().ok()?.join(FOLDER).join(format!("vmlinuz-{name}")))
        .filter(|image| image.is_file())
}

/// Returns the configuration file that lies beside `image`, named as in `/boot`.
pub(crate) fn config_of(image: &Path) -> Option<PathBuf> {
    let suffix = image.file_name()?.to_str()?.strip_prefix("vmlinuz")?;
    image.with_file_name(format!("config{suffix}")).canonicalize().ok()
}

/// Returns the cached image of `series`, after fetching or building it if necessary.
fn provide(series: Series, is_patched: bool) -> Result<PathBuf> {
    ensure!(series >= Series::FIRST, "Linux {series} has no sched_ext; choose {} or later", Series::FIRST);
    // The image's name includes a hash of the patch, so that a changed patch gets a new image.
    let patch = BuildHasherDefault::<DefaultHasher>::default().hash_one(source::PATCH);
    let name = if is_patched { format!("{series}-{PATCHED}-{patch:016x}") } else { series.to_string() };
    if let Some(image) = image_named(&name) {
        return Ok(image);
    }
    let dir = futexd_cache::create(FOLDER)?;
    let image = dir.join(format!("vmlinuz-{name}"));
    let lock = File::create(dir.join(format!("lock-{series}"))).with_context(|| {
        format!("cannot write to {}; set FUTEXD_CACHE to a folder that you can write to", dir.display())
    })?;
    lock.lock()?;
    // Another futexd may have fetched it while this one waited for the lock.
    if !image.is_file() {
        // The name is fixed, so that what an interrupted fetch left behind is cleared by the next.
        let work = dir.join(format!("work-{series}"));
        let _ = fs::remove_dir_all(&work);
        fs::create_dir(&work)?;
        let fetched: Result<()> = fetch(series, is_patched, &work).and_then(|(new_image, config)| {
            config.map(|config| fs::rename(config, dir.join(format!("config-{name}")))).transpose()?;
            Ok(fs::rename(new_image, &image)?)
        });
        let _ = fs::remove_dir_all(&work);
        fetched.with_context(|| format!("cannot get Linux {series}"))?;
    }
    Ok(image)
}

/// Produces an image of `series` and its configuration, somewhere below `work`.
fn fetch(series: Series, is_patched: bool, work: &Path) -> Result<(PathBuf, Option<PathBuf>)> {
    let archive = Archive::open(work)?;
    let packages: Vec<String> = archive.packages("linux-")?;
    let source_package = format!("linux-source-{series}");
    if let Some(package) = series.newest_image(&packages).filter(|_| !is_patched) {
        let _ = writeln!(std::io::stderr(), "futexd: downloading {package}");
        // Where the image is in a `linux-binary` package, the configuration is in `linux-base`, which Debian
        // does not keep for as long.
        let base = package.replacen("linux-binary-", "linux-base-", 1);
        let dir = archive.unpack(&[package, if packages.contains(&base) { &base } else { package }])?;
        Ok((
            find(&dir, "vmlinuz").with_context(|| format!("{package} holds no kernel image"))?,
            find(&dir, "config"),
        ))
    } else if packages.contains(&source_package) {
        source::check_tools()?;
        let _ = writeln!(
            std::io::stderr(),
            "futexd: building Linux {series} from {source_package}, which takes minutes"
        );
        source::build(&archive.unpack(&[&source_package])?, &source_package, is_patched)
            .map(|(image, config)| (image, Some(config)))
    } else {
        let offered: Vec<String> = Series::offered(&packages).iter().map(Series::to_string).collect();
        bail!("Debian does not have it; choose one of {}, or give the path of an image", offered.join(", "))
    }
}

/// Finds a file in an unpacked package by the start of its name. Its place differs between series.
fn find(dir: &Path, prefix: &str) -> Option<PathBuf> {
    fs::read_dir(dir).ok()?.flatten().find_map(|entry| {
        let kind = entry.file_type().ok()?;
        if kind.is_dir() {
            return find(&entry.path(), prefix);
        }
        (kind.is_file() && entry.file_name().as_encoded_bytes().starts_with(prefix.as_bytes()))
            .then(|| entry.path())
    })
}
