//! The results of a session. The field names are those of `report --json` and of recordings.

mod origin;

use std::collections::BTreeMap;
use std::fmt;

use futexd_text::Text;
use serde::{Deserialize, Serialize};

pub(crate) use origin::own_frame;

/// The function of a frame that is in no module, and that no perf map names.
pub const UNKNOWN_CODE: &str = "[unknown code]";

/// The locks and idle waits that were seen from the start of a session up to one moment. All times are
/// nanoseconds.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    /// A description of what was traced, such as "process 1234".
    pub subject: Text,
    /// The command that was traced, quoted for a shell.
    #[serde(default)]
    pub command: Option<Text>,
    /// The kernel's release.
    pub kernel: Text,
    /// The hook that was in use, which is `fentry`, `tracepoint` or `scheduler`.
    pub hook: Text,
    /// The time from the start of the session to this profile.
    pub duration_ns: u64,
    /// Whether tracing had ended. It is false in a recording whose writer was killed.
    pub complete: bool,
    /// The number of wait calls that are in no lock's counts, for example because a table was full.
    pub dropped: u64,
    /// The number of stack samples that were lost. The counts of waits do not depend on samples.
    pub dropped_samples: u64,
    /// The number of locks and idle waits that were too small to list.
    pub omitted: u64,
    /// The messages that the probes logged.
    pub diagnostics: Vec<Text>,
    /// The contended locks and the busy hand-offs, with the most gain first.
    pub locks: Vec<Lock>,
    /// The objects on which threads wait for work, with the most wait time first.
    pub idle: Vec<Lock>,
}

/// The kind of object that a futex belongs to.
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
    /// A wait for a thread to end.
    Join,
    /// A thread that its language's runtime has put to sleep.
    Parked,
    /// An object whose kind could not be determined.
    #[default]
    #[serde(other)]
    Unknown,
}

impl Kind {
    /// Returns whether threads wait on this kind of object for something to happen, rather than for their
    /// turn.
    pub fn is_idle(self) -> bool {
        !matches!(self, Self::Mutex | Self::Rwlock | Self::Unknown)
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// The way in which threads lose time on an object, as their behaviour shows it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Pattern {
    /// Threads pass small pieces of work to each other, and pay for a wake-up each time.
    HandOff,
    /// Threads lose most of the time on a CPU, in spin loops and atomic instructions.
    Spin,
    /// Threads wait for work, and nothing waits for them.
    Idle,
    /// Threads sleep until it is their turn.
    #[default]
    #[serde(other)]
    Lock,
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::HandOff => "hand-off",
            Self::Spin => "spin",
            Self::Idle => "idle",
            Self::Lock => "lock",
        })
    }
}

/// One row of a profile, which is a lock, a hand-off or an object on which threads wait idly.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Lock {
    /// An identifier that is the same in every profile of a session.
    pub id: Text,
    /// The lock's symbol, or else the name of its primitive or of the function that waits for it.
    pub name: Text,
    /// The kind of object that the lock is.
    pub kind: Kind,
    /// The way in which threads lose time on it.
    #[serde(default)]
    pub pattern: Pattern,
    /// An estimate of how much sooner the process would have done the same work without this row.
    #[serde(default)]
    pub gain_ns: u64,
    /// The place in the program's own source that uses the lock most.
    #[serde(default)]
    pub site: Option<Frame>,
    /// The ID of the process that waits for the lock most.
    pub pid: u32,
    /// The name of the process `pid`.
    pub process: Text,
    /// The IDs of all processes that wait for the lock.
    pub pids: Vec<u32>,
    /// The futex's address in `pid`. A lock whose waiters each sleep on their own futex has none, and
    /// its counts are estimated from stack samples.
    pub address: Option<Text>,
    /// The number of waits that ended with a wake-up.
    pub waits: u64,
    /// The total time of those waits, plus that of the threads which are still blocked, plus `spin_ns`.
    pub wait_ns: u64,
    /// The CPU time in spin loops and contended atomic instructions, by CPU samples.
    #[serde(default)]
    pub spin_ns: u64,
    /// The CPU time in the kernel of the futex calls, by CPU samples.
    #[serde(default)]
    pub call_ns: u64,
    /// The median time of the waits that ended with a wake-up.
    pub p50_ns: u64,
    /// The 99th percentile of the same times.
    pub p99_ns: u64,
    /// The longest of the same times.
    pub max_ns: u64,
    /// The histogram of the same times, without its empty buckets.
    pub histogram: Vec<Bucket>,
    /// The number of threads that are blocked on the lock now.
    pub waiters_now: u64,
    /// The longest time that one of the blocked threads has waited so far.
    pub blocked_ns: u64,
    /// The ID of the thread that holds the lock while others are blocked, if the lock records its owner.
    pub owner: Option<u32>,
    /// Whether the lock's owner waits, through other locks, for this lock.
    pub deadlocked: bool,
    /// The number of wait calls that did not sleep, because the futex word had changed.
    pub retries: u64,
    /// The number of waits that timed out.
    pub timeouts: u64,
    /// The number of waits that a signal interrupted.
    pub interrupts: u64,
    /// The total time of the waits that timed out or were interrupted. It is not part of `wait_ns`.
    pub cut_short_ns: u64,
    /// The number of hand-offs, which are waits that another thread's futex call ended.
    pub wakes: u64,
    /// The number of hand-offs that work was waiting for.
    #[serde(default)]
    pub delaying_wakes: u64,
    /// The total time from those hand-offs until the wakee ran.
    #[serde(default)]
    pub wake_up_ns: u64,
    /// The number of hand-offs after which the wakee ran on another CPU than its waker.
    pub cross_cpu: u64,
    /// The number of hand-offs after which the wakee ran under another last-level cache than its waker.
    pub cross_llc: u64,
    /// The CPU that most recent wakes came from.
    pub hot_cpu: Option<u32>,
    /// The threads that appear in the lock's stack samples.
    pub threads: Vec<Thread>,
    /// Which thread wakes which, with the most time first.
    #[serde(default)]
    pub wakers: Vec<Waker>,
    /// The stacks that wait for the lock, with the most time first.
    pub waiter_stacks: Vec<Stack>,
    /// The stacks that release the lock, weighted by the wait time that each release ended.
    pub holder_stacks: Vec<Stack>,
    /// The advice for a finding, which is a row with a gain that matters. It is worked out anew when a recording is opened.
    #[serde(skip_deserializing)]
    pub advice: Option<Advice>,
}

impl Lock {
    /// Returns `count` as a percentage of the hand-offs, if there were any.
    pub fn percent_of_wakes(&self, count: u64) -> Option<u64> {
        (self.wakes > 0).then(|| percent(count, self.wakes))
    }

    /// Returns the function whose releases ended the most waiting, and its percentage of the wait time.
    pub fn top_holder(&self) -> Option<(&Frame, u64)> {
        let top = self.holder_stacks.first()?.caller()?;
        let in_top = |stack: &&Stack| stack.caller().is_some_and(|frame| frame.function == top.function);
        let time =
            self.holder_stacks.iter().filter(in_top).map(|stack| stack.wait_ns).fold(0, u64::saturating_add);
        Some((top, percent(time, self.asleep_ns())))
    }

    /// Returns the part of `wait_ns` in which threads slept.
    pub fn asleep_ns(&self) -> u64 {
        self.wait_ns.saturating_sub(self.spin_ns)
    }

    /// Returns whether the lock is one process's `pthread_mutex_t` in glibc's shared library, which is what the
    /// interposer can take over.
    pub fn is_interposable(&self) -> bool {
        let is_pthread_mutex = |stack: &Stack| {
            let mut library = stack.frames.iter().take(stack.library_frames);
            let is_glibcs = |frame: &Frame| {
                frame.is_in_libc() && !frame.is_in_musl() && frame.function.contains("pthread_")
            };
            // A runtime's own mutex guards its threads' sleep, and none of the program's data.
            library.clone().any(is_glibcs) && !library.any(Frame::is_in_runtime)
        };
        (self.kind, self.pids.len() > 1) == (Kind::Mutex, false)
            && self.address.is_some()
            && self.waiter_stacks.first().is_some_and(is_pthread_mutex)
    }

    /// Returns the program's own frame that has the most time among the waiters, or else among the holders. If
    /// the lock is named after one of the program's functions, the frame is in that function.
    pub(crate) fn find_site(&self) -> Option<Frame> {
        let heaviest = |stacks: &[Stack]| {
            let mut times: BTreeMap<&Frame, u64> = BTreeMap::new();
            for (frame, stack) in stacks.iter().filter_map(|stack| Some((stack.own_frame()?, stack))) {
                let time = times.entry(frame).or_default();
                *time = time.saturating_add(stack.wait_ns);
            }
            times
                .into_iter()
                .max_by_key(|(frame, time)| (frame.function == self.name, *time))
                .map(|(frame, _)| frame.clone())
        };
        heaviest(&self.waiter_stacks).or_else(|| heaviest(&self.holder_stacks))
    }
}

/// Returns `part` as a rounded percentage of `whole`, and at most 100.
pub fn percent(part: u64, whole: u64) -> u64 {
    (100.0 * part as f64 / whole.max(1) as f64).round().min(100.0) as u64
}

/// A bucket of a histogram, in which `count` waits took at least `from_ns` and less than `to_ns`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the type's own line says it")]
pub struct Bucket {
    pub from_ns: u64,
    pub to_ns: u64,
    pub count: u64,
}

/// One thread's waiting on a lock, estimated from stack samples.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Thread {
    /// The thread's ID.
    pub tid: u32,
    /// The thread's name.
    pub name: Text,
    /// The time that the thread waited for the lock.
    pub wait_ns: u64,
    /// The time that the thread kept others waiting.
    pub caused_ns: u64,
}

/// The wake-ups of one thread by another on one lock, estimated from stack samples.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Waker {
    /// The ID of the thread that wakes.
    pub tid: u32,
    /// The name of that thread.
    pub name: Text,
    /// The ID of the thread that is woken.
    pub wakee_tid: u32,
    /// The name of that thread.
    pub wakee_name: Text,
    /// The wait time that these wake-ups ended.
    pub wait_ns: u64,
}

/// A call stack with its share of a lock's `wait_ns`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stack {
    /// The part of the lock's wait time that is attributed to this stack.
    pub wait_ns: u64,
    /// The number of innermost frames that belong to the threading library, or only wrap it.
    pub library_frames: usize,
    /// The frames, with the innermost first.
    pub frames: Vec<Frame>,
}

impl Stack {
    /// Returns the frames outside the threading library, or all frames if there are no others.
    pub fn own_frames(&self) -> &[Frame] {
        self.frames.get(self.library_frames..).filter(|frames| !frames.is_empty()).unwrap_or(&self.frames)
    }

    /// Returns the function that called the threading library.
    pub fn caller(&self) -> Option<&Frame> {
        self.own_frames().first()
    }

    /// Returns the innermost frame outside the threading library that is in the program's own source.
    pub fn own_frame(&self) -> Option<&Frame> {
        let frames = self.frames.get(self.library_frames..)?;
        own_frame(frames).map(|index| &frames[index])
    }
}

/// One function in a stack.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Frame {
    /// The function's demangled name, or else `module+0xoffset`.
    pub function: Text,
    /// The function's source file, where there is debug information.
    pub file: Option<Text>,
    /// The line in that file.
    pub line: Option<u32>,
    /// The file name of the binary or library that contains the function. Interpreted and generated code has none.
    pub module: Option<Text>,
}

impl Frame {
    /// Returns whether the function's name is known.
    pub fn has_name(&self) -> bool {
        !self.is_nameless() && &*self.function != UNKNOWN_CODE
    }

    /// Returns whether the frame's module has no symbol for the function.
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
        match (self.file.as_deref().map(short_path), self.line) {
            (Some(file), Some(line)) => write!(f, " ({file}:{line})"),
            _ => Ok(()),
        }
    }
}

/// Returns a path's file name, with its folder where many files have that name.
fn short_path(path: &str) -> &str {
    let mut slashes = path.rmatch_indices('/').map(|(index, _)| index + 1);
    let name = &path[slashes.next().unwrap_or(0)..];
    let is_common = ["__init__.py", "index.js", "mod.rs"].contains(&name) || path.starts_with("node:");
    if is_common { &path[slashes.next().unwrap_or(0)..] } else { name }
}

/// A line of advice.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Advice {
    /// A suggestion of what to try.
    pub text: String,
    /// The figures that the suggestion rests on.
    pub evidence: String,
    /// The cost model's prediction. It depends on the reader's machine, so it is never read from a recording.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prediction: Option<String>,
}
