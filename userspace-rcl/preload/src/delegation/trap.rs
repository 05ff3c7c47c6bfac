//! Signals on a server. One that stops a section sends it home in the signal's frame, and the client
//! runs the same instruction again: so a system call or a fault happens on the right thread.

use std::ffi::c_int;
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use libc::siginfo_t;

use super::switch::{self, ALLOW, BLOCK, Post};
use super::{Client, Reason, Server, server};
use crate::kernel::{self, Context, SIGSETXID};
use crate::signals;

/// Room for the floating-point state, which takes 11 KB with AMX.
pub const FPU_ROOM: usize = 16 << 10;
/// `si_code` for a trapped system call.
const SYS_USER_DISPATCH: c_int = 2;
/// `syscall` and `int 0x80` alike.
const SYSCALL_LENGTH: usize = 2;

/// A copy of a signal frame.
#[repr(C, align(64))]
pub struct Frame {
    fpu: [u8; FPU_ROOM],
    context: Context,
    info: siginfo_t,
}

impl Frame {
    /// # Safety
    /// `context` must be the kernel's, with a floating-point state that fits.
    unsafe fn fill(&mut self, info: &siginfo_t, context: &Context) {
        /// From `struct _fpx_sw_bytes`: where it is in the legacy area, and its first field.
        const LEGACY: usize = 512;
        const SOFTWARE_BYTES: usize = 464;
        const XSTATE_MAGIC: u32 = 0x4650_5853;
        // SAFETY: the area is at least the legacy one, and says itself how much longer it is.
        unsafe {
            let [magic, extended] = context.fpu.add(SOFTWARE_BYTES).cast::<[u32; 2]>().read();
            let length: usize = if magic == XSTATE_MAGIC { extended as usize } else { LEGACY };
            ptr::copy_nonoverlapping(context.fpu, self.fpu.as_mut_ptr(), length.min(FPU_ROOM));
        }
        (self.context, self.info) = (*context, *info);
    }

    /// Goes on with the stopped section on the calling thread, whose signals are all blocked, with `mask`.
    ///
    /// # Safety
    /// The frame must be filled, and from this thread's context.
    pub unsafe fn resume(&mut self, mask: u64) -> ! {
        // Unlike a fault, a trap does not happen again.
        if self.info.si_signo == libc::SIGTRAP {
            let _ = kernel::queue(kernel::tid(), &self.info);
        }
        (self.context.mask, self.context.altstack) = (mask, kernel::altstack());
        self.context.fpu = self.fpu.as_mut_ptr();
        // SAFETY: as the caller promises.
        unsafe { kernel::resume(&self.context) }
    }
}

/// Asks `server` to send its section home, and returns whether the signal was sent.
///
/// Every other signal is the program's to use. glibc sends this one with another `si_code`.
pub fn evict(server: &Server) -> bool {
    // SAFETY: it is made of integers.
    let mut info: siginfo_t = unsafe { std::mem::zeroed() };
    (info.si_signo, info.si_code) = (SIGSETXID, libc::SI_QUEUE);
    kernel::queue(server.tid.load(Relaxed), &info).is_ok()
}

/// Handles a signal and does not return, if this thread is a server. `handler` runs the one behind ours.
///
/// # Safety
/// The kernel must have given `info` and `context` to a handler on this thread.
pub unsafe fn on_server_signal(info: &siginfo_t, context: *mut Context, handler: impl FnOnce()) {
    let Some(server) = server::of_this_thread() else { return };
    let post: &Post = &server.post;
    let selector: u8 = post.selector.swap(ALLOW, Relaxed);
    let in_section: bool = selector == BLOCK;
    let signal: c_int = info.si_signo;
    // SAFETY: as the caller promises.
    let instruction: usize = *unsafe { &mut *context }.register(libc::REG_RIP);

    let reason: Option<Reason> = match signal {
        SIGSETXID if info.si_code == libc::SI_QUEUE => {
            server.is_evicting.store(false, Relaxed);
            post.overdue.store(true, Relaxed);
            // This library's own code may be in the middle of a switch.
            (in_section && !is_ours(instruction)).then_some(Reason::Evicted)
        }
        SIGSETXID => {
            as_itself(post, handler);
            None
        }
        // It was sent to the process, and a server cannot block it.
        _ if info.si_code <= 0 => {
            signals::rearm(signal);
            let _ = kernel::send(kernel::pid(), signal);
            None
        }
        libc::SIGSYS if in_section && info.si_code == SYS_USER_DISPATCH => Some(Reason::TrappedSyscall),
        _ if in_section => {
            signals::rearm(signal);
            Some(Reason::Fault)
        }
        _ => {
            signals::take_default(info);
            None
        }
    };
    // SAFETY: as the caller promises. The C library's way back from a handler would be trapped, and this
    // one is exempt.
    unsafe {
        match reason {
            Some(reason) => send_home(post, reason, info, &mut *context),
            None => post.selector.store(selector, Relaxed),
        }
        kernel::resume(context)
    }
}

/// Hands the interrupted section to its client, and makes `context` that of the server's loop.
///
/// # Safety
/// `context` must be the kernel's, from inside a section.
unsafe fn send_home(post: &Post, reason: Reason, info: &siginfo_t, context: &mut Context) {
    if reason == Reason::TrappedSyscall {
        *context.register(libc::REG_RIP) -= SYSCALL_LENGTH;
    }
    let client: *const Client = ptr::with_exposed_provenance(post.client.load(Relaxed));
    // SAFETY: the client waits for the reply, and `staff.rs` has checked that frames fit.
    unsafe { (*(*client).frame.get()).fill(info, context) };

    *context.register(libc::REG_RIP) = post.instruction.load(Relaxed);
    *context.register(libc::REG_RSP) = post.stack.load(Relaxed);
    *context.register(libc::REG_RDX) = reason as usize;
    // The section may have set the direction flag, or left values on the x87 stack.
    *context.register(libc::REG_EFL) = 0;
    context.fpu = ptr::null_mut();
}

/// Runs `work` with the server's own thread pointer.
fn as_itself(post: &Post, work: impl FnOnce()) {
    let borrowed: usize;
    // SAFETY: the server's storage lives as long as it does. The other pointer is put back unused: its
    // thread may just have ended.
    unsafe {
        std::arch::asm!("rdfsbase {}", out(reg) borrowed, options(nomem, nostack, preserves_flags));
        switch::set_thread_pointer(post.thread_pointer.load(Relaxed));
        work();
        switch::set_thread_pointer(borrowed);
    }
}

fn is_ours(instruction: usize) -> bool {
    unsafe extern "C" {
        safe static __ehdr_start: u8;
        safe static _etext: u8;
    }
    ((&raw const __ehdr_start).addr()..(&raw const _etext).addr()).contains(&instruction)
}
