//! Compares two recordings, row by row.
//!
//! PIDs and addresses differ from run to run, and an edit moves lines. So rows are matched by their process's name, their
//! own name and the function of their site. The recordings may differ in length, so they are compared as rates.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use anyhow::Result;
use futexd_probes::profile::{Lock, Pattern, Profile, percent};
use futexd_text::{Nanos, Text};
use serde::Serialize;

use super::{short_count, title};

const TABLE_ROWS: usize = 20;

/// The figures of the matching rows in one recording.
#[derive(Debug, Clone, Copy, Default, Serialize)]
struct Figures {
    gain_ns: u64,
    wait_ns: u64,
    waits: u64,
}

/// The rows that match. A recording that has none has zeros.
#[derive(Debug, Serialize)]
struct Row<'a> {
    process: &'a Text,
    name: &'a Text,
    /// The function of the row's site.
    site: Option<&'a Text>,
    pattern: Pattern,
    before: Figures,
    after: Figures,
}

#[derive(Serialize)]
struct Recording<'a> {
    subject: &'a Text,
    duration_ns: u64,
}

/// The differences between two recordings, with the largest change in the share of gain first.
pub struct Comparison<'a> {
    profiles: [&'a Profile; 2],
    rows: Vec<Row<'a>>,
}

impl<'a> Comparison<'a> {
    pub fn new(before: &'a Profile, after: &'a Profile) -> Self {
        let site = |lock: &'a Lock| lock.site.as_ref().map(|frame| &frame.function);
        let mut rows: BTreeMap<(&Text, &Text, Option<&Text>), Row<'a>> = BTreeMap::new();
        for (lock, is_after) in
            before.locks.iter().map(|lock| (lock, false)).chain(after.locks.iter().map(|lock| (lock, true)))
        {
            // A static lock has a name of its own, whichever function has used it most.
            let has_own_name = lock.address.is_some()
                && lock
                    .waiter_stacks
                    .iter()
                    .flat_map(|stack| &stack.frames)
                    .all(|frame| frame.function != lock.name);
            let key = (&lock.process, &lock.name, site(lock).filter(|_| !has_own_name));
            let (before, after) = Default::default();
            let row = rows.entry(key).or_insert(Row {
                process: key.0,
                name: key.1,
                site: site(lock),
                pattern: lock.pattern,
                before,
                after,
            });
            let Figures { gain_ns, wait_ns, waits } = if is_after { &mut row.after } else { &mut row.before };
            for (sum, value) in [(gain_ns, lock.gain_ns), (wait_ns, lock.wait_ns), (waits, lock.waits)] {
                *sum = sum.saturating_add(value);
            }
        }
        let mut this = Self { profiles: [before, after], rows: rows.into_values().collect() };
        let share =
            |figures: Figures, profile: &Profile| figures.gain_ns as f64 / profile.duration_ns.max(1) as f64;
        this.rows.sort_by_key(|row| {
            Reverse(((share(row.after, after) - share(row.before, before)).abs() * 1e9) as u64)
        });
        this
    }

    /// Returns the document that `report --json` prints for two recordings.
    pub fn json(&self) -> Result<String> {
        #[derive(Serialize)]
        struct Document<'a> {
            version: u32,
            before: Recording<'a>,
            after: Recording<'a>,
            locks: &'a [Row<'a>],
        }
        let [before, after] = self
            .profiles
            .map(|profile| Recording { subject: &profile.subject, duration_ns: profile.duration_ns });
        Ok(serde_json::to_string(&Document {
            version: crate::commands::JSON_VERSION,
            before,
            after,
            locks: &self.rows,
        })?)
    }

    pub fn text(&self) -> String {
        let [before, after] = self.profiles;
        let mut lines = vec![format!("Before: {}", title(before)), format!("After:  {}", title(after))];
        if self.rows.is_empty() {
            return lines.join("\n") + "\nNo thread waited for a lock in either.";
        }
        let line = |[gain, wait, waits]: [[String; 2]; 3], pattern: &str, name: &str| {
            let pair =
                |[before, after]: [String; 2], width: usize| format!("{before:>width$} {after:>width$}");
            format!("{}  {}  {}  {pattern:<8} {name}", pair(gain, 6), pair(wait, 6), pair(waits, 6))
        };
        lines.push(format!("{:^13}  {:^13}  {:^13}", "GAIN", "WAIT/S", "WAITS/S").trim_end().to_owned());
        lines.push(line(std::array::from_fn(|_| ["before", "after"].map(String::from)), "PATTERN", "LOCK"));
        for row in self.rows.iter().take(TABLE_ROWS) {
            let both = |show: &dyn Fn(Figures, u64) -> String| {
                [show(row.before, before.duration_ns), show(row.after, after.duration_ns)]
            };
            let per_second =
                |value: u64, duration_ns: u64| (value as f64 * 1e9 / duration_ns.max(1) as f64) as u64;
            let cells = [
                both(&|figures, duration_ns| format!("{}%", percent(figures.gain_ns, duration_ns))),
                both(&|figures, duration_ns| Nanos(per_second(figures.wait_ns, duration_ns)).to_string()),
                both(&|figures, duration_ns| short_count(per_second(figures.waits, duration_ns))),
            ];
            let site = row
                .site
                .filter(|site| *site != row.name)
                .map(|site| format!(" in {site}"))
                .unwrap_or_default();
            lines.push(line(
                cells,
                &row.pattern.to_string(),
                &format!("{}{site} ({})", row.name, row.process),
            ));
        }
        lines.extend(super::text::more_rows(self.rows.len(), TABLE_ROWS));
        lines.join("\n")
    }
}
