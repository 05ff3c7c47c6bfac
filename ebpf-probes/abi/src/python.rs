//! Walks the frames of a CPython thread. The probes do it while the thread is in its futex call, because the frames
//! change as soon as it runs again. The loader does it for a thread that stays asleep.

/// The most Python frames that one sample has.
pub const MAX_FRAMES: usize = 48;
/// The number of threads whose state the probes can look up. Those that were used longest ago are dropped first.
pub const MAX_THREADS: u32 = 4096;
/// The value of [`Layout::cframe_frame`] for a version that has no `_PyCFrame`.
pub const NO_CFRAME: u32 = u32::MAX;

shared_structs! {
    /// The byte offsets that the walk needs, which differ between versions of CPython.
    pub struct Layout {
        /// The offset of `thread_id` in a `PyThreadState`.
        pub state_thread_id: u32,
        /// The offset in a `PyThreadState` of the pointer to its `_PyCFrame`, or else to its innermost frame.
        pub state_frame: u32,
        /// The offset in a `_PyCFrame` of the pointer to the innermost frame, or [`NO_CFRAME`].
        pub cframe_frame: u32,
        /// The offset in a frame of the pointer to its caller's frame.
        pub frame_previous: u32,
        /// The offset in a frame of the pointer to its code object.
        pub frame_code: u32,
        /// The offset in a frame of the pointer to its current instruction.
        pub frame_instruction: u32,
    }

    /// What the loader tells the probes about one thread of an interpreter.
    pub struct Thread {
        /// The address of the thread's `PyThreadState`.
        pub state: u64,
        /// The layout of the interpreter's structures.
        pub layout: Layout,
    }

    /// One frame of a Python stack.
    pub struct Frame {
        /// The address of the function's code object.
        pub code: u64,
        /// The address of the instruction that the frame has reached.
        pub instruction: u64,
    }
}

impl Thread {
    /// Writes the thread's frames to `frames`, innermost first, and their number to `count`. `read` reads a word of
    /// the process's memory.
    ///
    /// Nothing is written if the state has been freed, and no longer belongs to the thread with `thread_pointer`.
    #[inline(always)]
    pub fn walk(
        &self,
        thread_pointer: u64,
        read: impl Fn(u64) -> u64,
        frames: &mut [Frame; MAX_FRAMES],
        count: &mut u32,
    ) {
        let field = |object: u64, offset: u32| read(object.wrapping_add(offset.into()));
        let layout = &self.layout;
        // glibc's and musl's `pthread_t` is the thread pointer.
        if field(self.state, layout.state_thread_id) != thread_pointer {
            return;
        }
        let mut frame = field(self.state, layout.state_frame);
        if layout.cframe_frame != NO_CFRAME {
            frame = field(frame, layout.cframe_frame);
        }
        for (index, slot) in frames.iter_mut().enumerate() {
            if frame == 0 {
                return;
            }
            slot.code = field(frame, layout.frame_code);
            slot.instruction = field(frame, layout.frame_instruction);
            *count = index as u32 + 1;
            frame = field(frame, layout.frame_previous);
        }
    }
}
