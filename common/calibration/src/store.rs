//! Keeps the calibration in futexd's cache folder.

use std::fs;
use std::io::{BufRead, BufReader, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::{Calibration, VERSION};

const FILE_NAME: &str = "calibration.json";

/// The CPU model and the online CPUs, which tell whether a shared home folder's result is from this machine.
pub fn machine() -> String {
    let lines = fs::File::open("/proc/cpuinfo").into_iter().flat_map(|file| BufReader::new(file).lines());
    let model = |line: String| Some(line.strip_prefix("model name")?.split_once(':')?.1.trim().to_owned());
    let model = lines.map_while(Result::ok).find_map(model).unwrap_or_default();
    format!(
        "{model}, CPUs {}",
        fs::read_to_string("/sys/devices/system/cpu/online").unwrap_or_default().trim()
    )
}

impl Calibration {
    /// Saves the result in place of any earlier one, and returns the file's path.
    pub fn save(&self) -> Result<PathBuf> {
        let path = futexd_cache::create("")?.join(FILE_NAME);
        // Another futexd may be reading the file, so it is replaced in one step.
        let partial = path.with_extension(std::process::id().to_string());
        (fs::write(&partial, serde_json::to_string(self)? + "\n").and_then(|()| fs::rename(&partial, &path)))
            .with_context(|| {
                format!("cannot write {path:?}; set FUTEXD_CACHE to a folder that you can write to")
            })?;
        Ok(path)
    }

    /// The saved result, if there is one for this machine.
    pub fn load() -> Result<Option<Self>> {
        Ok(Self::read(&futexd_cache::location()?.join(FILE_NAME))?.filter(|saved| saved.machine == machine()))
    }

    fn read(path: &Path) -> Result<Option<Self>> {
        let context = || format!("cannot read {path:?}; run `futexd topo --calibrate` to replace it");
        let saved: Self = match fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            bytes => serde_json::from_slice(&bytes.with_context(context)?).with_context(context)?,
        };
        ensure!(
            saved.version == VERSION,
            "{path:?} is from a later futexd; run `futexd topo --calibrate` to replace it"
        );
        Ok(Some(saved))
    }
}

#[cfg(test)]
mod tests {
    use futexd_topology::Level;

    use super::*;
    use crate::Latencies;

    #[test]
    fn the_first_version_is_read_and_gives_the_latencies_of_its_own_distances() {
        let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join("samples/calibration-v1.json");
        let saved = Calibration::read(&sample).unwrap().unwrap();
        let (llc, latencies) =
            (saved.at(Level::Llc).unwrap(), Latencies::from_calibration(&saved, Level::Llc).unwrap());
        let ratio = llc.futex.wake_latency_ns as f64 / llc.round_trip_ns as f64;
        assert!((latencies.wake as f64 / latencies.round_trip as f64 / ratio - 1.0).abs() < 0.05);
        assert_eq!(
            [Level::Cpu, Level::Node].map(|level| Latencies::from_calibration(&saved, level)),
            [None, None]
        );
    }

    #[test]
    fn a_damaged_file_is_an_error_and_a_missing_one_is_not() {
        let file = tempfile::NamedTempFile::new().unwrap();
        assert!(Calibration::read(file.path()).unwrap_err().to_string().contains("topo --calibrate"));
        assert!(Calibration::read(&file.path().with_extension("missing")).unwrap().is_none());
    }
}
