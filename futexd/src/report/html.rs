//! One offline page. It has no script: the flame graphs are nested boxes, and zoom by focus.

use std::collections::BTreeMap;

use futexd_probes::profile::{Lock, Profile, Stack, percent};
use futexd_probes::{Escaped, Nanos};

use super::detail::{self, Section};
use super::{text, title, warnings};

const STYLE: &str = include_str!("page.css");
/// Browsers flatten a document that nests much deeper.
const MAX_DEPTH: usize = 150;
/// Locks whose details start unfolded.
const OPEN: usize = 3;

pub fn page(profile: &Profile) -> String {
    let title = Escaped(title(profile));
    let mut notes: Vec<String> = warnings(profile);
    notes
        .extend((!profile.complete).then(|| "the recorder was killed; this is what it had saved".to_owned()));
    let notes: String =
        notes.iter().map(|note| format!("<p class=warning>Warning: {}</p>", Escaped(note))).collect();
    let contention: String = if profile.locks.is_empty() {
        "<p>No thread waited for a lock.</p>".to_owned()
    } else {
        list(&profile.locks, "lock", OPEN)
    };
    format!(
        "<!doctype html>\n<html lang=en><meta charset=utf-8>\
         <meta http-equiv=Content-Security-Policy content=\"default-src 'none'; style-src 'unsafe-inline'\">\
         <meta name=viewport content=\"width=device-width\"><title>futexd: {title}</title><style>{STYLE}</style>\n\
         <h1>Lock contention</h1><p>{title}, on Linux {}. In a flame graph, callers are above; click a frame to widen it.</p>{notes}\n\
         {contention}\n<details><summary><h2>Idle waiting ({})</h2></summary>{}</details></html>\n",
        Escaped(&profile.kernel),
        profile.idle.len(),
        list(&profile.idle, "idle", 0),
    )
}

/// A table of locks, and then each one's details.
fn list(locks: &[Lock], prefix: &str, open: usize) -> String {
    let mut html: String = format!("<table><tr>{}", text::COLUMNS.map(|name| format!("<th>{name}")).concat());
    for (rank, lock) in locks.iter().enumerate() {
        let [cells @ .., name] = text::cells(lock);
        html += &format!(
            "\n<tr>{}<td><a href=#{prefix}{rank}>{}</a>",
            cells.map(|cell| format!("<td>{}", Escaped(cell))).concat(),
            Escaped(name)
        );
    }
    html += "</table>";
    for (rank, lock) in locks.iter().enumerate() {
        let open: &str = if rank < open { " open" } else { "" };
        let heading = Escaped(detail::heading(lock));
        html += &format!(
            "\n<details class=lock{open}><summary>{heading}</summary><div id={prefix}{rank}>{}</div></details>",
            details(lock)
        );
    }
    html
}

fn details(lock: &Lock) -> String {
    let block = |Section { title, lines }: Section| {
        format!("<h3>{title}</h3><pre>{}</pre>", Escaped(lines.join("\n")))
    };
    let mut html: String = format!("<pre>{}</pre>", Escaped(detail::facts(lock).join("\n")));
    html.extend(detail::advice(lock).map(block));
    html += &flame_graph("Holders, by the wait that they caused", &lock.holder_stacks);
    html += &flame_graph("Waiters", &lock.waiter_stacks);
    html.extend(detail::histogram(lock).into_iter().chain(detail::threads(lock)).map(block));
    html
}

/// A function in the call tree.
#[derive(Default)]
struct Node<'a> {
    time: u64,
    in_library: bool,
    /// Where it is, by its first stack.
    place: String,
    callees: BTreeMap<&'a str, Node<'a>>,
}

fn flame_graph(title: &str, stacks: &[Stack]) -> String {
    let mut root = Node::default();
    for stack in stacks.iter().filter(|stack| stack.wait_ns > 0) {
        root.time = root.time.saturating_add(stack.wait_ns);
        let mut node: &mut Node<'_> = &mut root;
        for (depth, frame) in stack.frames.iter().enumerate().take(MAX_DEPTH).rev() {
            let new = || Node {
                in_library: depth < stack.library_frames,
                place: frame.to_string(),
                ..Node::default()
            };
            node = node.callees.entry(&frame.function).or_insert_with(new);
            node.time = node.time.saturating_add(stack.wait_ns);
        }
    }
    if root.time == 0 {
        String::new()
    } else {
        format!("<h3>{title}</h3><div class=flame>{}</div>", callees(&root, root.time))
    }
}

fn callees(parent: &Node<'_>, total: u64) -> String {
    let boxes = parent.callees.iter().map(|(name, node)| {
        format!(
            "<div style=width:{:.3}%><span tabindex=0{} title=\"{}: {}, {}%\">{}</span>{}</div>",
            100.0 * node.time as f64 / parent.time as f64,
            if node.in_library { " class=library" } else { "" },
            Escaped(&node.place),
            Nanos(node.time),
            percent(node.time, total),
            Escaped(name),
            callees(node, total),
        )
    });
    if parent.callees.is_empty() {
        String::new()
    } else {
        format!("<section>{}</section>", boxes.collect::<String>())
    }
}
