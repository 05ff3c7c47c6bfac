//! Tables for a terminal, and for a document.

use super::{closing_notes, failures, grid, label, level, preamble, ratio};
use crate::report::{Report, Row, Verdict};

/// A block for each workload and thread count.
pub fn table(report: &Report) -> String {
    let block = |rows: &[Row]| {
        let grid: Vec<Vec<String>> = grid(report, rows);
        let width = |column: usize| {
            grid.iter()
                .filter_map(|line| line.get(column))
                .map(|cell| cell.chars().count())
                .max()
                .unwrap_or(0)
        };
        let pad = |(column, cell): (usize, &String)| match column {
            ..3 => format!("  {cell:<0$}", width(column)),
            _ => format!("  {cell:>0$}", width(column)),
        };
        let lines = grid
            .iter()
            .map(|line| line.iter().enumerate().map(pad).collect::<String>().trim_end().to_owned());
        let notes = failures(rows).map(|failure| format!("  {failure}"));
        [label(&rows[0])].into_iter().chain(lines).chain(notes).collect::<Vec<String>>().join("\n")
    };
    let notes: Option<String> = Some(closing_notes(report).join("\n")).filter(|notes| !notes.is_empty());
    [preamble(report)]
        .into_iter()
        .chain(report.cells().map(block))
        .chain(notes)
        .collect::<Vec<String>>()
        .join("\n\n")
}

/// A line for each workload and thread count, and a column for each policy. A difference that was found is bold.
pub fn markdown(report: &Report) -> String {
    let line = |cells: Vec<String>| format!("| {} |", cells.join(" | "));
    let cell = |row: &Row| match row.verdict {
        Verdict::Baseline => escape(&level(&row.measures[0])),
        Verdict::Failed => "failed".to_owned(),
        Verdict::NoDifference => ratio(row.speedup, row.ci95),
        Verdict::Faster | Verdict::Slower => format!(
            "**{}**{}",
            ratio(row.speedup, None),
            &ratio(row.speedup, row.ci95)[ratio(row.speedup, None).len()..]
        ),
    };
    let body = report.cells().map(|rows| {
        let cells = (0..report.policies.len())
            .map(|policy| rows.iter().find(|row| row.place.1 == policy).map(cell).unwrap_or_default());
        line([escape(&label(&rows[0]))].into_iter().chain(cells).collect())
    });
    let head: String = line(
        ["Workload".to_owned()].into_iter().chain(report.policies.iter().map(|name| escape(name))).collect(),
    );
    let means: Vec<Option<f64>> = report.geometric_means();
    let foot: Option<String> = means.iter().any(Option::is_some).then(|| {
        line(
            ["Geometric mean", ""]
                .map(String::from)
                .into_iter()
                .chain(means.iter().map(|mean| ratio(*mean, None)))
                .collect(),
        )
    });
    let rule: String = format!("|{}", "---|".repeat(report.policies.len() + 1));
    [escape(&preamble(report)), String::new(), head, rule]
        .into_iter()
        .chain(body)
        .chain(foot)
        .collect::<Vec<String>>()
        .join("\n")
}

/// Keeps text from being read as Markdown. An underscore inside a word is none.
fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for character in text.chars() {
        let is_in_word: bool = escaped.ends_with(char::is_alphanumeric);
        match character {
            '<' => escaped += "&lt;",
            '\\' | '|' | '*' | '`' | '[' | ']' | '&' | '~' => escaped.extend(['\\', character]),
            '_' if !is_in_word => escaped += "\\_",
            _ => escaped.push(character),
        }
    }
    escaped
}
