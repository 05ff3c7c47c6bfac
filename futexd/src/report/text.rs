//! Formats a profile as plain text, for `report` and `top --batch`.

use std::io::{IsTerminal, stdout};

use futexd_probes::profile::{Lock, Profile};
use futexd_text::Nanos;

use super::detail::{self, Section};
use super::{gain_percent, kind_or_pattern, no_finding, optional_percent, short_count, title, warnings};

const TABLE_ROWS: usize = 20;
const DETAILED_LOCKS: usize = 5;
/// The number of stacks that are shown for a lock's holders, and for its waiters.
const STACKS: usize = 3;

/// A terminal that is narrower than this shows only the columns that are marked as always there.
const WIDE_TERMINAL: usize = 130;

/// The columns that the text table and the HTML page share, but for the last, which is the lock's name. Each has its
/// width, which is negative if it is aligned to the left, and whether it is always there.
pub const COLUMNS: [(&str, isize, bool); 11] = [
    ("GAIN", 4, true),
    ("WAIT", 6, true),
    ("WAITS", 5, true),
    ("P50", 6, false),
    ("P99", 6, false),
    ("MAX", 6, false),
    ("NOW", 4, false),
    ("XCPU", 4, false),
    ("KIND", -9, true),
    ("PID", 7, true),
    ("PROCESS", -15, false),
];
pub const NAME_COLUMN: &str = "LOCK";

/// Returns the lock's text for each of the [`COLUMNS`].
pub fn cells(lock: &Lock, duration_ns: u64) -> [String; 11] {
    let time = |ns: u64| Nanos(ns).to_string();
    [
        gain_percent(lock, duration_ns),
        time(lock.wait_ns),
        short_count(lock.waits),
        time(lock.p50_ns),
        time(lock.p99_ns),
        time(lock.max_ns),
        short_count(lock.waiters_now),
        optional_percent(lock.percent_of_wakes(lock.cross_cpu)),
        kind_or_pattern(lock),
        lock.pid.to_string(),
        lock.process.to_string(),
    ]
}

/// Returns the line that ends a table which shows only `shown` of its `count` rows.
pub fn more_rows(count: usize, shown: usize) -> Option<String> {
    (count > shown).then(|| format!("and {} more, which --json lists", count - shown))
}

/// The lines of a text for standard output.
struct Page<'a> {
    profile: &'a Profile,
    /// The width of the terminal. A file or a pipe has no limit.
    width: usize,
    lines: Vec<String>,
}

impl<'a> Page<'a> {
    /// Starts a page with the heading and the table of the rows with the most gain. `idle` adds the idle waits.
    fn with_table(profile: &'a Profile, idle: bool) -> Self {
        let terminal = stdout().is_terminal().then(|| console::Term::stdout().size_checked()).flatten();
        let width = terminal.map_or(usize::MAX, |(_, columns)| columns.into());
        let mut page = Self { profile, width, lines: vec![format!("Lock contention in {}", title(profile))] };
        warnings(profile).iter().for_each(|warning| page.add_prose("", &format!("warning: {warning}")));
        if !profile.locks.is_empty() {
            page.add_rows(&profile.locks);
        }
        page.lines.extend(no_finding(profile).map(String::from));
        if idle && !profile.idle.is_empty() {
            page.lines.push("\nIdle waiting".to_owned());
            page.add_rows(&profile.idle);
        } else if !profile.idle.is_empty() {
            page.lines.push(format!("Idle waits hidden: {} (--idle shows them)", profile.idle.len()));
        }
        page
    }

    /// Returns the start of a line of the table, up to the lock's name.
    fn row_start(&self, cells: [impl std::fmt::Display; 11]) -> String {
        let shown = COLUMNS
            .iter()
            .zip(cells)
            .filter(|((.., is_always), _)| *is_always || self.width >= WIDE_TERMINAL);
        let pad = |((_, width, _), cell): (&(&str, isize, bool), _)| match width.unsigned_abs() {
            columns if *width < 0 => format!("{cell:<columns$} "),
            columns => format!("{cell:>columns$} "),
        };
        shown.map(pad).collect()
    }

    fn add_rows(&mut self, locks: &[Lock]) {
        self.lines.push(self.row_start(COLUMNS.map(|(title, ..)| title)) + NAME_COLUMN);
        for lock in locks.iter().take(TABLE_ROWS) {
            let start = self.row_start(cells(lock, self.profile.duration_ns));
            let name = detail::name_and_site(lock, self.width.saturating_sub(start.len()));
            self.lines.push(start + &name);
        }
        self.lines.extend(more_rows(locks.len(), TABLE_ROWS));
    }

    /// Adds a text that is wrapped between its words.
    fn add_prose(&mut self, indent: &str, text: &str) {
        let options = textwrap::Options::new(self.width).initial_indent(indent).subsequent_indent(indent);
        let options = options.break_words(false).word_splitter(textwrap::WordSplitter::NoHyphenation);
        self.lines.extend(textwrap::wrap(text, options).into_iter().map(String::from));
    }

    fn add_advice(&mut self, lock: &Lock) {
        let Some(Section { title, lines }) = detail::advice(lock) else { return };
        self.lines.push(format!("  {title}:"));
        for line in lines {
            // A command is indented. It stays on one line, so that it can be copied.
            if line.starts_with(' ') {
                self.lines.push(format!("    {line}"))
            } else {
                self.add_prose("    ", &line)
            }
        }
    }

    fn add_details(&mut self, lock: &Lock) {
        self.lines.push(format!("\n{}", detail::heading(lock)));
        detail::counts(lock).iter().for_each(|fact| self.add_prose("  ", fact));
        self.add_advice(lock);
        let wakers = detail::wakers(lock, if lock.kind.is_idle() { STACKS } else { 0 });
        for Section { title, lines } in
            wakers.into_iter().chain(detail::stacks(lock, STACKS, detail::frame_by_frame))
        {
            self.lines.push(format!("  {title}:"));
            self.lines.extend(lines.iter().map(|text| format!("    {text}")));
        }
    }
}

/// Returns the table, followed by the advice for the first row.
pub fn summary(profile: &Profile, idle: bool) -> String {
    let mut page = Page::with_table(profile, idle);
    profile.locks.first().inspect(|lock| page.add_advice(lock));
    page.lines.join("\n")
}

/// Returns the table, followed by the details of the first rows.
pub fn report(profile: &Profile, idle: bool) -> String {
    let mut page = Page::with_table(profile, idle);
    if !profile.complete {
        page.lines.push("The recorder was killed; this is what it had saved.".to_owned());
    }
    if &*profile.hook == "scheduler" {
        page.add_prose(
            "",
            "Waits were seen at context switches, so retries are missing; --hook tracepoint counts them.",
        );
    }
    let is_shown = |(rank, lock): &(usize, &Lock)| {
        *rank < DETAILED_LOCKS || (*rank < TABLE_ROWS && lock.advice.is_some())
    };
    let locks = profile.locks.iter().enumerate().filter(is_shown).map(|(_, lock)| lock);
    locks
        .chain(profile.idle.iter().take(if idle { DETAILED_LOCKS } else { 0 }))
        .for_each(|lock| page.add_details(lock));
    page.lines.join("\n")
}
