//! Four producers and a consumer share a bounded queue that never leaves the server's cache.

use std::collections::VecDeque;
use std::thread;

use futexd_rcl::{Condvar, Lock};

const CAPACITY: usize = 256;

#[derive(Default)]
struct Queue {
    items: Lock<VecDeque<u64>>,
    has_room: Condvar,
    has_items: Condvar,
}

impl Queue {
    fn push(&self, item: u64) {
        self.items.run_guarded(move |items| {
            self.has_room.wait_while(items, |items| items.len() == CAPACITY);
            items.push_back(item);
            self.has_items.notify_one();
        });
    }

    fn pop(&self) -> u64 {
        self.items.run_guarded(|items| {
            self.has_items.wait_while(items, |items| items.is_empty());
            self.has_room.notify_one();
            items.pop_front().expect("the wait ends only with an item")
        })
    }
}

fn sum_through_queue() -> u64 {
    let queue = Queue::default();
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (1..=1000).for_each(|item| queue.push(item)));
        }
        (0..4000).map(|_| queue.pop()).sum()
    })
}

fn main() {
    println!("sum {}", sum_through_queue());
}

#[test]
fn every_item_arrives() {
    assert_eq!(sum_through_queue(), 4 * 500_500);
}
