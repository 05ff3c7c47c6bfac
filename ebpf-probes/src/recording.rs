//! Reads and writes recordings. A recording is one JSON document with a [`Profile`] in it. Its frames are
//! named already, so it opens on any machine.

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use futexd_text::Text;
use serde::{Deserialize, Serialize};

use crate::advice;
use crate::assemble::{Activity, Loss};
use crate::profile::{Lock, Pattern, Profile};

const FORMAT: &str = "futexd-recording";
const VERSION: u64 = 1;
/// The size of the largest file that is read. futexd's own recordings are a few megabytes at most.
const MAX_BYTES: u64 = 256 << 20;
/// The most JSON values that a file may have. A small value takes far more room in memory than in the file.
const MAX_VALUES: usize = 16_000_000;
/// This many bytes are read first, which is enough to reject most files that are not recordings.
const HEAD_BYTES: u64 = 256;
/// A field that every row has, except in a recording of the first release.
const GAIN_FIELD: &[u8] = b"\"gain_ns\"";

#[derive(Serialize, Deserialize)]
struct Document<P> {
    format: String,
    version: u64,
    profile: P,
}

/// Returns the contents of a recording of `profile`.
pub fn encode(profile: &Profile) -> Result<Vec<u8>> {
    let mut bytes = serde_json::to_vec(&Document { format: FORMAT.to_owned(), version: VERSION, profile })?;
    bytes.push(b'\n');
    Ok(bytes)
}

/// Opens a recording.
pub fn open(path: &Path) -> Result<Profile> {
    let file = File::open(path)
        .with_context(|| format!("cannot open {path:?}; give a file from `futexd record`"))?;
    decode(file).with_context(|| format!("cannot read {path:?}"))
}

/// Reads a recording from a stream.
pub fn decode(mut file: impl Read) -> Result<Profile> {
    let mut bytes: Vec<u8> = Vec::new();
    file.by_ref().take(HEAD_BYTES).read_to_end(&mut bytes)?;
    ensure!(!bytes.is_empty(), "it is empty; record it again");
    let not_a_recording = "it is not a futexd recording; give a file from `futexd record`";
    ensure!(
        String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').trim_start().starts_with('{'),
        "{not_a_recording}"
    );
    file.take(MAX_BYTES).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_BYTES,
        "it is larger than {} MiB, which no recording is",
        MAX_BYTES >> 20
    );
    ensure!(bytes.windows(FORMAT.len()).any(|window| window == FORMAT.as_bytes()), "{not_a_recording}");
    ensure!(
        bytes.iter().filter(|byte| **byte == b',').count() <= MAX_VALUES,
        "it has over {MAX_VALUES} values, which no recording has"
    );
    // An editor may have added a byte-order mark.
    let json = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes);

    let version = parse::<serde::de::IgnoredAny>(json)?.version;
    ensure!(
        version == VERSION,
        "it has format version {version}, and this futexd reads {VERSION}; upgrade futexd"
    );
    let mut profile: Profile = parse(json)?.profile;
    if !json.windows(GAIN_FIELD.len()).any(|window| window == GAIN_FIELD) {
        add_gains(&mut profile);
    }
    advice::advise(&mut profile);
    Ok(profile)
}

/// Fills in the fields that the first release did not record, as far as its wait times allow.
fn add_gains(profile: &mut Profile) {
    let loss = |lock: &Lock| Loss { asleep_ns: lock.wait_ns, ..Loss::default() };
    let mut lost: HashMap<u32, Loss> = HashMap::new();
    profile.locks.iter().for_each(|lock| *lost.entry(lock.pid).or_default() += loss(lock));
    for lock in &mut profile.locks {
        let activity =
            Activity { duration_ns: profile.duration_ns, cpus: u64::MAX, cpu_ns: 0, lost: lost[&lock.pid] };
        (lock.gain_ns, lock.site) = (activity.gain_ns(loss(lock)), lock.find_site());
    }
    for lock in &mut profile.idle {
        (lock.pattern, lock.site) = (Pattern::Idle, lock.find_site());
    }
}

fn parse<'a, P: Deserialize<'a>>(json: &'a [u8]) -> Result<Document<P>> {
    match serde_json::from_slice(json) {
        Ok(document) => Ok(document),
        Err(error) if error.is_eof() => bail!("it is truncated after {} bytes; copy it again", json.len()),
        // The parser's message may quote the file, so its control characters are escaped.
        Err(error) => bail!("it is damaged: {}; copy it again", Text::from(error.to_string())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &[u8] = include_bytes!("../samples/recording-v1.json");

    fn error(bytes: &[u8]) -> String {
        decode(bytes).unwrap_err().to_string()
    }

    #[test]
    fn the_released_sample_opens_whole() {
        let profile = decode(SAMPLE).unwrap();
        assert_eq!(&*profile.locks[0].name, "ledger_lock");
        assert_eq!(&*profile.locks[0].top_holder().unwrap().0.function, "slow_holder");
        assert_eq!(decode(encode(&profile).unwrap().as_slice()).unwrap(), profile);
    }

    #[test]
    fn the_released_sample_gets_gains_and_sites() {
        let profile = decode(SAMPLE).unwrap();
        let (lock, idle) = (&profile.locks[0], &profile.idle[0]);
        assert_eq!((lock.pattern, idle.pattern, idle.gain_ns), (Pattern::Lock, Pattern::Idle, 0));
        assert!(
            lock.gain_ns > 0 && lock.advice.is_some() && &*lock.site.as_ref().unwrap().function == "victim"
        );
    }

    #[test]
    fn the_sample_with_a_hand_off_opens_whole() {
        let sample = include_bytes!("../samples/recording-v1-hand-off.json");
        let profile = decode(&sample[..]).unwrap();
        let lock = &profile.locks[0];
        assert!(lock.pattern == Pattern::HandOff && lock.wake_up_ns > 0 && !lock.wakers.is_empty());
        assert!(lock.advice.as_ref().unwrap().text.ends_with("`futexd run -- python3 app.py queue 20000`"));
        assert_eq!(decode(encode(&profile).unwrap().as_slice()).unwrap(), profile);
    }

    #[test]
    fn every_cut_is_reported_as_one() {
        for length in (40..SAMPLE.len() - 1).step_by(97) {
            assert!(error(&SAMPLE[..length]).contains("truncated"), "{length}");
        }
    }

    #[test]
    fn a_flood_of_small_values_and_deep_nesting_are_refused() {
        let start = r#"{"format":"futexd-recording","version":1,"profile":{"diagnostics":["#;
        assert!(
            error(format!("{start}{}\"\"]}}}}", r#""","#.repeat(MAX_VALUES)).as_bytes()).contains("values")
        );
        assert!(
            error(format!("{start}{}{}}}}}", "[".repeat(99_999), "]".repeat(100_000)).as_bytes())
                .contains("damaged")
        );
    }

    #[test]
    fn foreign_files_are_told_apart() {
        assert!(error(b"").contains("empty"));
        assert!(error(br#"{"version":1}"#).contains("not a futexd recording"));
        assert!(error(b"PERFILE2\x68\0\0").contains("not a futexd recording"));
        assert!(
            error(br#"{"format":"futexd-recording","version":2,"profile":[]}"#).contains("upgrade futexd")
        );
        assert!(error(br#"{"format":"futexd-recording","version":1,"profile":7}"#).contains("damaged"));
        assert!(decode(std::io::repeat(0)).unwrap_err().to_string().contains("not a futexd recording"));
    }
}
