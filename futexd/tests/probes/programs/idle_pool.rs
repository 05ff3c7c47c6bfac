//! A pool that gets a job now and then. Its threads share the receiver under a mutex, so all but one wait for that.

use std::sync::{Mutex, mpsc};
use std::thread;
use std::time::Duration;

fn main() {
    let (jobs, inbox) = mpsc::channel::<u32>();
    let inbox = Mutex::new(inbox);
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| while inbox.lock().unwrap().recv().is_ok() {});
        }
        for job in 0..40 {
            jobs.send(job).unwrap();
            thread::sleep(Duration::from_millis(10));
        }
        drop(jobs);
    });
}
