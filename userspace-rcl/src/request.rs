//! Carries a closure to a server in a request's cache line, and its result back.

use std::mem::{ManuallyDrop, MaybeUninit};
use std::panic::{self, AssertUnwindSafe};
use std::{ptr, thread};

use futexd_rcl_core::{ClientId, Payload};

use crate::lock::{Guard, Lock};
use crate::server::{ROSTER, Server};

thread_local! {
    static CLIENT: Client = Client(ROSTER.join());
}

struct Client(Option<ClientId>);

impl Drop for Client {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|id| ROSTER.leave(id));
    }
}

#[repr(C)]
struct Request {
    run: unsafe fn(*mut Request, &Server),
    lock: *const (),
    /// The [`Job`] itself if it fits, so that no other line need move. Else a pointer to it.
    job: [MaybeUninit<u64>; 5],
}

const _: () = assert!(size_of::<Request>() == size_of::<Payload>());

enum Job<F, R> {
    /// Still so in the reply, if the server has declined.
    Todo(F),
    Done(thread::Result<R>),
}

impl<F, R> Job<F, R> {
    const FITS: bool = size_of::<Self>() <= size_of::<[u64; 5]>() && align_of::<Self>() <= align_of::<u64>();

    /// # Safety
    /// `request` must be valid, and hold a pointer to the job unless that fits.
    #[inline(always)]
    unsafe fn of(request: *mut Request) -> *mut Self {
        // SAFETY: as the caller promises.
        unsafe {
            let field: *mut [MaybeUninit<u64>; 5] = &raw mut (*request).job;
            if Self::FITS { field.cast() } else { field.cast::<*mut Self>().read() }
        }
    }
}

/// Has `server` run `section`. Gives it back if the lock is busy elsewhere, or this thread has no slot.
#[inline(always)]
pub fn delegate<T, F, R>(lock: &Lock<T>, server: &Server, section: F) -> Result<R, F>
where
    T: Send,
    F: FnOnce(&mut Guard<'_, T>) -> R + Send,
    R: Send,
{
    let Ok(Some(client)) = CLIENT.try_with(|client| client.0.as_ref().map(ptr::from_ref)) else {
        return Err(section);
    };
    let mut large = MaybeUninit::<Job<F, R>>::uninit();
    // SAFETY: the ID lasts until this thread's destructors, which cannot run meanwhile. It makes the payload
    // ours, except during `call`. That does not unwind, so the lock and the job outlive the server's use
    // of them. Everything that the server gets is `Send`, and the job is read exactly once.
    let job: Job<F, R> = unsafe {
        let request: *mut Request = server.board.payloads(&*client)[0].cast();
        (*request).run = run_job::<T, F, R>;
        (*request).lock = ptr::from_ref(lock).cast();
        if !Job::<F, R>::FITS {
            (&raw mut (*request).job).cast::<*mut Job<F, R>>().write(large.as_mut_ptr());
        }
        Job::<F, R>::of(request).write(Job::Todo(section));
        let guard = AbortOnUnwind;
        server.board.call(&*client, &ROSTER, server);
        std::mem::forget(guard);
        Job::of(request).read()
    };
    match job {
        Job::Todo(section) => Err(section),
        Job::Done(result) => Ok(result.unwrap_or_else(|payload| panic::resume_unwind(payload))),
    }
}

struct AbortOnUnwind;

impl Drop for AbortOnUnwind {
    fn drop(&mut self) {
        std::process::abort();
    }
}

/// Runs a request on `server`, and returns the address of its lock.
///
/// # Safety
/// [`delegate`] must have posted the payload, and still be waiting.
#[inline(always)]
pub unsafe fn run(payload: *mut Payload, server: &Server) -> usize {
    let request: *mut Request = payload.cast();
    // SAFETY: as the caller promises. `run` is the instance for this request's types.
    unsafe {
        ((*request).run)(request, server);
        (*request).lock.addr()
    }
}

/// # Safety
/// As for [`run`], and the types must be those that `delegate` had.
unsafe fn run_job<T, F: FnOnce(&mut Guard<'_, T>) -> R, R>(request: *mut Request, server: &Server) {
    // SAFETY: as the caller promises. The job is only copied here: writing to the line now would pull
    // it from the client, which is polling it, one more time.
    let (lock, place, job) = unsafe {
        let place: *mut Job<F, R> = Job::of(request);
        (&*(*request).lock.cast::<Lock<T>>(), place, ManuallyDrop::new(place.read()))
    };
    if let Some(mut guard) = lock.lock_on(server)
        && let Job::Todo(section) = ManuallyDrop::into_inner(job)
    {
        let result: thread::Result<R> = panic::catch_unwind(AssertUnwindSafe(|| section(&mut guard)));
        drop(guard);
        // SAFETY: the closure has been moved out, so it is overwritten and not dropped.
        unsafe { place.write(Job::Done(result)) };
    }
}
