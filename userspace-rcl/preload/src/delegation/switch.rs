//! The context switches.
//!
//! A context at rest is a stack with a return address and the six callee-saved registers on top. Both
//! sides resume one with a jump: it was not their own call that pushed the address, so a `ret` would be
//! mispredicted.
//!
//! On a server, the GS base points to its [`Post`]. The program's own threads have zero there.

use std::arch::{asm, naked_asm};
use std::ffi::c_int;
use std::mem::offset_of;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};

use super::{Client, Reason, Server, arrive, client};
use crate::layout::Mutex;
use crate::process::{LIVE, Live};

/// The values of [`Post::selector`], as Syscall User Dispatch defines them.
pub const ALLOW: u8 = 0;
pub const BLOCK: u8 = 1;

/// What a section and a signal handler need to know of their server. Only its thread touches this.
#[repr(C)]
pub struct Post {
    /// Where the server's loop goes on.
    pub stack: AtomicUsize,
    pub instruction: AtomicUsize,
    /// The server's own.
    pub thread_pointer: AtomicUsize,
    /// The running section's.
    pub client: AtomicUsize,
    /// `BLOCK` exactly while a section runs, so that the kernel traps its system calls.
    pub selector: AtomicU8,
    /// The section should leave, and was at an instruction where it could not be made to.
    pub overdue: AtomicBool,
}

macro_rules! push_context {
    () => {
        ".irp register, rbp, rbx, r12, r13, r14, r15
            push \\register
            .cfi_adjust_cfa_offset 8
            .cfi_rel_offset \\register, 0
        .endr"
    };
}

macro_rules! pop_registers {
    () => {
        ".irp register, r15, r14, r13, r12, rbx, rbp
            pop \\register
            .cfi_adjust_cfa_offset -8
            .cfi_restore \\register
        .endr"
    };
}

/// Returns on `server` with `mutex` held. The calling kernel thread goes on from wherever the context
/// next comes home.
///
/// # Safety
/// `client` must be the calling thread's, and at home.
#[unsafe(naked)]
pub unsafe extern "C" fn depart(mutex: &Mutex, server: &Server, client: &Client) -> c_int {
    naked_asm!(
        ".cfi_startproc",
        push_context!(),
        "mov rbx, rdx",
        "mov r12, rdi",
        "mov r13, rsp",
        "mov rcx, rsp",
        "mov byte ptr [rbx + {away}], 1",
        // The side stack lies just below the client. A backtrace ends there.
        "mov rsp, rbx",
        ".cfi_remember_state",
        ".cfi_undefined rip",
        "call {travel}",
        "test rax, rax",
        "cmovnz r13, rax",
        "mov rsp, r13",
        ".cfi_restore_state",
        "mov byte ptr [rbx + {away}], 0",
        "cmp byte ptr [rbx + {has_deferred}], 0",
        "je 2f",
        "push rax",
        ".cfi_adjust_cfa_offset 8",
        "mov rdi, rbx",
        "call {catch_up}",
        "pop rax",
        ".cfi_adjust_cfa_offset -8",
        "2:",
        "mov rdi, r12",
        pop_registers!(),
        // If it never left, it takes the mutex here.
        "test rax, rax",
        "jz {arrive}",
        "xor eax, eax",
        "pop rcx",
        ".cfi_adjust_cfa_offset -8",
        ".cfi_register rip, rcx",
        "notrack jmp rcx",
        ".cfi_endproc",
        away = const Client::AWAY,
        has_deferred = const Client::HAS_DEFERRED,
        travel = sym client::travel,
        catch_up = sym client::catch_up,
        arrive = sym arrive,
    )
}

/// Runs the context on `stack` until it comes home. Returns its stack then, and the reason.
///
/// # Safety
/// The caller must be a server, with the thread pointer of the client that [`depart`]ed with `stack`.
#[inline(always)]
pub unsafe fn host(mutex: *const Mutex, stack: usize) -> (usize, Reason) {
    let (stack_after, reason): (usize, u32);
    // SAFETY: `go_home` and `trap.rs` come back to the label with this stack pointer and a `Reason`. Every
    // other register is saved here or declared lost.
    unsafe {
        asm!(
            "push rbx",
            "push rbp",
            "lea rax, [rip + 2f]",
            "mov gs:[{instruction}], rax",
            "mov gs:[{stack}], rsp",
            "jmp {enter}",
            "2:",
            "pop rbp",
            "pop rbx",
            instruction = const offset_of!(Post, instruction),
            stack = const offset_of!(Post, stack),
            enter = sym enter,
            inout("rdi") mutex => _, inout("rsi") stack => stack_after, out("edx") reason,
            out("r12") _, out("r13") _, out("r14") _, out("r15") _, clobber_abi("C"),
        );
        (stack_after, std::mem::transmute::<u32, Reason>(reason))
    }
}

/// Takes the mutex in rdi for the context in rsi, and returns from that context's call of [`depart`].
#[unsafe(naked)]
unsafe extern "C" fn enter() {
    naked_asm!(
        ".cfi_startproc",
        "mov byte ptr gs:[{selector}], {block}",
        "mov rsp, rsi",
        ".cfi_def_cfa_offset 56",
        pop_registers!(),
        "push rax",
        ".cfi_adjust_cfa_offset 8",
        "call {arrive}",
        "pop rcx",
        ".cfi_adjust_cfa_offset -8",
        "pop rcx",
        ".cfi_adjust_cfa_offset -8",
        ".cfi_register rip, rcx",
        "notrack jmp rcx",
        ".cfi_endproc",
        selector = const offset_of!(Post, selector),
        block = const BLOCK,
        arrive = sym arrive,
    )
}

/// Returns 0 on the caller's own thread, which may be this one. The CPU must be able to read GS.
#[unsafe(naked)]
pub(super) extern "C" fn go_home(reason: Reason) -> c_int {
    naked_asm!(
        ".cfi_startproc",
        // These can fault, so they come before the test.
        push_context!(),
        "rdgsbase rax",
        "lea rdx, [rip + {live} + {servers}]",
        "mov rcx, rax",
        "sub rcx, rdx",
        "cmp rcx, {size}",
        "jb 2f",
        ".cfi_remember_state",
        pop_registers!(),
        "xor eax, eax",
        "ret",
        ".cfi_restore_state",
        "2:",
        "mov edx, edi",
        "mov rsi, rsp",
        "mov rsp, [rax + {stack}]",
        ".cfi_undefined rip",
        "mov byte ptr [rax + {selector}], {allow}",
        "notrack jmp [rax + {instruction}]",
        ".cfi_endproc",
        stack = const offset_of!(Post, stack),
        instruction = const offset_of!(Post, instruction),
        selector = const offset_of!(Post, selector),
        allow = const ALLOW,
        live = sym LIVE,
        servers = const offset_of!(Live, servers),
        size = const size_of::<[Server; futexd_link::MAX_SERVERS]>(),
    )
}

/// Fetches the lines around a context for writing. They then cross in parallel, and each only once.
#[inline(always)]
pub fn prefetch(stack: usize) {
    // SAFETY: a prefetch never faults.
    unsafe {
        asm!("prefetchw [{0}]", "prefetchw [{0} + 64]", "prefetchw [{0} + 128]", in(reg) stack, options(nostack, preserves_flags));
    }
}

// The three below need FSGSBASE, which `staff.rs` checks before any server starts.

#[inline(always)]
pub fn gs_base() -> usize {
    let base: usize;
    // SAFETY: it only reads a register. It is not `pure`, since the answer changes with every switch.
    unsafe { asm!("rdgsbase {}", out(reg) base, options(nomem, nostack, preserves_flags)) };
    base
}

/// # Safety
/// The calling thread must be a server, and `post` its own.
pub unsafe fn set_gs_base(post: *const Post) {
    // SAFETY: neither glibc nor Rust uses GS.
    unsafe { asm!("wrgsbase {}", in(reg) post, options(nostack, preserves_flags)) };
}

/// # Safety
/// The storage at `pointer` must outlive its use, and the caller may hold no thread-local address.
#[inline(always)]
pub unsafe fn set_thread_pointer(pointer: usize) {
    // SAFETY: as the caller promises.
    unsafe { asm!("wrfsbase {}", in(reg) pointer, options(nostack, preserves_flags)) };
}
