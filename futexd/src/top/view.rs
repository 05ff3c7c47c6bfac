//! Draws the screen of `futexd top` from its model.

use futexd_probes::profile::{Lock, Stack};
use futexd_text::Nanos;
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style};
use ratatui::text::{Line, Span};
use ratatui::widgets::{self, Block, Borders, Cell, Paragraph, Table, TableState, Wrap};

use super::model::{HISTORY, Model, Pane, Row, Sort};
use crate::report::detail::{self, Section};
use crate::report::{kind_or_pattern, no_finding, optional_percent, short_count, title, warnings};

/// The most lines that warnings take, and the lines that the list keeps however long the summary below it is.
const MAX_NOTE_LINES: usize = 3;
const MIN_LIST_LINES: u16 = 5;

const HELP: &str = "\
Keys
  up, down, j, k    choose a lock; also PgUp, PgDn, Home and End
  Enter             the lock in full: histogram, threads and stacks
  s                 sort by the next column
  /                 filter by lock, function, process or kind; Esc clears
  i                 show or hide idle waiting: pools, joins and the like
  p, space          pause the screen; tracing goes on
  m, r, a, n        have the daemon give the lock's process migrate, rcl, auto
                    or none, and compare; u gives it back to the rules
  q, Ctrl-C         quit

Columns
  GAIN              the share of its time that the process could save just now
  LOAD, HISTORY     threads that wait, on average: just now, and at each update
  WAIT              all time asleep or spinning, with that of blocked threads
  WAITS             waits that ended with a wake-up
  P50, P99, MAX     their lengths
  NOW               threads that are blocked on it
  XCPU              hand-offs that crossed to another CPU
  LOCK              its name, and its place in the program's own source
Any key goes back.";

/// The screen's text styles. Without colour, bold and reverse video remain.
pub struct Theme {
    heading: Style,
    hot: Style,
    warning: Style,
    history: Style,
}

impl Theme {
    pub fn new(colour: bool) -> Self {
        let tint = |color: Color| if colour { Style::new().fg(color) } else { Style::new() };
        Self {
            heading: tint(Color::Cyan).bold(),
            hot: tint(Color::Red).bold(),
            warning: tint(Color::Yellow),
            history: tint(Color::Green),
        }
    }
}

/// A column of the list of locks.
struct Column {
    title: &'static str,
    width: u16,
    /// The width of the narrowest screen that shows the column.
    min_screen_width: u16,
    sort: Option<Sort>,
    /// Formats a row's cell for the given width.
    text: fn(&Row, usize) -> String,
}

const fn column(
    title: &'static str,
    width: u16,
    min_screen_width: u16,
    sort: Option<Sort>,
    text: fn(&Row, usize) -> String,
) -> Column {
    Column { title, width, min_screen_width, sort, text }
}

/// The columns before the lock's name, which takes the rest.
const COLUMNS: [Column; 14] = [
    column("GAIN", 4, 0, Some(Sort::Gain), |row, width| {
        format!("{:>width$}", optional_percent((!row.is_idle()).then(|| (100.0 * row.gain()).round() as u64)))
    }),
    column(" LOAD", 5, 100, Some(Sort::Load), |row, width| {
        format!("{:width$.*}", if row.load() < 99.0 { 2 } else { 0 }, row.load())
    }),
    column("HISTORY", 8, 70, None, sparkline),
    column("  WAIT", 6, 0, Some(Sort::Wait), |row, width| format!("{:>width$}", Nanos(row.lock.wait_ns))),
    column("WAITS", 5, 50, Some(Sort::Waits), |row, width| {
        format!("{:>width$}", short_count(row.lock.waits))
    }),
    column("   P50", 6, 130, None, |row, width| format!("{:>width$}", Nanos(row.lock.p50_ns))),
    column("   P99", 6, 110, Some(Sort::P99), |row, width| format!("{:>width$}", Nanos(row.lock.p99_ns))),
    column("   MAX", 6, 140, None, |row, width| format!("{:>width$}", Nanos(row.lock.max_ns))),
    column("  NOW", 5, 110, Some(Sort::Now), |row, width| {
        format!("{:>width$}", short_count(row.lock.waiters_now))
    }),
    column("XCPU", 4, 130, None, |row, width| {
        format!("{:>width$}", optional_percent(row.lock.percent_of_wakes(row.lock.cross_cpu)))
    }),
    column("KIND", 9, 70, None, |row, _| kind_or_pattern(&row.lock)),
    column("    PID", 7, 120, None, |row, width| format!("{:>width$}", row.lock.pid)),
    column("PROCESS", 11, 80, None, |row, _| row.lock.process.to_string()),
    column("HOLDER", 24, 160, None, |row, _| {
        row.lock.top_holder().map(|(frame, _)| frame.function.to_string()).unwrap_or_default()
    }),
];

/// Draws the last `width` loads of a row's history as bars.
fn sparkline(row: &Row, width: usize) -> String {
    const BARS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    // A lock with a trickle of waiting should not look as tall as a busy one.
    let top = row.history.iter().copied().fold(1.0, f64::max);
    let recent = row.history.iter().skip(row.history.len().saturating_sub(width));
    format!(
        "{:>width$}",
        recent.map(|load| BARS[((load / top * 8.0).ceil() as usize).min(8)]).collect::<String>()
    )
}

/// Draws the whole screen. It also clamps the model's scroll position to the text that exists.
pub fn draw(frame: &mut Frame<'_>, model: &mut Model, theme: &Theme) {
    let profile = &model.shown().profile;
    let verdict = no_finding(profile).filter(|_| !profile.locks.is_empty()).map(String::from);
    let notes: Vec<String> = verdict.into_iter().chain(warnings(profile)).collect();
    let notes: Vec<Line<'_>> = wrapped(&notes.join("; "), frame.area().width, theme.warning);
    let heights = [
        Constraint::Length(1),
        Constraint::Length(notes.len().min(MAX_NOTE_LINES) as u16),
        Constraint::Fill(1),
        Constraint::Length(if model.change.is_some() { 2 } else { 0 }),
        Constraint::Length(1),
    ];
    let [head, note, body, outcome, foot] = Layout::vertical(heights).areas(frame.area());
    frame.render_widget(header(model, theme), head);
    frame.render_widget(Paragraph::new(notes), note);
    if let Some(change) = &model.change {
        frame.render_widget(Paragraph::new(change.to_string()).style(theme.heading), outcome);
    }
    frame.render_widget(footer(model), foot);

    let rows = model.rows();
    let selected = model.selected(&rows);
    match (model.pane, rows.get(selected)) {
        (Pane::Help, _) => frame.render_widget(Paragraph::new(HELP), body),
        (_, None) if model.filter.is_empty() => {
            frame.render_widget(Paragraph::new("\nNo thread has waited for a lock."), body)
        }
        (_, None) => frame.render_widget(Paragraph::new("\nNothing matches the filter."), body),
        (Pane::Detail, Some(row)) => model.scroll = draw_detail(frame, body, row, model.scroll, theme),
        (_, Some(row)) => {
            let summary = summary(&row.lock, body.width, theme);
            // The list keeps its heading and a few rows.
            let room = body
                .height
                .saturating_sub(MIN_LIST_LINES.min(rows.len() as u16 + 1))
                .min(body.height * 4 / 5);
            let [list, below] = Layout::vertical([
                Constraint::Fill(1),
                Constraint::Length((summary.len() as u16 + 1).min(room)),
            ])
            .areas(body);
            frame.render_stateful_widget(
                table(&rows, model.sort, list.width, theme),
                list,
                &mut TableState::new().with_selected(selected),
            );
            frame.render_widget(Paragraph::new(summary).block(titled(&row.lock, theme)), below);
        }
    }
}

fn header(model: &Model, theme: &Theme) -> Line<'static> {
    let profile = &model.shown().profile;
    let state = match (model.is_paused(), profile.complete) {
        (true, _) => "PAUSED ",
        (_, true) => "ENDED ",
        _ => "",
    };
    let subject = if profile.duration_ns == 0 { "starting".to_owned() } else { title(profile) };
    Line::from(vec![
        Span::styled("futexd top ", theme.heading),
        Span::styled(state, theme.hot),
        Span::raw(subject),
    ])
}

fn footer(model: &Model) -> Line<'static> {
    let idle = model.shown().rows.iter().filter(|row| row.is_idle()).count();
    let text = match model.pane {
        Pane::Filter => format!("filter: {}_   Enter keeps it, Esc clears it", model.filter),
        Pane::Detail => "up and down scroll  Esc back  p pause  ? help  q quit".to_owned(),
        Pane::List | Pane::Help => format!(
            "Enter detail  s sort  / {}  i {} {idle} idle  p pause  ? help  q quit",
            if model.filter.is_empty() { "filter".to_owned() } else { format!("[{}]", model.filter) },
            if model.show_idle { "hide" } else { "show" },
        ),
    };
    Line::styled(text, Style::new().reversed())
}

fn table(rows: &[&Row], sort: Sort, width: u16, theme: &Theme) -> Table<'static> {
    let is_one_process = rows.iter().all(|row| row.lock.pid == rows[0].lock.pid);
    let is_shown = |column: &&Column| {
        let repeats_the_heading = is_one_process && column.title == "PROCESS";
        (width >= column.min_screen_width && !repeats_the_heading) || column.sort == Some(sort)
    };
    let columns: Vec<&Column> = COLUMNS.iter().filter(is_shown).collect();
    // The mark of the selected row takes one column, and so does each gap.
    let name_width = width.saturating_sub(1 + columns.iter().map(|column| column.width + 1).sum::<u16>());
    let titles = columns.iter().map(|column| {
        Cell::new(column.title).style(if column.sort == Some(sort) {
            Style::new().reversed()
        } else {
            Style::new()
        })
    });
    let body = rows.iter().map(|row| {
        let cells = columns.iter().map(|column| {
            Cell::new((column.text)(row, column.width.into())).style(if column.title == "HISTORY" {
                theme.history
            } else {
                Style::new()
            })
        });
        let name_style = if row.lock.advice.is_some() { theme.hot } else { Style::new() };
        let row_style = if row.is_idle() { Style::new().dim() } else { Style::new() };
        widgets::Row::new(
            cells.chain([Cell::new(detail::name_and_site(&row.lock, name_width.into())).style(name_style)]),
        )
        .style(row_style)
    });
    Table::new(
        body,
        columns.iter().map(|column| Constraint::Length(column.width)).chain([Constraint::Fill(1)]),
    )
    .header(widgets::Row::new(titles.chain([Cell::new("LOCK")])).style(theme.heading))
    .highlight_symbol(">")
    .row_highlight_style(Style::new().bold())
}

fn titled(lock: &Lock, theme: &Theme) -> Block<'static> {
    Block::new()
        .borders(Borders::TOP)
        .title(Span::styled(format!("{} ", detail::heading(lock)), theme.heading))
}

fn lines(sections: impl Iterator<Item = Section>, theme: &Theme) -> impl Iterator<Item = Line<'static>> {
    sections.flat_map(|section| {
        [Line::styled(section.title, theme.heading)]
            .into_iter()
            .chain(section.lines.into_iter().map(Line::raw))
    })
}

fn wrapped(text: &str, width: u16, style: Style) -> Vec<Line<'static>> {
    let options = textwrap::Options::new(width.into()).word_splitter(textwrap::WordSplitter::NoHyphenation);
    let lines = textwrap::wrap(text, options).into_iter().filter(|line| !line.is_empty());
    lines.map(|line| Line::styled(line.into_owned(), style)).collect()
}

/// Returns the lines of the pane below the list, which are enough to name the function that causes the
/// waiting.
fn summary(lock: &Lock, width: u16, theme: &Theme) -> Vec<Line<'static>> {
    let advice = lock.advice.iter().flat_map(|advice| detail::advice_lines(&advice.text));
    let on_one_line = |stack: &Stack| {
        vec![detail::on_one_line(stack, usize::from(width).saturating_sub(detail::SHARE_WIDTH))]
    };
    let wakers = detail::wakers(lock, lock.kind.is_idle().into());
    let stacks = detail::stacks(lock, if wakers.is_some() { 1 } else { 2 }, on_one_line);
    (advice.flat_map(|text| wrapped(&text, width, theme.warning)))
        .chain(lines(stacks.chain(wakers), theme))
        .chain(detail::counts(lock).into_iter().map(Line::raw))
        .collect()
}

/// Draws a lock in full from line `scroll`, and returns the line that it really began at.
fn draw_detail(frame: &mut Frame<'_>, area: Rect, row: &Row, scroll: usize, theme: &Theme) -> usize {
    let lock = &row.lock;
    let history = Line::from(vec![
        Span::raw(format!("load {:.2} ", row.load())),
        Span::styled(sparkline(row, HISTORY), theme.history),
    ]);
    let sections = (detail::advice(lock).into_iter().chain(detail::histogram(lock)))
        .chain(detail::wakers(lock, usize::MAX))
        .chain(detail::stacks(lock, 8, detail::frame_by_frame))
        .chain(detail::threads(lock));
    let all: Vec<Line<'_>> = detail::counts(lock)
        .into_iter()
        .map(Line::raw)
        .chain([history])
        .chain(lines(sections, theme))
        .collect();
    // Lines may wrap, so leave room below the last.
    let scroll = scroll.min(all.len().saturating_sub(usize::from(area.height) / 2));
    frame.render_widget(
        Paragraph::new(all[scroll..].to_vec()).wrap(Wrap { trim: false }).block(titled(lock, theme)),
        area,
    );
    scroll
}
