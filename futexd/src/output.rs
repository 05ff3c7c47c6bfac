//! Where futexd's words and files go.

use std::fmt::Display;
use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::NamedTempFile;

/// Writes a line to standard error, in one piece. A closed stream is no reason to stop.
pub fn say(message: impl Display) {
    let _ = io::stderr().write_all(format!("futexd: {message}\n").as_bytes());
}

/// Writes a line to standard output, and returns whether anyone is still reading.
pub fn print(line: impl Display) -> Result<bool> {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        result => result.map(|()| true).context("cannot write to standard output"),
    }
}

/// A file that is checked before the work starts and written when it ends. Until the new contents
/// are complete, an earlier file of that name stays as it was.
pub struct OutputFile {
    path: PathBuf,
    /// A device, a pipe or a standard stream, which cannot be replaced.
    stream: Option<File>,
}

impl OutputFile {
    /// Whether writing it again replaces what was written before.
    pub fn is_replaceable(&self) -> bool {
        self.stream.is_none()
    }

    pub fn prepare(path: &Path) -> Result<Self> {
        Self::open(path).with_context(|| {
            format!("cannot write {path:?}; choose a file in a folder that you can write to")
        })
    }

    fn open(path: &Path) -> io::Result<Self> {
        let names_descriptor: bool =
            ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc"].iter().any(|dir| path.starts_with(dir));
        if names_descriptor || fs::metadata(path).is_ok_and(|metadata| !metadata.is_file()) {
            return Ok(Self {
                path: path.to_owned(),
                stream: Some(File::options().append(true).open(path)?),
            });
        }
        // A symbolic link stays one, and its target is replaced.
        let this = Self { path: path.canonicalize().or_else(|_| std::path::absolute(path))?, stream: None };
        this.draft()?;
        Ok(this)
    }

    fn draft(&self) -> io::Result<NamedTempFile> {
        let permissions: Permissions =
            fs::metadata(&self.path).map_or(Permissions::from_mode(0o666), |old| old.permissions());
        tempfile::Builder::new()
            .permissions(permissions)
            .tempfile_in(self.path.parent().unwrap_or(&self.path))
    }

    pub fn write(&self, contents: &[u8]) -> Result<()> {
        let written: io::Result<()> = match self.stream.as_ref() {
            Some(mut stream) => stream.write_all(contents),
            None => self.draft().and_then(|mut draft| {
                draft.write_all(contents)?;
                draft.persist(&self.path).map(drop).map_err(io::Error::from)
            }),
        };
        written.with_context(|| format!("cannot write {:?}", self.path))
    }
}
