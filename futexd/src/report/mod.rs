//! Formats a profile as text, JSON, folded stacks, pprof or an HTML page, and compares two.

pub mod comparison;
pub mod detail;
pub mod folded;
pub mod html;
pub mod pprof;
pub mod prediction;
pub mod text;

use anyhow::Result;
use futexd_probes::profile::{Lock, Pattern, Profile, Stack, percent};
use futexd_text::Nanos;
use serde::Serialize;

/// Returns the document that `report --json` and `top --json` print.
pub fn json(profile: &Profile) -> Result<String> {
    #[derive(Serialize)]
    struct Document<'a> {
        version: u32,
        #[serde(flatten)]
        profile: &'a Profile,
    }
    Ok(serde_json::to_string(&Document { version: crate::commands::JSON_VERSION, profile })?)
}

/// Returns a phrase that says what was traced, and for how long.
pub fn title(profile: &Profile) -> String {
    format!("{} of {}", Nanos(profile.duration_ns), profile.subject)
}

/// Returns a warning for each thing that is missing from the profile's figures.
pub fn warnings(profile: &Profile) -> Vec<String> {
    let counts = [
        (profile.dropped, "waits dropped"),
        (profile.dropped_samples, "stack samples dropped"),
        (profile.omitted, "small locks not listed"),
    ];
    let counted =
        counts.into_iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{count} {what}"));
    // A stripped library or runtime is no loss while the program's own frame has a name.
    let first = profile.locks.first().filter(|lock| lock.site.is_none());
    let stripped = first.and_then(|lock| {
        let caller = lock.waiter_stacks.first()?.caller()?;
        let module = caller.module.as_ref()?;
        if caller.is_nameless() {
            Some(format!("{module} has no symbols; install its debug package to get names"))
        } else {
            (lock.advice.is_some() && caller.file.is_none() && **module == *lock.process).then(|| {
                format!(
                    "{module} has no debug information; build it with -g to get its own functions and lines"
                )
            })
        }
    });
    stripped.into_iter().chain(profile.diagnostics.iter().map(ToString::to_string)).chain(counted).collect()
}

/// Returns a sentence for a profile in which no row is worth acting on.
pub fn no_finding(profile: &Profile) -> Option<&'static str> {
    if profile.locks.is_empty() {
        Some("No thread waited for a lock.")
    } else {
        profile
            .locks
            .iter()
            .all(|lock| lock.advice.is_none())
            .then_some("No finding: none of these costs the program enough to matter.")
    }
}

/// Returns each stack that has any time, with its row. They are the waiters', or with `holders` the holders'. `idle`
/// includes idle waits.
fn weighted_stacks(profile: &Profile, holders: bool, idle: bool) -> impl Iterator<Item = (&Lock, &Stack)> {
    let rows = profile.locks.iter().chain(profile.idle.iter().filter(move |_| idle));
    rows.flat_map(move |lock| {
        std::iter::repeat(lock).zip(if holders { &lock.holder_stacks } else { &lock.waiter_stacks })
    })
    .filter(|(_, stack)| stack.wait_ns > 0)
}

/// Returns the word for a row in the column `KIND`, which is its pattern where that says more than its primitive.
pub fn kind_or_pattern(lock: &Lock) -> String {
    if matches!(lock.pattern, Pattern::HandOff | Pattern::Spin) {
        lock.pattern.to_string()
    } else {
        lock.kind.to_string()
    }
}

/// Formats a row's gain as a share of the time covered.
pub fn gain_percent(lock: &Lock, duration_ns: u64) -> String {
    optional_percent((lock.pattern != Pattern::Idle).then(|| percent(lock.gain_ns, duration_ns)))
}

/// Formats a count in at most five characters, such as `250k`.
pub fn short_count(count: u64) -> String {
    match count {
        ..100_000 => count.to_string(),
        100_000..10_000_000 => format!("{}k", count / 1000),
        10_000_000..10_000_000_000 => format!("{}M", count / 1_000_000),
        _ => format!("{}G", count / 1_000_000_000),
    }
}

/// Formats a percentage, or a dash if there is none.
pub fn optional_percent(percent: Option<u64>) -> String {
    percent.map_or("-".to_owned(), |percent| format!("{percent}%"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_recording_is_refused_or_shown_as_text() {
        let round_trip = prediction::RoundTrip::new(None).unwrap();
        futexd_fuzz::text(include_bytes!("../../../ebpf-probes/samples/recording-v1.json"), 2000, |bytes| {
            let Ok(mut profile) = futexd_probes::recording::decode(bytes) else { return false };
            prediction::add(&mut profile, round_trip);
            pprof::file(&profile, false, true).unwrap();
            assert!(!comparison::Comparison::new(&profile, &profile).text().contains('\x1b'));
            let (page, folded) = (html::page(&profile), folded::lines(&profile, true, true).collect());
            assert!(!page.contains("<script"));
            assert!(
                ![page, folded, text::report(&profile, true), json(&profile).unwrap()]
                    .concat()
                    .contains('\x1b')
            );
            true
        });
    }
}
