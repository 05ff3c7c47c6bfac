//! An uncontended lock and unlock through the interposer, and through glibc's own functions in the same process.

use std::ffi::{CStr, c_int, c_void};
use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::libc::{self, pthread_mutex_t};

use super::Mutex;
use crate::table::spread;

pub const HEADING: &str = "| Policy | Process | Mutex | glibc, ns | Interposed, ns | Ratio |";
pub const ROWS: [(&str, &str); 3] =
    [("auto", "--policy auto"), ("rcl", "--policy rcl"), ("mutexee", "--policy mutexee")];
const BATCH: u32 = 200_000;

type Call = unsafe extern "C" fn(*mut pthread_mutex_t) -> c_int;

pub fn measure(row: &str, rounds: u16) -> Result<()> {
    // SAFETY: the library is loaded already.
    let glibc: *mut c_void =
        unsafe { libc::dlopen(c"libc.so.6".as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD) };
    let (theirs, ours) = (calls(glibc)?, calls(libc::RTLD_DEFAULT)?);
    let compare = |process: &str| {
        for (kind, initialiser) in [
            ("default", libc::PTHREAD_MUTEX_INITIALIZER),
            ("recursive", libc::PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP),
        ] {
            let mutex = Mutex::new(initialiser);
            let pairs: Vec<[f64; 2]> =
                (0..rounds).map(|_| [theirs, ours].map(|calls| time(&mutex, calls))).collect();
            let [plain, interposed] = [0, 1].map(|side| spread(pairs.iter().map(|pair| pair[side]))[1]);
            let ratio: f64 = spread(pairs.iter().map(|[plain, interposed]| interposed / plain))[1];
            println!("| {row} | {process} | {kind} | {plain:.1} | {interposed:.1} | {ratio:.2} |");
        }
    };
    compare("one thread");
    let _ = std::thread::spawn(|| ()).join();
    compare("threads");
    // Once a lock has had a server, every call has to look for one.
    let (hot, started) = (Mutex::new(libc::PTHREAD_MUTEX_INITIALIZER), Instant::now());
    let fight = || {
        while started.elapsed() < Duration::from_millis(300) {
            hot.run(|| _ = black_box(Instant::now()));
        }
    };
    std::thread::scope(|scope| (0..2).for_each(|_| _ = scope.spawn(fight)));
    compare("threads, another lock hot");
    Ok(())
}

fn calls(library: *mut c_void) -> Result<[Call; 2]> {
    let find = |name: &CStr| -> Result<Call> {
        // SAFETY: the handle is valid, and the name ends in a zero.
        let address: *mut c_void = unsafe { libc::dlsym(library, name.as_ptr()) };
        ensure!(!address.is_null(), "{name:?} was not found; this benchmark needs glibc");
        // SAFETY: both functions have this type.
        Ok(unsafe { std::mem::transmute::<*mut c_void, Call>(address) })
    };
    Ok([find(c"pthread_mutex_lock")?, find(c"pthread_mutex_unlock")?])
}

#[inline(never)]
fn time(mutex: &Mutex, [lock, unlock]: [Call; 2]) -> f64 {
    let started = Instant::now();
    for _ in 0..BATCH {
        // SAFETY: the mutex is initialised, and this thread alone uses it.
        unsafe {
            lock(mutex.0.get());
            unlock(mutex.0.get());
        }
    }
    started.elapsed().as_nanos() as f64 / f64::from(BATCH)
}
