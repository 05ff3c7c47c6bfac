//! Describes one lock in lines of text, which the screen, the text report and the HTML page share.

use futexd_probes::profile::{Frame, Lock, Pattern, Stack, percent};
use futexd_text::Nanos;
use textwrap::core::display_width;

use super::optional_percent;

/// The title of the waiters' stacks.
pub const WAITERS_TITLE: &str = "Waiters";

/// The width of a histogram's longest bar, in characters.
const BAR_WIDTH: u64 = 30;
/// The most threads that are listed, and the most pairs of a waker and a wakee.
const MAX_THREADS: usize = 8;
/// A name is cut to no fewer characters than this to make room for another.
const MIN_NAME_WIDTH: usize = 8;
const MAX_IDENTIFIER_WIDTH: usize = 24;

/// A heading and its lines.
pub struct Section {
    pub title: &'static str,
    pub lines: Vec<String>,
}

fn section(title: &'static str, lines: Vec<String>) -> Option<Section> {
    (!lines.is_empty()).then_some(Section { title, lines })
}

/// Returns the title of the stacks that wake the lock's waiters.
pub fn holders_title(lock: &Lock) -> &'static str {
    if lock.kind.is_idle() {
        "Wakers, by the wait that they ended"
    } else {
        "Holders, by the wait that they caused"
    }
}

/// Cuts `text` to `width` columns. The end of a function's name says most, so the start goes.
fn shortened(text: &str, width: usize) -> String {
    if display_width(text) <= width {
        return text.to_owned();
    }
    let fits = text.char_indices().map(|(index, _)| &text[index..]).find(|end| display_width(end) < width);
    format!("…{}", fits.unwrap_or_default())
}

/// Joins `first` and `last` within `width` columns. `first` is cut, or left out, so that `last` stays whole.
fn keeping_last(first: &str, separator: &str, last: &str, width: usize) -> String {
    let room = width.saturating_sub(display_width(last) + display_width(separator));
    if display_width(first) <= room {
        format!("{first}{separator}{last}")
    } else if room >= MIN_NAME_WIDTH {
        let ends = first.char_indices().rev().map(|(index, _)| &first[..index]);
        format!(
            "{}…{separator}{last}",
            ends.into_iter().find(|start| display_width(start) < room).unwrap_or_default()
        )
    } else {
        shortened(last, width)
    }
}

/// Returns whether a name is short and plain, as a variable's is. It then says more than the site, and is never cut.
fn is_identifier(name: &str) -> bool {
    name.len() <= MAX_IDENTIFIER_WIDTH && !name.contains([' ', '(', ':'])
}

/// Returns a function's name without the list of parameters that C++ has at its end.
fn without_parameters(function: &str) -> &str {
    let name = function.trim_end_matches(" const");
    let mut depth: i32 = 0;
    let list = name.rfind(|c: char| {
        depth += i32::from(c == ')') - i32::from(c == '(');
        depth == 0
    });
    list.filter(|start| name.ends_with(')') && !name[..*start].ends_with(' ') && *start > 0)
        .map_or(function, |start| &name[..start])
}

/// Formats a frame for a line that has little room.
fn brief(frame: &Frame) -> String {
    Frame { function: without_parameters(&frame.function).into(), ..frame.clone() }.to_string()
}

/// Returns the lock's name with its place in the program's own source, in at most `width` columns.
pub fn name_and_site(lock: &Lock, width: usize) -> String {
    let name = without_parameters(&lock.name);
    match &lock.site {
        Some(site) if site.function == lock.name => shortened(&brief(site), width),
        Some(site) if is_identifier(name) => {
            let forms = [
                format!("{name} in {}", brief(site)),
                format!("{name} in {}", without_parameters(&site.function)),
            ];
            forms.into_iter().find(|form| display_width(form) <= width).unwrap_or_else(|| name.to_owned())
        }
        Some(site) => keeping_last(name, " in ", &brief(site), width),
        None => shortened(name, width),
    }
}

/// Returns a line with the lock's name, kind, address and process.
pub fn heading(lock: &Lock) -> String {
    let address = lock.address.as_ref().map(|address| format!(" at {address}")).unwrap_or_default();
    let others =
        if lock.pids.len() > 1 { format!(" and {} more", lock.pids.len() - 1) } else { String::new() };
    format!("{}: {}{address} in {} ({}){others}", lock.name, lock.kind, lock.process, lock.pid)
}

/// Returns the lines that give the lock's counts and times.
pub fn counts(lock: &Lock) -> Vec<String> {
    let estimated = if lock.address.is_none() { "about " } else { "" };
    let mut lines: Vec<String> = Vec::new();
    if lock.spin_ns == 0 || lock.asleep_ns() > 0 {
        lines.push(format!(
            "{estimated}{} waits, {} in all; p50 {}, p99 {}, max {}; {} waiting now",
            lock.waits,
            Nanos(lock.asleep_ns()),
            Nanos(lock.p50_ns),
            Nanos(lock.p99_ns),
            Nanos(lock.max_ns),
            lock.waiters_now
        ));
    }
    if lock.pattern == Pattern::HandOff {
        let mean = Nanos(lock.wake_up_ns / lock.delaying_wakes.max(1));
        lines.push(format!(
            "work waited for {} wake-ups: {mean} each, {} in all",
            lock.delaying_wakes,
            Nanos(lock.wake_up_ns)
        ));
    }
    if [lock.spin_ns, lock.call_ns] != [0; 2] {
        lines.push(format!(
            "CPU time (sampled): {} spinning, {} in futex calls",
            Nanos(lock.spin_ns),
            Nanos(lock.call_ns)
        ));
    }
    if let Some(cpu) = lock.hot_cpu {
        let share = |count: u64| optional_percent(lock.percent_of_wakes(count));
        lines.push(format!(
            "{} wakes: {} cross a CPU, {} a cache domain; lock-hot CPU {cpu}",
            lock.wakes,
            share(lock.cross_cpu),
            share(lock.cross_llc)
        ));
    }
    if [lock.retries, lock.timeouts, lock.interrupts] != [0; 3] {
        lines.push(format!(
            "apart: {} retries; {} time-outs and {} interrupted, {} in all",
            lock.retries,
            lock.timeouts,
            lock.interrupts,
            Nanos(lock.cut_short_ns)
        ));
    }
    lines
}

/// Splits a text of advice so that the command at its end has a line of its own, from which it can be copied.
pub fn advice_lines(text: &str) -> Vec<String> {
    match text.split_once(" `futexd ").and_then(|(prose, rest)| Some((prose, rest.strip_suffix('`')?))) {
        Some((prose, arguments)) => vec![prose.to_owned(), format!("  futexd {arguments}")],
        None => vec![text.to_owned()],
    }
}

/// Returns the lock's advice, with its evidence and any prediction.
pub fn advice(lock: &Lock) -> Option<Section> {
    section(
        "Advice",
        lock.advice
            .iter()
            .flat_map(|advice| {
                let prediction = advice
                    .prediction
                    .iter()
                    .map(|prediction| format!("Predicted, not measured: {prediction}."));
                advice_lines(&advice.text)
                    .into_iter()
                    .chain([format!("Because {}.", advice.evidence)])
                    .chain(prediction)
            })
            .collect(),
    )
}

/// Returns the histogram of the lock's wait times, as bars.
pub fn histogram(lock: &Lock) -> Option<Section> {
    let most = lock.histogram.iter().map(|bucket| bucket.count).max().unwrap_or(0);
    let bar = |count: u64| "█".repeat((percent(count, most) * BAR_WIDTH).div_ceil(100) as usize);
    let lines = lock.histogram.iter().map(|bucket| {
        format!(
            "{:>6} to {:<6} {:>9} {}",
            Nanos(bucket.from_ns),
            Nanos(bucket.to_ns),
            bucket.count,
            bar(bucket.count)
        )
    });
    section("Wait times", lines.collect())
}

/// Returns the threads that waited longest or kept others waiting longest.
pub fn threads(lock: &Lock) -> Option<Section> {
    let lines = lock.threads.iter().take(MAX_THREADS).map(|thread| {
        format!(
            "{:>8} {:<16} waited {:>6}, kept others waiting {:>6}",
            thread.tid,
            thread.name,
            Nanos(thread.wait_ns),
            Nanos(thread.caused_ns)
        )
    });
    section("Threads (sampled)", lines.collect())
}

/// Returns up to `count` pairs of a thread and the thread that it wakes.
pub fn wakers(lock: &Lock, count: usize) -> Option<Section> {
    let lines = lock.wakers.iter().take(count.min(MAX_THREADS)).map(|waker| {
        let share = percent(waker.wait_ns, lock.asleep_ns());
        format!("{share:>3}% {} ({}) wakes {} ({})", waker.name, waker.tid, waker.wakee_name, waker.wakee_tid)
    });
    section("Who wakes whom (sampled)", lines.collect())
}

/// The number of columns that a stack's share takes at the start of its lines.
pub const SHARE_WIDTH: usize = 5;

/// Returns the `count` heaviest stacks of the holders and of the waiters, each laid out by `layout`.
pub fn stacks(
    lock: &Lock,
    count: usize,
    layout: impl Fn(&Stack) -> Vec<String>,
) -> impl Iterator<Item = Section> {
    let lists = [
        (holders_title(lock), &lock.holder_stacks, lock.asleep_ns()),
        (WAITERS_TITLE, &lock.waiter_stacks, lock.wait_ns),
    ];
    lists.into_iter().filter_map(move |(title, stacks, total_ns)| {
        let mut shown: Vec<&Stack> = stacks
            .iter()
            .enumerate()
            .take(count)
            .filter(|(rank, stack)| *rank == 0 || percent(stack.wait_ns, total_ns) > 0)
            .map(|(_, stack)| stack)
            .collect();
        // Most of an event loop's stacks have none of the program's own frames, so one that has takes the last place.
        let has_site = |stack: &&Stack| lock.site.is_some() && stack.own_frame() == lock.site.as_ref();
        if !shown.iter().any(has_site)
            && let Some(with_site) = stacks.iter().find(has_site)
        {
            shown.truncate(count.saturating_sub(1));
            shown.push(with_site);
        }
        let lines = shown.into_iter().flat_map(|stack| {
            let share = format!("{:>3}%", percent(stack.wait_ns, total_ns));
            let with_share =
                move |(index, line)| format!("{:SHARE_WIDTH$}{line}", if index == 0 { &share } else { "" });
            layout(stack).into_iter().enumerate().map(with_share)
        });
        section(title, lines.collect())
    })
}

/// Lays a stack out on one line, from the caller of the threading library outward. The program's own frame is within
/// the first `width` columns.
pub fn on_one_line(stack: &Stack, width: usize) -> String {
    let frames = stack.own_frames();
    let own = frames.iter().position(|frame| Some(frame) == stack.own_frame()).unwrap_or(0);
    let names = |frames: &[Frame]| {
        frames.iter().map(|frame| without_parameters(&frame.function)).collect::<Vec<&str>>().join(" < ")
    };
    let Some((site, outer)) = frames[own..].split_first() else { return String::new() };
    let start = match own {
        0 => shortened(&brief(site), width),
        _ => keeping_last(&names(&frames[..own]), " < ", &brief(site), width),
    };
    if outer.is_empty() { start } else { format!("{start} < {}", names(outer)) }
}

/// Lays a stack out with a line for each of the program's frames.
pub fn frame_by_frame(stack: &Stack) -> Vec<String> {
    stack.own_frames().iter().map(ToString::to_string).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_programs_own_frame_is_whole_at_any_width_that_holds_it() {
        let library = Frame {
            function: "library::a_long_name<日本語>(int (*)(int)) const".into(),
            module: Some("libx.so".into()),
            ..Frame::default()
        };
        let own =
            Frame { function: "work".into(), file: Some("/src/a.c".into()), line: Some(7), module: None };
        let stack = Stack { wait_ns: 1, library_frames: 0, frames: vec![library.clone(), library, own] };
        for width in 0..100 {
            let line = on_one_line(&stack, width);
            assert!(
                display_width(&line) <= width.max(1) && (width < 12 || line.ends_with("work (a.c:7)")),
                "{line}"
            );
        }
        assert_eq!(on_one_line(&stack, 30), "library::a_lon… < work (a.c:7)");
    }
}
