//! Lets a request thread pass its duty to another just before it does something slow.

use std::cell::RefCell;

thread_local! {
    static HOOK: RefCell<Option<Box<dyn Fn()>>> = const { RefCell::new(None) };
}

/// Sets what `announce` does on this thread.
pub fn on_announce(hook: impl Fn() + 'static) {
    HOOK.set(Some(Box::new(hook)));
}

/// Says that this thread is about to wait for the disk, a codec or another thread.
pub fn announce() {
    HOOK.with_borrow(|hook| hook.iter().for_each(|hook| hook()));
}
