//! Recognises futex calls, and other calls that wake threads, in a task's saved registers.
//!
//! A task's registers stay saved for as long as it is inside a system call, so any hook can tell
//! what it is doing without having seen the call begin. The numbers are x86's.

#![cfg_attr(not(test), no_std)]
#![forbid(unsafe_code)]

/// `__USER32_CS`, the code segment of a task that runs 32-bit code.
pub const COMPAT_CODE_SEGMENT: u64 = 0x23;

/// The registers that a task entered the kernel with.
#[derive(Debug, Clone, Copy)]
pub struct Registers {
    /// The system call's number, or -1 after an interrupt or a fault.
    pub number: u64,
    /// Whether the task runs 32-bit code.
    pub compat: bool,
    /// The task's instruction pointer in user space.
    pub ip: u64,
    /// The system call's first three arguments.
    pub args: [u64; 3],
}

/// A futex call that puts its caller to sleep, or wakes others.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Call {
    /// The call waits on a futex.
    Wait {
        /// The futex's address in user space. For `futex_waitv`, it is the address of the list of futexes.
        address: u64,
    },
    /// The call wakes waiters.
    Wake {
        /// Whether the call may wake more than one waiter.
        broadcast: bool,
    },
}

const FUTEX: u32 = 202;
const FUTEX_COMPAT: u32 = 240;
const FUTEX_TIME64_COMPAT: u32 = 422;
// Calls from 424 on have one number in every ABI.
const IO_URING_ENTER: u32 = 426;
const EPOLL_PWAIT2: u32 = 441;
const FUTEX_WAITV: u32 = 449;
const FUTEX2_WAKE: u32 = 454;
const FUTEX2_WAIT: u32 = 455;
const FUTEX2_REQUEUE: u32 = 456;

/// The command is in the low bits of the operation. Flags start at `FUTEX_PRIVATE_FLAG`, 128.
const COMMAND_MASK: u64 = 127;
const WAIT: u64 = 0;
const WAKE: u64 = 1;
const REQUEUE: u64 = 3;
const CMP_REQUEUE: u64 = 4;
const WAKE_OP: u64 = 5;
const LOCK_PI: u64 = 6;
const UNLOCK_PI: u64 = 7;
const WAIT_BITSET: u64 = 9;
const WAKE_BITSET: u64 = 10;
const WAIT_REQUEUE_PI: u64 = 11;
const CMP_REQUEUE_PI: u64 = 12;
const LOCK_PI2: u64 = 13;

/// The second and third arguments of `futex(2)`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Operation {
    /// The command and its flags.
    pub code: u32,
    /// For a wait, the value that the futex is expected to have.
    pub value: u32,
}

impl Operation {
    /// Whether the operation takes a priority-inheritance lock.
    pub fn locks_pi(self) -> bool {
        matches!(u64::from(self.code) & COMMAND_MASK, LOCK_PI | LOCK_PI2)
    }

    /// Whether the operation is the plain `FUTEX_WAIT`.
    pub fn is_plain_wait(self) -> bool {
        u64::from(self.code) & COMMAND_MASK == WAIT
    }

    /// Whether the futex is private, so that only this process can wake its waiters.
    pub fn is_private(self) -> bool {
        self.code & 128 != 0
    }
}

impl Registers {
    /// Returns the futex call that the task is in, if any.
    #[inline(always)]
    pub fn futex_call(&self) -> Option<Call> {
        let [address, operation, count] = self.args;
        let wake = Call::Wake { broadcast: count as i32 > 1 };
        match (self.number as u32, self.compat) {
            (FUTEX, false) | (FUTEX_COMPAT | FUTEX_TIME64_COMPAT, true) => match operation & COMMAND_MASK {
                WAIT | WAIT_BITSET | LOCK_PI | LOCK_PI2 | WAIT_REQUEUE_PI => Some(Call::Wait { address }),
                WAKE | WAKE_BITSET | REQUEUE | CMP_REQUEUE | WAKE_OP => Some(wake),
                UNLOCK_PI | CMP_REQUEUE_PI => Some(Call::Wake { broadcast: false }),
                _ => None,
            },
            (FUTEX2_WAIT | FUTEX_WAITV, _) => Some(Call::Wait { address }),
            (FUTEX2_WAKE | FUTEX2_REQUEUE, _) => Some(wake),
            _ => None,
        }
    }

    /// Whether the call is `exit` or `exit_group`.
    #[inline(always)]
    pub fn exits(&self) -> bool {
        matches!((self.number as u32, self.compat), (60 | 231, false) | (1 | 252, true))
    }

    /// Whether the call is `sched_yield`.
    #[inline(always)]
    pub fn yields(&self) -> bool {
        matches!((self.number as u32, self.compat), (24, false) | (158, true))
    }

    /// Whether the call reads or writes a file descriptor, and so may wake the thread at the other end of a
    /// pipe, a socket or an eventfd.
    #[inline(always)]
    pub fn passes_data(&self) -> bool {
        // The calls are `read`, `write`, `readv`, `writev`, the six that send or receive on a socket, and
        // `splice`. A 32-bit program has `socketcall` too.
        matches!(
            (self.number as u32, self.compat),
            (0 | 1 | 19 | 20 | 44..=47 | 299 | 307 | 275, false)
                | (3 | 4 | 145 | 146 | 369..=372 | 337 | 345 | 313 | 102, true)
                | (IO_URING_ENTER, _)
        )
    }

    /// Whether the call may sleep until another thread [passes data](Self::passes_data).
    #[inline(always)]
    pub fn waits_for_data(&self) -> bool {
        // The calls are the forms of `poll`, `select` and `epoll_wait`.
        self.passes_data()
            || matches!(
                (self.number as u32, self.compat),
                (7 | 271 | 23 | 270 | 232 | 281, false)
                    | (168 | 309 | 414 | 142 | 308 | 413 | 256 | 319, true)
                    | (EPOLL_PWAIT2, _)
            )
    }

    /// Whether the task is in a system call, and did not enter the kernel by an interrupt or a fault.
    #[inline(always)]
    pub fn is_in_call(&self) -> bool {
        self.number as i64 >= 0
    }

    /// Whether the call is `futex_waitv`, whose address is that of a list.
    #[inline(always)]
    pub fn waits_on_list(&self) -> bool {
        self.number as u32 == FUTEX_WAITV
    }

    /// Returns the operation with its flags, and the expected value, if the call is `futex(2)` itself.
    #[inline(always)]
    pub fn operation(&self) -> Option<Operation> {
        let is_futex = matches!(
            (self.number as u32, self.compat),
            (FUTEX, false) | (FUTEX_COMPAT | FUTEX_TIME64_COMPAT, true)
        );
        is_futex.then_some(Operation { code: self.args[1] as u32, value: self.args[2] as u32 })
    }

    /// For a task that is waking a futex waiter, returns whether its call may wake several. Returns `None` if
    /// the task did not ask for the wake-up, whose cause is then a signal, a time-out or a thread's exit.
    #[inline(always)]
    pub fn wakes_many(&self) -> Option<bool> {
        match self.futex_call() {
            Some(Call::Wake { broadcast }) => Some(broadcast),
            // `IORING_OP_FUTEX_WAKE` keeps its count in the ring, so assume that it may wake several.
            None if self.number as u32 == IO_URING_ENTER => Some(true),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn call(number: u32, compat: bool, operation: u64, count: u64) -> Option<Call> {
        Registers { number: number.into(), compat, ip: 0, args: [0x1000, operation, count] }.futex_call()
    }

    #[test]
    fn flags_do_not_hide_the_command() {
        // The flags are the private flag, the real-time clock, and the robust unlock of recent kernels.
        for flags in [0, 128, 128 | 256, 128 | 512] {
            assert_eq!(call(FUTEX, false, WAKE | flags, 1), Some(Call::Wake { broadcast: false }));
            assert_eq!(call(FUTEX, false, WAIT_BITSET | flags, 2), Some(Call::Wait { address: 0x1000 }));
        }
    }

    #[test]
    fn the_count_is_a_32_bit_integer() {
        assert_eq!(call(FUTEX, false, WAKE, i32::MAX as u64), Some(Call::Wake { broadcast: true }));
        assert_eq!(call(FUTEX, false, WAKE, 0xdead_0000_0001), Some(Call::Wake { broadcast: false }));
        // The third argument of an unlock means nothing.
        assert_eq!(call(FUTEX, false, UNLOCK_PI, 99), Some(Call::Wake { broadcast: false }));
    }

    #[test]
    fn a_number_counts_only_in_its_own_abi() {
        assert!(call(FUTEX_COMPAT, true, WAKE, 1).is_some());
        assert_eq!(call(FUTEX_COMPAT, false, WAKE, 1), None);
        assert_eq!(call(FUTEX, true, WAKE, 1), None);
        assert_eq!(call(u32::MAX, false, WAKE, 1), None);
    }
}
