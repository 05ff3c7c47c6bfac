//! The `futexd report` command, which shows a recording in one of several formats.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use futexd_probes::recording;

use crate::output::{OutputFile, print};
use crate::report::comparison::Comparison;
use crate::report::prediction::{self, RoundTrip};
use crate::report::{self, folded, html, pprof, text};

/// Show a recording from `futexd record`, or compare two
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The recording
    file: PathBuf,
    /// A later recording, to compare the first with
    #[arg(value_name = "AFTER", conflicts_with_all = ["stacks", "html", "idle", "topo"])]
    after: Option<PathBuf>,
    /// Print JSON
    #[arg(long, group = "format")]
    json: bool,
    /// Print folded stacks, weighted in nanoseconds, for flame graph tools
    #[arg(long, groups = ["format", "stacks"])]
    folded: bool,
    /// Write one offline page with flame graphs
    #[arg(long, value_name = "OUT", group = "format")]
    html: Option<PathBuf>,
    /// Write a profile for pprof
    #[arg(long, value_name = "OUT", groups = ["format", "stacks"])]
    pprof: Option<PathBuf>,
    /// With --folded or --pprof, the holders' stacks rather than the waiters'
    #[arg(long, requires = "stacks")]
    holders: bool,
    /// Show idle waiting too, in text, folded stacks and pprof
    #[arg(long)]
    idle: bool,
    /// Base predictions on the latencies in this file, from `futexd topo --measure --json`
    #[arg(long, value_name = "FILE")]
    topo: Option<PathBuf>,
}

pub fn main(args: &Args) -> Result<u8> {
    let mut profile = recording::open(&args.file)?;
    if let Some(path) = &args.after {
        let after = recording::open(path)?;
        let comparison = Comparison::new(&profile, &after);
        print(if args.json { comparison.json()? } else { comparison.text() })?;
        return Ok(0);
    }
    prediction::add(&mut profile, RoundTrip::new(args.topo.as_deref())?);
    let write = |flag: &str, path: &Path, contents: &[u8]| {
        ensure!(
            path.canonicalize().ok() != args.file.canonicalize().ok(),
            "the output would replace the recording; give {flag} another file"
        );
        OutputFile::prepare(path)?.write(contents)
    };
    if let Some(path) = &args.html {
        write("--html", path, html::page(&profile).as_bytes())?;
    } else if let Some(path) = &args.pprof {
        write("--pprof", path, &pprof::file(&profile, args.holders, args.idle)?)?;
    } else if args.json {
        print(report::json(&profile)?)?;
    } else if args.folded {
        for line in folded::lines(&profile, args.holders, args.idle) {
            if !print(line)? {
                break;
            }
        }
    } else {
        print(text::report(&profile, args.idle))?;
    }
    Ok(0)
}
