//! Formats a profile as one offline HTML page. The page has no script: its flame graphs are nested boxes,
//! which CSS widens when they have the focus.

use std::collections::BTreeMap;

use futexd_probes::profile::{Lock, Profile, Stack, percent};
use futexd_text::Nanos;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::detail::{self, Section};
use super::{no_finding, text, title, warnings};

const STYLE: &str = include_str!("page.css");
/// The most frames of a stack that a flame graph shows. Browsers flatten a document that nests much deeper.
const MAX_DEPTH: usize = 150;
/// The number of locks whose details are unfolded when the page opens.
const OPEN_LOCKS: usize = 3;

/// Returns the whole page.
pub fn page(profile: &Profile) -> String {
    let title = title(profile);
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            meta charset="utf-8";
            meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
            meta name="viewport" content="width=device-width";
            title { "futexd: " (title) }
            style { (PreEscaped(STYLE)) }
            h1 { "Lock contention" }
            p {
                (title) ", on Linux " (profile.kernel) ". "
                "In a flame graph, callers are above; click a frame to widen it."
            }
            @for warning in warnings(profile) {
                p.warning { "Warning: " (warning) }
            }
            @if !profile.complete {
                p.warning { "Warning: the recorder was killed; this is what it had saved" }
            }
            @if let Some(sentence) = no_finding(profile) {
                p { (sentence) }
            }
            @if !profile.locks.is_empty() {
                (lock_list(&profile.locks, profile.duration_ns, "lock", OPEN_LOCKS))
            }
            details {
                summary { h2 { "Idle waiting (" (profile.idle.len()) ")" } }
                (lock_list(&profile.idle, profile.duration_ns, "idle", 0))
            }
        }
    };
    page.into_string() + "\n"
}

/// Renders a table of `locks`, and then the details of each, of which the first `open_count` are unfolded.
fn lock_list(locks: &[Lock], duration_ns: u64, id_prefix: &str, open_count: usize) -> Markup {
    html! {
        table {
            tr { @for (column, ..) in text::COLUMNS { th { (column) } } th { (text::NAME_COLUMN) } }
            @for (rank, lock) in locks.iter().enumerate() {
                tr {
                    @for cell in text::cells(lock, duration_ns) { td { (cell) } }
                    td {
                        a href={ "#" (id_prefix) (rank) } { (lock.name) }
                        @if let Some(site) = &lock.site { " in " (site) }
                    }
                }
            }
        }
        @for (rank, lock) in locks.iter().enumerate() {
            details.lock open[rank < open_count] {
                summary { (detail::heading(lock)) }
                div id={ (id_prefix) (rank) } { (lock_details(lock)) }
            }
        }
    }
}

fn lock_details(lock: &Lock) -> Markup {
    html! {
        pre { (detail::counts(lock).join("\n")) }
        (text_section(detail::advice(lock)))
        (text_section(detail::wakers(lock, usize::MAX)))
        (flame_graph(detail::holders_title(lock), &lock.holder_stacks))
        (flame_graph(detail::WAITERS_TITLE, &lock.waiter_stacks))
        (text_section(detail::histogram(lock)))
        (text_section(detail::threads(lock)))
    }
}

fn text_section(section: Option<Section>) -> Markup {
    html! {
        @if let Some(section) = section {
            h3 { (section.title) }
            pre { (section.lines.join("\n")) }
        }
    }
}

/// A function in the call tree.
#[derive(Default)]
struct Node<'a> {
    /// The wait time of all stacks that pass through this node.
    wait_ns: u64,
    in_library: bool,
    /// The function's name and source line, from the first stack that passes through this node.
    location: String,
    callees: BTreeMap<&'a str, Node<'a>>,
}

/// Merges `stacks` into a tree, whose root has the outermost functions as its callees.
fn call_tree(stacks: &[Stack]) -> Node<'_> {
    let mut root = Node::default();
    for stack in stacks.iter().filter(|stack| stack.wait_ns > 0) {
        root.wait_ns = root.wait_ns.saturating_add(stack.wait_ns);
        let mut node = &mut root;
        for (depth, frame) in stack.frames.iter().enumerate().take(MAX_DEPTH).rev() {
            node = node.callees.entry(&frame.function).or_insert_with(|| Node {
                in_library: depth < stack.library_frames,
                location: frame.to_string(),
                ..Node::default()
            });
            node.wait_ns = node.wait_ns.saturating_add(stack.wait_ns);
        }
    }
    root
}

/// Renders a flame graph with its title, or nothing if the stacks have no wait time.
fn flame_graph(title: &str, stacks: &[Stack]) -> Markup {
    let root = call_tree(stacks);
    html! {
        @if root.wait_ns > 0 {
            h3 { (title) }
            div.flame { (callee_boxes(&root, root.wait_ns)) }
        }
    }
}

/// Renders the callees of `parent` side by side, each above its own callees. `total_ns` is the wait time of
/// the whole graph.
fn callee_boxes(parent: &Node<'_>, total_ns: u64) -> Markup {
    html! {
        @if !parent.callees.is_empty() {
            section {
                @for (name, node) in &parent.callees {
                    @let width = 100.0 * node.wait_ns as f64 / parent.wait_ns as f64;
                    @let share = percent(node.wait_ns, total_ns);
                    @let tooltip = format!("{}: {}, {share}%", node.location, Nanos(node.wait_ns));
                    div style=(format!("width:{width:.3}%")) {
                        span tabindex="0" class=[node.in_library.then_some("library")] title=(tooltip) { (name) }
                        (callee_boxes(node, total_ns))
                    }
                }
            }
        }
    }
}
