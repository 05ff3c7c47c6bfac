//! Starts and stops the servers' threads.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use futexd_link::{Event, Lent, MAX_SERVERS, Policy, Settings};
use futexd_rcl_core::{placement, sys};
use rustix::thread::{nanosleep, sched_yield};

use super::trap::FPU_ROOM;
use super::{Server, controls, switch};
use crate::kernel::{self, PR_SET_SYSCALL_USER_DISPATCH, RESUME_LENGTH, SIGSETXID, bit};
use crate::process::{self, DELEGATING, LIVE};
use crate::{glibc, signals, thread, threads};

/// A server blocks every other signal. The kernel kills a process that blocks a fault and then makes one.
const HEARD: u64 = bit(libc::SIGSEGV)
    | bit(libc::SIGBUS)
    | bit(libc::SIGFPE)
    | bit(libc::SIGILL)
    | bit(libc::SIGTRAP)
    | bit(libc::SIGSYS)
    | bit(SIGSETXID);
/// A frame for each of those, with room to spare.
const ALTSTACK: usize = 256 << 10;
/// In `Server::tid`: the thread could not become a server.
const FAILED: u32 = u32::MAX;

/// What bars a process is inherited by its children, so this is not wiped by a fork.
static IS_BARRED: AtomicBool = AtomicBool::new(false);

pub fn is_barred() -> bool {
    IS_BARRED.load(Relaxed)
}

/// Starts the servers, if the policy has any and this is the first call in this process.
pub fn start() {
    let settings: Settings = process::settings();
    if settings.policy == Policy::Rcl && !is_barred() && !LIVE.has_started.swap(true, Relaxed) {
        glibc::keeping_errno(|| {
            if let Err(event) = hire(settings) {
                process::count(event);
            }
        });
    }
}

fn hire(settings: Settings) -> Result<(), Event> {
    let threads: &AtomicU32 = thread_count().filter(|_| machine_is_fit()).ok_or(Event::Unfit)?;
    let machine: placement::Candidates = placement::candidates(kernel::pid() as usize);
    let cpus: &[u32] = &machine.cpus;
    let wanted: usize = settings.servers.unwrap_or(placement::default_servers(cpus.len())).min(MAX_SERVERS);
    if wanted == 0 {
        return Err(Event::OneCpu);
    }
    controls::detect();
    // This may be the child of a fork that ran no handlers.
    LIVE.pid.store(kernel::pid(), Relaxed);
    thread::current().forget_client();

    let cores: Vec<Option<u32>> = if settings.managed { vec![None] } else { choose_cores(cpus, wanted) };
    let hired: usize = LIVE.servers.iter().zip(cores).take_while(|(server, cpu)| spawn(server, *cpu)).count();
    if hired == 0 {
        return Err(Event::Unfit);
    }
    // The process must end when the last of the program's own threads does.
    threads.fetch_sub(hired as u32, Relaxed);
    signals::wrap_existing();
    for server in &LIVE.servers[..hired] {
        server.board.open(&machine);
        sys::wake(&server.tid, 1);
        process::count(Event::Server);
    }
    LIVE.serving.store(hired, Relaxed);
    announce(LIVE.servers[0].tid.load(Relaxed));
    if settings.all_locks {
        LIVE.routes.send_all();
        process::open_gate(DELEGATING);
    }
    Ok(())
}

/// The best of `cpus`: first what the daemon has lent, and last the rest of its pool.
fn choose_cores(cpus: &[u32], wanted: usize) -> Vec<Option<u32>> {
    let mut rest: Vec<u32> = cpus.to_vec();
    let lent: Option<&Lent> = process::page().map(|page| &page.lent);
    rest.sort_by_key(|cpu| lent.is_some_and(|lent| lent.is_in_pool(*cpu)));
    // SAFETY: it touches no memory, and signal zero is never sent.
    let has_ended = |pid: u32| unsafe { kernel::call(libc::SYS_kill, [pid as usize, 0]) } == Err(libc::ESRCH);
    let next = || {
        let cpu: u32 =
            lent.and_then(|lent| lent.take(kernel::pid(), &rest, has_ended)).or(rest.first().copied())?;
        rest.retain(|other| *other != cpu);
        Some(Some(cpu))
    };
    std::iter::from_fn(next).take(wanted).collect()
}

/// Tells the daemon which thread to pin; zero is none.
fn announce(tid: u32) {
    process::page().inspect(|page| page.berth.tid.store(tid, Relaxed));
}

/// Makes the look-up now, since a later one would erase the program's `dlerror`.
pub fn resolve() {
    thread_count();
}

/// glibc's count of running threads, which it exports for debuggers.
fn thread_count() -> Option<&'static AtomicU32> {
    static ADDRESS: std::sync::OnceLock<Option<&AtomicU32>> = std::sync::OnceLock::new();
    // SAFETY: it is an `unsigned int` that glibc changes atomically.
    *ADDRESS.get_or_init(|| unsafe { glibc::optional(c"__nptl_nthreads").cast::<AtomicU32>().as_ref() })
}

fn machine_is_fit() -> bool {
    const HWCAP2_FSGSBASE: u64 = 2;
    const AT_MINSIGSTKSZ: u64 = 51;
    const ARCH_SHSTK_STATUS: usize = 0x5005;
    let mut shadow_stack: u64 = 0;
    // SAFETY: they write nothing but `shadow_stack`, which stays zero on a kernel that has none.
    unsafe {
        let _ = kernel::call(libc::SYS_arch_prctl, [ARCH_SHSTK_STATUS, &raw mut shadow_stack as usize]);
        libc::getauxval(libc::AT_HWCAP2) & HWCAP2_FSGSBASE != 0
            && libc::getauxval(AT_MINSIGSTKSZ) as usize <= FPU_ROOM
            && shadow_stack == 0
    }
}

/// Returns whether `server` now has a thread, which waits for its board to open.
fn spawn(server: &'static Server, cpu: Option<u32>) -> bool {
    unsafe extern "C" fn main(start: *mut c_void) -> *mut c_void {
        // SAFETY: `spawn` keeps it until this thread has set `tid`.
        let (server, cpu) = unsafe { *start.cast::<(&Server, Option<u32>)>() };
        work(server, cpu);
        ptr::null_mut()
    }
    let mut start: (&Server, Option<u32>) = (server, cpu);
    server.tid.store(0, Relaxed);
    // The thread inherits the mask, so none of the program's signals can reach it.
    let mask: u64 = kernel::set_mask(!bit(SIGSETXID));
    // SAFETY: the argument is what `main` expects.
    let thread: Option<libc::pthread_t> = unsafe { threads::spawn(main, (&raw mut start).cast()) };
    kernel::set_mask(mask);
    let Some(thread) = thread else { return false };
    // Acquire pairs with `work`, which has read `start` by then.
    while server.tid.load(Acquire) == 0 {
        sys::wait(&server.tid, 0, None);
    }
    server.thread.store(thread, Relaxed);
    let is_ready: bool = server.tid.load(Relaxed) != FAILED;
    if !is_ready {
        join(server);
    }
    is_ready
}

fn work(server: &Server, cpu: Option<u32>) {
    const PTHREAD_CANCEL_DISABLE: c_int = 1;
    const PR_SYS_DISPATCH_ON: usize = 1;
    unsafe extern "C" {
        fn pthread_setcancelstate(state: c_int, old: *mut c_int) -> c_int;
    }
    let _ = rustix::thread::set_name(c"futexd-rcl");
    cpu.into_iter().for_each(placement::pin);
    server.post.thread_pointer.store(thread::pointer(), Relaxed);
    let mut room = MaybeUninit::<[u8; ALTSTACK]>::uninit();
    let altstack = libc::stack_t { ss_sp: room.as_mut_ptr().cast(), ss_flags: 0, ss_size: ALTSTACK };
    let exempt: usize = kernel::resume as *const () as usize;
    let dispatch = [
        PR_SET_SYSCALL_USER_DISPATCH,
        PR_SYS_DISPATCH_ON,
        exempt,
        RESUME_LENGTH,
        server.post.selector.as_ptr() as usize,
    ];
    // SAFETY: the post and the selector are static, and signals are blocked again before `room` goes.
    let is_ready: bool = unsafe {
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, ptr::null_mut());
        switch::set_gs_base(&*server.post);
        kernel::call(libc::SYS_sigaltstack, [&raw const altstack as usize]).is_ok()
            && kernel::call(libc::SYS_prctl, dispatch).is_ok()
    };
    let tid: u32 = if is_ready { kernel::tid() } else { FAILED };
    server.tid.store(tid, Release);
    sys::wake(&server.tid, 1);
    if is_ready {
        while !server.board.is_open() {
            // The word does not change, so the wake-up can come too early.
            sys::wait(&server.tid, tid, Some(Duration::from_micros(200)));
        }
        kernel::set_mask(!HEARD);
        server.serve();
    }
    kernel::set_mask(!0);
}

fn join(server: &Server) {
    // SAFETY: the thread is ours, and nothing else joins it.
    unsafe { libc::pthread_join(server.thread.swap(0, Relaxed), ptr::null_mut()) };
}

fn running() -> impl Iterator<Item = &'static Server> {
    LIVE.servers.iter().take_while(|server| server.board.is_open())
}

pub fn any_server_thread() -> Option<libc::pthread_t> {
    running().next().map(|server| server.thread.load(Relaxed))
}

/// Whether this process has servers. The child of a `vfork` sees its parent's.
fn has_servers() -> bool {
    running().next().is_some() && LIVE.pid.load(Relaxed) == kernel::pid()
}

/// If the caller is the program's only thread, makes it the process's only one. The servers start again
/// with the next thread.
pub fn stop_if_alone() {
    if !has_servers() {
        return;
    }
    let Some(threads) = thread_count().filter(|threads| threads.load(Relaxed) == 1) else { return };
    LIVE.serving.store(0, Relaxed);
    announce(0);
    for server in LIVE.servers.iter().filter(|server| server.board.is_open()) {
        threads.fetch_add(1, Relaxed);
        // A board that closed before its thread had seen it open would keep that thread waiting.
        await_sleep(server, usize::MAX);
        server.board.close();
        join(server);
        // The kernel lets a join end a little before the thread has left the process.
        while kernel::send(server.tid.load(Relaxed), 0).is_ok() {
            sched_yield();
        }
    }
    super::retire();
    LIVE.has_started.store(false, Relaxed);
}

/// Ends delegation in this process for good, and gives the servers time to fall silent.
pub fn bar() {
    if process::settings().policy != Policy::Rcl || IS_BARRED.swap(true, Relaxed) {
        return;
    }
    process::count(Event::Unfit);
    stop_if_alone();
    LIVE.serving.store(0, Relaxed);
    announce(0);
    running().for_each(|server| await_sleep(server, 10_000));
}

fn await_sleep(server: &Server, tries: usize) {
    for _ in (0..tries).take_while(|_| !server.board.is_asleep()) {
        let _ = nanosleep(&rustix::time::Timespec { tv_sec: 0, tv_nsec: 100_000 });
    }
}
