//! What a session has found. The field names are those of `report --json` and of recordings.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Text;

/// Everything from the start of a session up to one moment.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    /// What was traced, in words.
    pub subject: Text,
    /// The kernel's release.
    pub kernel: Text,
    /// `fentry`, `tracepoint` or `scheduler`.
    pub hook: Text,
    /// The time covered.
    pub duration_ns: u64,
    /// False in a recording whose writer was killed.
    pub complete: bool,
    /// Wait calls that are in no lock's counts, because a table was full.
    pub dropped: u64,
    /// Stack samples that were lost. The counts do not depend on them.
    pub dropped_samples: u64,
    /// Locks and idle waits that were too small to list.
    pub omitted: u64,
    /// What the probes had to say.
    pub diagnostics: Vec<Text>,
    /// Contention, with the most wait time first.
    pub locks: Vec<Lock>,
    /// Threads that wait for work, in the same order.
    pub idle: Vec<Lock>,
}

/// What a futex belongs to.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// A lock with one holder.
    Mutex,
    /// A readers-writer lock.
    Rwlock,
    /// A condition variable.
    Condvar,
    /// A counting semaphore.
    Semaphore,
    /// A barrier.
    Barrier,
    /// The end of a thread.
    Join,
    /// A thread that its runtime has put to sleep.
    Parked,
    /// Anything that could not be told.
    #[default]
    #[serde(other)]
    Unknown,
}

impl Kind {
    /// Whether threads wait on it for something to happen, rather than for their turn.
    pub fn is_idle(self) -> bool {
        !matches!(self, Self::Mutex | Self::Rwlock | Self::Unknown)
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// One lock, or one thing that threads idle on.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Lock {
    /// The same in every profile of a session.
    pub id: Text,
    /// Its symbol, or else the function that waits for it most.
    pub name: Text,
    /// What it is.
    pub kind: Kind,
    /// The process that waits for it most.
    pub pid: u32,
    /// That process's name.
    pub process: Text,
    /// All processes that wait for it.
    pub pids: Vec<u32>,
    /// The futex's address in `pid`. A lock whose waiters each sleep on their own futex has none, and
    /// its counts are estimated from stack samples.
    pub address: Option<Text>,
    /// Waits that ended with a wake-up.
    pub waits: u64,
    /// Their time, and that of the threads which are still blocked.
    pub wait_ns: u64,
    /// The median of `waits`.
    pub p50_ns: u64,
    /// The 99th percentile.
    pub p99_ns: u64,
    /// The longest.
    pub max_ns: u64,
    /// `waits` by length, without the empty buckets.
    pub histogram: Vec<Bucket>,
    /// Threads that are blocked on it.
    pub waiters_now: u64,
    /// The longest that one of them has been.
    pub blocked_ns: u64,
    /// The thread that holds it against them, if the lock says so.
    pub owner: Option<u32>,
    /// Whether its owner waits, through other locks, for this one.
    pub deadlocked: bool,
    /// Calls that did not sleep, because the futex had changed.
    pub retries: u64,
    /// Waits that timed out.
    pub timeouts: u64,
    /// Waits that a signal ended.
    pub interrupts: u64,
    /// The time of those two kinds, which is not in `wait_ns`.
    pub cut_short_ns: u64,
    /// Hand-offs: waits that another thread's futex call ended.
    pub wakes: u64,
    /// Those that crossed to another CPU.
    pub cross_cpu: u64,
    /// Those that crossed to another last-level cache.
    pub cross_llc: u64,
    /// The CPU that most recent wakes came from.
    pub hot_cpu: Option<u32>,
    /// The threads in its stack samples.
    pub threads: Vec<Thread>,
    /// Where it is waited for.
    pub waiter_stacks: Vec<Stack>,
    /// Where it is released, weighted by the wait that each release ended.
    pub holder_stacks: Vec<Stack>,
    /// What to try. It is worked out anew when a recording is opened.
    #[serde(skip_deserializing)]
    pub advice: Option<Advice>,
}

impl Lock {
    /// The share of hand-offs that `count` is, if there were any.
    pub fn percent_of_wakes(&self, count: u64) -> Option<u64> {
        (self.wakes > 0).then(|| percent(count, self.wakes))
    }

    /// The function whose releases ended the most waiting, and its share.
    pub fn top_holder(&self) -> Option<(&Frame, u64)> {
        let top: &Frame = self.holder_stacks.first()?.caller()?;
        let in_top = |stack: &&Stack| stack.caller().is_some_and(|frame| frame.function == top.function);
        let time: u64 =
            self.holder_stacks.iter().filter(in_top).map(|stack| stack.wait_ns).fold(0, u64::saturating_add);
        Some((top, percent(time, self.wait_ns)))
    }
}

/// `part` as a rounded percentage of `whole`, and at most 100.
pub fn percent(part: u64, whole: u64) -> u64 {
    (100.0 * part as f64 / whole.max(1) as f64).round().min(100.0) as u64
}

/// The waits of at least `from_ns` and less than `to_ns`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the type's own line says it")]
pub struct Bucket {
    pub from_ns: u64,
    pub to_ns: u64,
    pub count: u64,
}

/// A thread's part in a lock, estimated from stack samples.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Thread {
    /// Its ID.
    pub tid: u32,
    /// Its name.
    pub name: Text,
    /// How long it waited.
    pub wait_ns: u64,
    /// How long it kept others waiting.
    pub caused_ns: u64,
}

/// A call stack with its share of a lock's `wait_ns`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stack {
    /// That share.
    pub wait_ns: u64,
    /// How many of the first frames belong to the threading library.
    pub library_frames: usize,
    /// The innermost frame first.
    pub frames: Vec<Frame>,
}

impl Stack {
    /// The program's own frames, or all if it has none.
    pub fn own_frames(&self) -> &[Frame] {
        self.frames.get(self.library_frames..).filter(|frames| !frames.is_empty()).unwrap_or(&self.frames)
    }

    /// The function that called the threading library.
    pub fn caller(&self) -> Option<&Frame> {
        self.own_frames().first()
    }
}

/// One function in a stack.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Frame {
    /// Its demangled name, or else `module+0xoffset`.
    pub function: Text,
    /// Its source file, where there is debug information.
    pub file: Option<Text>,
    /// The line in that file.
    pub line: Option<u32>,
    /// The name of its binary or library.
    pub module: Option<Text>,
}

impl Frame {
    /// Whether its module has no symbol for it.
    pub fn is_nameless(&self) -> bool {
        self.module
            .as_deref()
            .and_then(|module| self.function.strip_prefix(module))
            .is_some_and(|rest| rest.starts_with("+0x"))
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.function)?;
        match (self.file.as_deref().and_then(|path| path.rsplit('/').next()), self.line) {
            (Some(file), Some(line)) => write!(f, " ({file}:{line})"),
            _ => Ok(()),
        }
    }
}

/// A line of advice.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Advice {
    /// What to try.
    pub text: String,
    /// The figures that it rests on.
    pub evidence: String,
    /// What a model predicts. It depends on the reader's machine, so it is never read from a recording.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prediction: Option<String>,
}
