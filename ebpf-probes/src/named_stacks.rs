//! Names and classifies unwound stacks, and shares each among the samples that have it.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use futexd_probe_abi::Sample;
use futexd_syscall::Operation;
use futexd_text::Text;

use crate::classify::{self, Classification};
use crate::profile::{Frame, UNKNOWN_CODE};
use crate::runtimes::python;
use crate::stacks::Call;
use crate::symbols::{NewNames, SymbolCache};

/// Go's scheduler runs below this function. The frames beyond it are those of a goroutine that has left the thread.
const GO_SCHEDULER_ENTRY: &str = "runtime.mcall";

/// A call stack whose frames have names.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct NamedStack {
    pub frames: Vec<Frame>,
    pub class: Classification,
    /// What the frames and the class were worked out from, which is kept in case better names arrive.
    calls: Vec<Call>,
    operation: Option<Operation>,
}

impl NamedStack {
    /// Returns whether the wait is inside one of the C library's primitives.
    pub fn is_in_pthreads(&self) -> bool {
        self.frames[..self.class.library_frames].iter().any(|frame| frame.function.contains("pthread_"))
    }

    /// Returns whether the wait is part of a wait on a condition variable.
    pub fn is_in_condition_wait(&self) -> bool {
        let names = ["cond_wait", "cond_timedwait", "cond_clockwait", "Condvar"];
        self.frames[..self.class.library_frames]
            .iter()
            .any(|frame| names.iter().any(|name| frame.function.contains(name)))
    }

    /// Returns the frame that called the threading library, or else the outermost.
    pub fn caller(&self) -> Option<&Frame> {
        self.frames.get(self.class.library_frames).or(self.frames.last())
    }

    /// Returns the caller's name. In a stripped library, it is that of the exported function through which it was called.
    pub fn caller_name(&self) -> Option<Text> {
        let caller = self.caller()?;
        let mut in_module =
            self.frames[self.class.library_frames..].iter().take_while(|frame| frame.module == caller.module);
        Some(in_module.find(|frame| frame.has_name()).unwrap_or(caller).function.clone())
    }
}

/// The stacks that have got better names, each under the address of the stack that it replaces.
pub struct Replacements(HashMap<*const NamedStack, Rc<NamedStack>>);

impl Replacements {
    pub fn apply(&self, stack: &mut Rc<NamedStack>) {
        if let Some(new) = self.0.get(&Rc::as_ptr(stack)) {
            *stack = new.clone();
        }
    }
}

/// All stacks that are in use.
pub struct NamedStacks {
    pub symbols: SymbolCache,
    known: HashSet<Rc<NamedStack>>,
}

impl NamedStacks {
    pub fn new(symbols: SymbolCache) -> Self {
        Self { symbols, known: HashSet::new() }
    }

    /// Returns the named stack of a sample.
    pub fn of(&mut self, sample: &Sample, calls: Vec<Call>) -> Rc<NamedStack> {
        // The expected value is reduced to what `classify` tells apart. A counter or a thread's ID would
        // otherwise make every stack a new one.
        let value = if sample.value >> 31 == 0 { sample.value.min(3) } else { 1 << 31 };
        let is_wait = sample.operation != u32::MAX && sample.role != Sample::HOLDER;
        self.name(calls, is_wait.then_some(Operation { code: sample.operation, value }))
    }

    fn name(&mut self, calls: Vec<Call>, operation: Option<Operation>) -> Rc<NamedStack> {
        let mut frames: Vec<Frame> = calls.iter().flat_map(|call| self.symbols.frames(call)).collect();
        // Python's frames follow the native ones, and take the place of those that run its bytecode.
        let is_python = |call: &&Call| matches!(call, Call::Interpreted(frame) if frame.file.is_some());
        let native = frames.len() - calls.iter().rev().take_while(is_python).count();
        if native < frames.len() {
            let evaluator =
                frames[..native].iter().position(|frame| frame.function.starts_with(python::EVALUATOR));
            frames.drain(evaluator.unwrap_or(native)..native);
        }
        if let Some(entry) = frames.iter().position(|frame| &*frame.function == GO_SCHEDULER_ENTRY) {
            frames.truncate(entry + 1);
        }

        let stack = NamedStack { class: classify::classify(&frames, operation), frames, calls, operation };
        self.known.get(&stack).cloned().unwrap_or_else(|| {
            let shared = Rc::new(stack);
            self.known.insert(shared.clone());
            shared
        })
    }

    /// Names again the stacks that may gain from `new`.
    pub fn rename(&mut self, new: NewNames) -> Replacements {
        let may_gain = |stack: &&Rc<NamedStack>| {
            new.in_debug_files || stack.frames.iter().any(|frame| &*frame.function == UNKNOWN_CODE)
        };
        let old: Vec<Rc<NamedStack>> = self.known.iter().filter(may_gain).cloned().collect();
        Replacements(
            old.iter().map(|old| (Rc::as_ptr(old), self.name(old.calls.clone(), old.operation))).collect(),
        )
    }

    /// Discards the stacks that nothing refers to.
    pub fn prune(&mut self) {
        self.known.retain(|stack| Rc::strong_count(stack) > 1);
    }
}
