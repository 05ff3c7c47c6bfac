//! Keeps a parser's panic from ending futexd. blazesym has some that a traced program's debug information can reach.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

thread_local! {
    static IS_CONTAINED: Cell<bool> = const { Cell::new(false) };
}

/// Keeps contained panics from the present hook. Call it again after installing another.
pub fn hush_contained_panics() {
    let hook = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        if !IS_CONTAINED.get() {
            hook(info);
        }
    }));
}

/// `None` if `parse` panics. What it was changing must then be used no more.
pub fn contain<T>(parse: impl FnOnce() -> T) -> Option<T> {
    static HUSH: Once = Once::new();
    HUSH.call_once(hush_contained_panics);
    let was_contained: bool = IS_CONTAINED.replace(true);
    let result: Option<T> = panic::catch_unwind(AssertUnwindSafe(parse)).ok();
    IS_CONTAINED.set(was_contained);
    result
}
