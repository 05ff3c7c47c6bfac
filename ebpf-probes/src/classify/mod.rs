//! Tells from a stack what kind of object a futex belongs to.
//!
//! The kernel cannot tell, because a mutex and an idle thread pool make the same system call. So the frames
//! are read from the innermost outward, for as long as they belong to a threading library. Where nothing is
//! recognised, the kind is "unknown".

mod rules;
mod wrappers;

use futexd_syscall::Operation;

use crate::profile::Frame;
use crate::profile::Kind::{self, *};
use rules::Meaning;
pub use rules::{GO_MUTEX, GO_SCHEDULER, JAVA_MONITOR, MUSL_LOCK, OPENMP_BARRIER, PYTHON_LOCK};

/// The name of CPython's global lock.
pub const GIL: &str = "CPython GIL";
/// The name of all waits in Ruby's interpreter. Without its symbols, a queue cannot be told from its global lock.
const RUBY_WAIT: &str = "Ruby queue or GVL";
const NODE_MODULES: [&str; 2] = ["node", "libnode"];
/// The kernel's `FUTEX_WAITERS` bit, which is set in a robust mutex's word while threads wait. musl sets it in all.
const WAITERS_BIT: u32 = 1 << 31;
/// The ends of the paths of Python's modules whose waits are all for an event.
const PYTHON_EVENT_FILES: [&str; 4] =
    ["/threading.py", "/queue.py", "/concurrent/futures/thread.py", "/multiprocessing/pool.py"];

/// The facts about a futex that one stack reveals.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Classification {
    pub kind: Kind,
    /// Whether the futex belongs to the waiting thread rather than to the lock, which then can be
    /// known only by where it is used.
    pub per_thread: bool,
    /// Whether the primitive may serve as a lock although its kind is an idle one. Only its use tells.
    pub may_lock: bool,
    /// The name of a runtime's primitive, whose native callers say nothing.
    pub label: Option<&'static str>,
    /// Whether all waits with this label are one row, wherever the program was.
    pub is_process_wide: bool,
    /// The number of innermost frames that belong to the threading library, to the language's runtime or to a
    /// wrapper of a lock call.
    pub library_frames: usize,
}

/// Classifies the stack of a thread in a futex call or a stall. `operation` is given if the thread is a waiter in
/// `futex(2)`.
pub fn classify(frames: &[Frame], operation: Option<Operation>) -> Classification {
    let mut class = Classification::default();
    // The first frame that is not the C library's `syscall` is the one that has chosen the call's arguments.
    let issuer = frames.iter().find(|frame| &*frame.function != "syscall");
    let is_stripped = issuer.is_some_and(|frame| frame.is_nameless() && is_in_threading_module(frame));
    let is_musl = issuer.is_some_and(Frame::is_in_musl);
    // In a stripped glibc or GLib, a mutex inside a condition wait shows only in the call itself.
    let is_contended_mutex =
        |call: Operation| is_stripped && !is_musl && call.is_plain_wait() && call.value == 2;
    if operation.is_some_and(|call| call.locks_pi() || is_contended_mutex(call)) {
        class.kind = Mutex;
    }

    // A runtime's native frames are the program's only where it has none in its own language.
    let has_own_language = frames.iter().any(|frame| frame.module.is_none() && frame.has_name());
    for frame in frames {
        let names = [normalised_name(&frame.function), name_from_file(frame).unwrap_or_default()];
        // This is the body of a thread, with all that the compiler has inlined into it.
        if names[0].ends_with("__rust_begin_short_backtrace") {
            break;
        }
        let previous = frames[..class.library_frames].last();
        let meaning =
            rules::meaning(&frame.function, &names).or_else(|| python_meaning(frame)).or_else(|| {
                let is_library = (frame.is_nameless() && is_in_threading_module(frame))
                    || (frame.is_in_runtime() && (has_own_language || frame.is_nameless()))
                    // V8 leaves the stub through which JavaScript calls C++ out of its perf map.
                    || (!frame.has_name() && has_own_language && previous.is_some_and(|frame| frame.is_in_module(&NODE_MODULES)))
                    || (previous.is_some() && class.kind != Unknown && wrappers::is_wrapper(&frame.function));
                is_library.then_some(Meaning::Library)
            });
        let Some(meaning) = meaning else { break };
        class.library_frames += 1;
        class.apply(meaning);
    }

    let library = &frames[..class.library_frames];
    if class.kind == Unknown && issuer.is_some_and(|frame| frame.is_in_libc() && !library.is_empty()) {
        class.kind = operation.map_or(Unknown, if is_musl { musl_kind } else { glibc_kind });
        class.label = (is_musl && class.kind == Mutex).then_some(MUSL_LOCK);
    }
    class.add_label_by_module(library);
    // libuv's pool has the only threads that wait for a condition variable in a function called `worker`, or in libuv.
    let is_uv_worker = |frame: &Frame| {
        &*frame.function == "worker" && frame.is_in_runtime() || frame.is_in_module(&["libuv"])
    };
    let is_uv_wait = library.last().is_some_and(|frame| &*frame.function == "uv_cond_wait");
    if class.kind == Condvar && is_uv_wait && frames.get(library.len()).is_some_and(is_uv_worker) {
        class.label = Some("libuv thread pool");
    }
    class
}

impl Classification {
    /// Takes in the meaning of the next frame outward. One primitive is often built on another, and the outer one is
    /// what the program meant. But a wait for a mutex is contention, whatever the mutex is part of.
    fn apply(&mut self, meaning: Meaning) {
        let is_pythons = |label: Option<&str>| label == Some(PYTHON_LOCK);
        match (self.kind, meaning) {
            (Mutex, _) | (_, Meaning::Library) => {}
            // A thread that Python's lock has let go waits for the GIL before it returns.
            (Condvar, Meaning::Parks(_, label)) if is_pythons(label) => {}
            (_, Meaning::Object(kind, label)) => (self.kind, self.label) = (kind, label.or(self.label)),
            (_, Meaning::Parks(kind, label)) => {
                *self = Self { kind, label, per_thread: true, may_lock: is_pythons(label), ..*self };
            }
            (Parked, Meaning::MayLock) => self.may_lock = true,
            (Semaphore | Unknown, Meaning::MayLock) => {
                (self.label, self.may_lock) = (Some(PYTHON_LOCK), true)
            }
            (_, Meaning::MayLock) => {}
            (_, Meaning::AwaitsEvent) => self.may_lock = false,
        }
    }

    /// Labels the primitives of the runtimes whose functions have no names when they are stripped.
    fn add_label_by_module(&mut self, library: &[Frame]) {
        let Some(user) = library.iter().find(|frame| !frame.is_in_libc()).filter(|_| self.label.is_none())
        else {
            return;
        };
        if user.is_in_module(&["libruby", "ruby"]) {
            self.label = Some(if self.kind == Mutex { "Ruby VM mutex" } else { RUBY_WAIT });
            self.is_process_wide = true;
        } else if user.is_in_module(&["libgomp", "libomp", "libiomp"]) && self.kind == Unknown {
            *self = Self {
                kind: Barrier,
                label: Some(OPENMP_BARRIER),
                per_thread: true,
                is_process_wide: true,
                ..*self
            };
        } else if user.is_in_module(&["libjvm"]) && self.kind == Mutex {
            self.label = Some("JVM mutex");
        }
    }
}

/// Returns the meaning of a frame of Python's standard library.
fn python_meaning(frame: &Frame) -> Option<Meaning> {
    let file = frame.file.as_deref().filter(|_| frame.module.is_none() && !frame.is_own())?;
    // These two take the lock of a `Condition`, and the others wait for it to be notified.
    let takes_lock = ["__enter__", "_acquire_restore"].contains(&&*frame.function);
    // Further out, these modules only start the thread.
    let is_primitive = PYTHON_EVENT_FILES.iter().any(|end| file.ends_with(end))
        && !["run", "_bootstrap_inner"].contains(&&*frame.function);
    is_primitive.then_some(if takes_lock { Meaning::Library } else { Meaning::AwaitsEvent })
}

/// Returns the kind of a wait in glibc by its arguments. glibc reaches some waits by tail calls to functions that it
/// does not export, and a short sample may end before any that tells.
fn glibc_kind(call: Operation) -> Kind {
    match call.value {
        value if value & WAITERS_BIT != 0 => Mutex,
        _ if call.is_plain_wait() => Unknown,
        0 => Semaphore,
        2 if call.is_private() => Mutex,
        // The word holds the ID of the thread that is waited for, or in newer glibc its state.
        2.. if !call.is_private() => Join,
        _ => Unknown,
    }
}

/// Returns the kind of a wait in one of musl's internal functions by its arguments.
fn musl_kind(call: Operation) -> Kind {
    if call.value & WAITERS_BIT != 0 { Mutex } else { Unknown }
}

/// Returns whether the frame is in a library whose functions below a futex call are all its primitives' own.
fn is_in_threading_module(frame: &Frame) -> bool {
    frame.is_in_libc() || frame.is_in_module(&["libglib", "libgomp", "libomp", "libiomp"])
}

/// Returns a function's name without the prefixes and brackets that differ between builds.
fn normalised_name(function: &str) -> String {
    let mut name = function.trim_start_matches(['_', '<']);
    for prefix in ["GI_", "new_"] {
        name = name.strip_prefix(prefix).unwrap_or(name).trim_start_matches('_');
    }
    name.replace('>', "")
}

/// Derives a function's qualified name from its source file. With line tables alone, the debug information
/// has only the last part of the name.
fn name_from_file(frame: &Frame) -> Option<String> {
    let file = frame.file.as_deref()?;
    if file.contains("/include/c++/") {
        return Some("std::".to_owned());
    }
    // The path looks like `library/std/src/sync/barrier.rs` or `parking_lot-0.12.5/src/condvar.rs`.
    let (package, module) = file.strip_suffix(".rs")?.rsplit_once("/src/")?;
    let (parent, package) = package.rsplit_once('/')?;
    let package = if parent.ends_with("library") { package } else { package.rsplit_once('-')?.0 };
    Some(format!("{package}::{}::{}", module.replace('/', "::"), frame.function))
}

#[cfg(test)]
mod tests {
    use super::*;

    const WAIT: u32 = 128;
    const WAIT_BITSET: u32 = 128 | 256 | 9;

    fn class(stack: &str, code: u32, value: u32) -> Classification {
        let frame = |name: &str| Frame {
            function: name.replace('?', "libc.so.6+0x8").into(),
            module: Some("libc.so.6".into()),
            ..Frame::default()
        };
        classify(&stack.split(' ').map(frame).collect::<Vec<_>>(), Some(Operation { code, value }))
    }

    #[test]
    fn retaking_the_mutex_of_a_condition_wait_is_contention() {
        assert_eq!(class("? ? pthread_cond_wait worker", WAIT_BITSET, 0).kind, Condvar);
        assert_eq!(class("? ? pthread_cond_wait worker", WAIT, 2).kind, Mutex);
        assert_eq!(
            class("__GI___lll_lock_wait __pthread_mutex_cond_lock ___pthread_cond_wait worker", WAIT, 2).kind,
            Mutex
        );
    }

    #[test]
    fn the_outer_primitive_is_the_one_that_was_meant() {
        let monitor = class(
            "? pthread_cond_wait os::PlatformEvent::park() ObjectMonitor::EnterI(JavaThread*) x",
            WAIT_BITSET,
            0,
        );
        assert_eq!((monitor.kind, monitor.per_thread, monitor.library_frames), (Mutex, true, 4));
        assert_eq!(class("syscall <std::sys::sync::condvar::futex::Condvar>::wait <std::sync::barrier::Barrier>::wait f", WAIT_BITSET, 1).kind, Barrier);
    }

    #[test]
    fn a_wrapper_is_never_the_caller() {
        let holder = class("? pthread_mutex_unlock sqlite3_mutex_leave sqlite3_free main", WAIT, 0);
        assert_eq!((holder.kind, holder.library_frames), (Mutex, 3));
        assert_eq!(class("? pthread_cond_wait uv_cond_wait worker", WAIT_BITSET, 0).library_frames, 3);
    }

    #[test]
    fn a_programs_own_futex_is_unknown_whatever_is_further_out() {
        let own = class("syscall my_lock pthread_mutex_lock", WAIT, 2);
        assert_eq!((own.kind, own.library_frames), (Unknown, 1));
    }
}
