//! The state of the screen, and the effect of each key on it. The drawing is in `view`.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};
use std::ops::ControlFlow;
use std::time::Duration;

use futexd_probes::profile::{Lock, Pattern, Profile};
use futexd_text::Text;
use nix::time::ClockId;
use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::change::{self, Change, Contention};
use crate::control::Set;
use crate::policy::Policy;

/// The number of updates that a lock's history holds.
pub const HISTORY: usize = 20;
/// A lock's present load and gain are the means over this many updates, which keeps the rows from jumping.
const RECENT_UPDATES: usize = 3;
/// The number of rows or lines that PgUp and PgDn move by.
const PAGE_ROWS: isize = 10;

/// The column that rows are ordered by.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sort {
    Gain,
    Load,
    Wait,
    Waits,
    P99,
    Now,
}

/// The view that fills the body of the screen.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pane {
    List,
    /// The list is shown, and keys edit the filter.
    Filter,
    Detail,
    Help,
}

/// A lock with its history: for each update, the mean number of threads that waited for it.
#[derive(Debug, Clone)]
pub struct Row {
    pub lock: Lock,
    pub history: VecDeque<f64>,
    /// The share of the time that the process could have gained, for each of the last few updates.
    gains: VecDeque<f64>,
    /// The time at which the lock was first listed, in nanoseconds on `CLOCK_BOOTTIME`.
    first_listed_ns: u64,
}

impl Row {
    /// Returns the share of the time that the process could have gained in the last few updates.
    pub fn gain(&self) -> f64 {
        self.gains.iter().sum::<f64>() / self.gains.len().max(1) as f64
    }

    pub fn is_idle(&self) -> bool {
        self.lock.pattern == Pattern::Idle
    }

    /// Returns the mean number of threads that waited for the lock in the last few updates.
    pub fn load(&self) -> f64 {
        self.history.iter().rev().take(RECENT_UPDATES).sum::<f64>()
            / self.history.len().clamp(1, RECENT_UPDATES) as f64
    }
}

/// A profile, with its locks and idle waits moved into rows.
#[derive(Debug, Clone, Default)]
pub struct Snapshot {
    pub profile: Profile,
    pub rows: Vec<Row>,
}

/// Everything that the screen is drawn from.
pub struct Model {
    latest: Snapshot,
    /// The snapshot that is shown while the screen is paused.
    frozen: Option<Snapshot>,
    pub pane: Pane,
    pub sort: Sort,
    pub filter: String,
    pub show_idle: bool,
    /// The ID of the lock that the user has selected. Until there is one, the first row is selected.
    selected_id: Option<Text>,
    /// The index of the first line that the detail pane shows.
    pub scroll: usize,
    /// The contention of each process, by PID, for each of the last few updates.
    contention: VecDeque<HashMap<u32, Contention>>,
    /// The latest change of policy that the user has requested.
    pub change: Option<Change>,
    /// Whether `change` has yet to be sent to the daemon.
    is_unsent: bool,
}

impl Model {
    pub fn new(show_idle: bool) -> Self {
        Self {
            latest: Snapshot::default(),
            frozen: None,
            pane: Pane::List,
            sort: Sort::Gain,
            filter: String::new(),
            show_idle,
            selected_id: None,
            scroll: 0,
            contention: VecDeque::new(),
            change: None,
            is_unsent: false,
        }
    }

    /// Takes in a new profile, and extends each lock's history.
    pub fn update(&mut self, mut profile: Profile) {
        let elapsed = profile.duration_ns.saturating_sub(self.latest.profile.duration_ns).max(1) as f64;
        let since_start = profile.duration_ns.max(1) as f64;
        let mut old: HashMap<Text, Row> =
            self.latest.rows.drain(..).map(|row| (row.lock.id.clone(), row)).collect();
        let now_ns =
            ClockId::CLOCK_BOOTTIME.now().map_or(u64::MAX, |now| Duration::from(now).as_nanos() as u64);
        let mut contention: HashMap<u32, Contention> = HashMap::new();
        let rows = profile.locks.drain(..).chain(profile.idle.drain(..)).map(|lock| {
            // A lock that is new to the list may have been too small for it, rather than unused.
            let new = || {
                (
                    since_start,
                    Row {
                        lock: Lock::default(),
                        history: VecDeque::new(),
                        gains: VecDeque::new(),
                        first_listed_ns: now_ns,
                    },
                )
            };
            let (time, mut row) = old.remove(&lock.id).map_or_else(new, |row| (elapsed, row));
            let load = lock.wait_ns.saturating_sub(row.lock.wait_ns) as f64 / time;
            if lock.pattern != Pattern::Idle {
                let sum = contention.entry(lock.pid).or_default();
                sum.load += load;
                sum.waits_per_second += lock.waits.saturating_sub(row.lock.waits) as f64 * 1e9 / time;
            }
            // Once tracing has ended there is no present, so the gain is that of the whole time.
            if profile.complete {
                row.gains = [lock.gain_ns as f64 / since_start].into();
            } else {
                row.gains.push_front((lock.gain_ns.saturating_sub(row.lock.gain_ns) as f64 / time).min(1.0));
                row.gains.truncate(RECENT_UPDATES);
            }
            row.history.push_back(load);
            row.history.drain(..row.history.len().saturating_sub(HISTORY));
            Row { lock, ..row }
        });
        self.latest = Snapshot { rows: rows.collect(), profile };

        if let Some(change) = self.change.as_mut().filter(|change| matches!(change.answer, Some(Ok(_)))) {
            change.after.push(contention.get(&change.request.pid).copied().unwrap_or_default());
        }
        self.contention.push_front(contention);
        self.contention.truncate(RECENT_UPDATES);
    }

    /// Begins a change for the process of the selected lock, unless one is under way.
    fn ask_for(&mut self, policy: Option<Policy>) {
        if self.change.as_ref().is_some_and(|change| change.answer.is_none()) {
            return;
        }
        // The selection stays with the lock, wherever its new load takes it.
        self.move_selection(0);
        let rows = self.rows();
        let Some(Row { lock, first_listed_ns, .. }) = rows.get(self.selected(&rows)) else { return };
        let recent: Vec<Contention> =
            self.contention.iter().map(|update| update.get(&lock.pid).copied().unwrap_or_default()).collect();
        self.change = Some(Change {
            request: Set { pid: lock.pid, policy, started_before_ns: Some(*first_listed_ns) },
            process: lock.process.clone(),
            before: Contention::mean(&recent),
            after: Vec::new(),
            answer: None,
        });
        self.is_unsent = true;
    }

    /// Returns the request that a key has made, unless it has been taken already.
    pub fn take_request(&mut self) -> Option<Set> {
        self.change.as_ref().filter(|_| std::mem::take(&mut self.is_unsent)).map(|change| change.request)
    }

    /// Returns the snapshot that is on the screen.
    pub fn shown(&self) -> &Snapshot {
        self.frozen.as_ref().unwrap_or(&self.latest)
    }

    pub fn is_paused(&self) -> bool {
        self.frozen.is_some()
    }

    /// Returns the rows that pass the filters, in order.
    pub fn rows(&self) -> Vec<&Row> {
        let filter = self.filter.to_lowercase();
        let matches = |lock: &Lock| {
            let holder = lock.top_holder().map_or("", |(frame, _)| &frame.function);
            let site = lock.site.as_ref().map(ToString::to_string).unwrap_or_default();
            format!(
                "{} {} {} {} {} {holder} {site}",
                lock.name, lock.process, lock.pid, lock.kind, lock.pattern
            )
            .to_lowercase()
            .contains(&filter)
        };
        let mut rows: Vec<&Row> = self
            .shown()
            .rows
            .iter()
            .filter(|row| (self.show_idle || !row.is_idle()) && matches(&row.lock))
            .collect();
        rows.sort_by_key(|row| {
            let key = match self.sort {
                Sort::Gain => (row.gain() * 1000.0) as u64,
                // Once tracing has ended, there is no present load.
                Sort::Load if !self.shown().profile.complete => (row.load() * 1000.0) as u64,
                Sort::Load | Sort::Wait => row.lock.wait_ns,
                Sort::Waits => row.lock.waits,
                Sort::P99 => row.lock.p99_ns,
                Sort::Now => row.lock.waiters_now,
            };
            Reverse((key, row.lock.gain_ns, row.lock.wait_ns))
        });
        rows
    }

    /// Returns the index of the selected row among `rows`.
    pub fn selected(&self, rows: &[&Row]) -> usize {
        rows.iter().position(|row| Some(&row.lock.id) == self.selected_id.as_ref()).unwrap_or(0)
    }

    /// Acts on a key, and breaks if it means quit.
    pub fn press(&mut self, key: KeyEvent) -> ControlFlow<()> {
        use KeyCode::*;
        match (self.pane, key.code) {
            (_, Char('c')) if key.modifiers.contains(KeyModifiers::CONTROL) => return ControlFlow::Break(()),
            _ if key.modifiers.contains(KeyModifiers::CONTROL) => {}
            (Pane::Filter, Char(c)) => self.filter.push(c),
            (Pane::Filter, Backspace) => _ = self.filter.pop(),
            (_, Char('q')) => return ControlFlow::Break(()),
            (Pane::List | Pane::Filter, Esc) => (self.pane, self.filter) = (Pane::List, String::new()),
            (Pane::Help, _) | (Pane::Filter | Pane::Detail, Enter | Esc) => self.pane = Pane::List,
            (Pane::List, Enter) => {
                self.step(0);
                (self.pane, self.scroll) = (Pane::Detail, 0);
            }
            (_, Char('?' | 'h') | F(1)) => self.pane = Pane::Help,
            (_, Char('/')) => self.pane = Pane::Filter,
            (_, Char('i')) => self.show_idle = !self.show_idle,
            (_, Char('p' | ' ')) => self.frozen = self.frozen.is_none().then(|| self.latest.clone()),
            (_, Char('s')) => {
                self.sort = match self.sort {
                    Sort::Gain => Sort::Load,
                    Sort::Load => Sort::Wait,
                    Sort::Wait => Sort::Waits,
                    Sort::Waits => Sort::P99,
                    Sort::P99 => Sort::Now,
                    Sort::Now => Sort::Gain,
                }
            }
            (_, Up | Char('k')) => self.step(-1),
            (_, Down | Char('j')) => self.step(1),
            (_, PageUp) => self.step(-PAGE_ROWS),
            (_, PageDown) => self.step(PAGE_ROWS),
            (_, Home) => self.step(isize::MIN),
            (_, End) => self.step(isize::MAX),
            (_, Char(c)) if let Some((_, policy)) = change::KEYS.iter().find(|(key, _)| *key == c) => {
                self.ask_for(*policy)
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }

    /// Scrolls the detail pane if it is open, and otherwise moves the selection.
    fn step(&mut self, by: isize) {
        if self.pane == Pane::Detail {
            self.scroll = self.scroll.saturating_add_signed(by);
        } else {
            self.move_selection(by);
        }
    }

    /// Moves the selection by a number of rows, and ties it to the lock in that row.
    fn move_selection(&mut self, by: isize) {
        let rows = self.rows();
        let index = self.selected(&rows).saturating_add_signed(by);
        self.selected_id = rows.get(index).or(rows.last()).map(|row| row.lock.id.clone());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000_000;

    fn profile(seconds: u64, waited: &[(&str, u64)]) -> Profile {
        let lock = |&(name, seconds): &(&str, u64)| Lock {
            id: name.into(),
            name: name.into(),
            wait_ns: seconds * SECOND,
            gain_ns: seconds * SECOND / 10,
            ..Lock::default()
        };
        Profile {
            duration_ns: seconds * SECOND,
            locks: waited.iter().map(lock).collect(),
            ..Profile::default()
        }
    }

    fn names(model: &Model) -> Vec<&str> {
        model.rows().iter().map(|row| &*row.lock.name).collect()
    }

    fn keys(model: &mut Model, keys: &str) {
        keys.chars().for_each(|key| assert!(model.press(KeyCode::Char(key).into()).is_continue()));
    }

    #[test]
    fn present_gain_ranks_above_past_wait_time() {
        let mut model = Model::new(false);
        (1..=5).for_each(|second| model.update(profile(second, &[("old", 100), ("new", 2 * second)])));
        assert_eq!(names(&model), ["new", "old"]);
        assert_eq!(model.rows()[0].load(), 2.0);
        keys(&mut model, "ss");
        assert_eq!(names(&model), ["old", "new"]);
    }

    #[test]
    fn idle_rows_are_sorted_by_the_same_key_as_the_others() {
        let (mut model, mut profile) = (Model::new(true), profile(1, &[("lock", 1), ("pool", 9)]));
        profile.idle.push(Lock { pattern: Pattern::Idle, gain_ns: 0, ..profile.locks.pop().unwrap() });
        model.update(profile);
        assert_eq!(names(&model), ["lock", "pool"]);
        keys(&mut model, "ss");
        assert_eq!(names(&model), ["pool", "lock"]);
    }

    #[test]
    fn the_selection_follows_its_lock_and_a_pause_loses_no_history() {
        let mut model = Model::new(false);
        model.update(profile(1, &[("a", 2), ("b", 1)]));
        keys(&mut model, "jp");
        model.update(profile(2, &[("a", 2), ("b", 9)]));
        assert_eq!((names(&model), model.selected(&model.rows())), (vec!["a", "b"], 1));
        keys(&mut model, "p");
        assert_eq!((names(&model), model.selected(&model.rows())), (vec!["b", "a"], 0));
        assert_eq!(model.rows()[0].history, [1.0, 8.0]);
    }

    #[test]
    fn a_change_compares_whole_updates_before_and_after_the_answer() {
        let mut model = Model::new(false);
        (1..=3).for_each(|second| model.update(profile(second, &[("a", 3 * second), ("b", second)])));
        keys(&mut model, "m");
        assert_eq!(model.take_request().map(|request| request.policy), Some(Some(Policy::Migrate)));
        assert_eq!(model.take_request(), None);
        model.change.as_mut().unwrap().answer = Some(Ok("done".to_owned()));
        (4..=6).for_each(|second| model.update(profile(second, &[("a", 11), ("b", second)])));
        let shown = model.change.unwrap().to_string();
        assert!(shown.ends_with("before: load 4.00, 0 waits/s   after: load 1.00, 0 waits/s"), "{shown}");
    }

    #[test]
    fn while_filtering_letters_are_not_commands() {
        let mut model = Model::new(false);
        model.update(profile(1, &[("Queue", 1), ("cache", 2)]));
        keys(&mut model, "/qu");
        assert_eq!(names(&model), ["Queue"]);
    }
}
