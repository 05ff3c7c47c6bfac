//! The sensor that reads the energy of the CPU packages from RAPL. The kernel lets only root read it, and a virtual machine
//! seldom has it. The figure is that of the whole machine, so other programs' changes of load blur a trial.

use std::fs::{self, File};
use std::path::Path;

use super::{Query, Reading, Sensor};
use crate::tuner::proc_file;

pub const POWERCAP: &str = "/sys/class/powercap";

/// One package's counter, in microjoules.
struct Counter {
    file: File,
    last: u64,
    /// The value at which the counter wraps.
    range: u64,
}

pub struct Energy(Vec<Counter>);

impl Energy {
    /// Opens the counters in a folder that is laid out like [`POWERCAP`], if there are any that this user may read.
    pub fn open(powercap: &Path) -> Option<Self> {
        let counter = |zone: fs::DirEntry| {
            // The other zones are parts of a package, or the same package through another interface.
            zone.file_name().to_str()?.strip_prefix("intel-rapl:")?.parse::<u32>().ok()?;
            fs::read_to_string(zone.path().join("name")).ok().filter(|name| name.starts_with("package"))?;
            let [file, range] =
                ["energy_uj", "max_energy_range_uj"].map(|name| File::open(zone.path().join(name)).ok());
            let file = file?;
            Some(Counter {
                last: proc_file::last_number(&file)?,
                range: proc_file::last_number(&range?)?,
                file,
            })
        };
        let counters: Vec<Counter> = fs::read_dir(powercap).ok()?.flatten().filter_map(counter).collect();
        (!counters.is_empty()).then_some(Self(counters))
    }

    /// The joules that have been used since the last call.
    fn take(&mut self) -> f64 {
        let growth = |counter: &mut Counter| {
            let now: u64 = proc_file::last_number(&counter.file).unwrap_or(counter.last);
            let before = std::mem::replace(&mut counter.last, now);
            now.checked_sub(before).unwrap_or_else(|| counter.range.saturating_sub(before) + now)
        };
        self.0.iter_mut().map(growth).sum::<u64>() as f64 / 1e6
    }
}

impl Sensor for Energy {
    fn read(&mut self, _: &Query<'_>, reading: &mut Reading) {
        reading.progress.joules = self.take();
    }

    fn describe(&self) -> Option<Result<&'static str, String>> {
        Some(Ok("package energy"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_packages_are_summed_and_a_counter_may_wrap() {
        let dir = tempfile::tempdir().unwrap();
        assert!(Energy::open(dir.path()).is_none());
        let zones = [
            ("intel-rapl:0", "package-0"),
            ("intel-rapl:0:0", "core"),
            ("intel-rapl:1", "psys"),
            ("intel-rapl:2", "package-1"),
        ];
        let set = |microjoules: &str| {
            for (zone, name) in zones {
                fs::create_dir_all(dir.path().join(zone)).unwrap();
                for (file, text) in
                    [("name", name), ("energy_uj", microjoules), ("max_energy_range_uj", "9000000")]
                {
                    fs::write(dir.path().join(zone).join(file), format!("{text}\n")).unwrap();
                }
            }
        };
        set("7000000");
        let mut energy = Energy::open(dir.path()).unwrap();
        assert_eq!(["8000000", "2000000"].map(|value| (set(value), energy.take()).1), [2.0, 6.0]);
    }
}
