//! Joins the parts of a batch of FORGETs, which fuser hands over one by one.
//!
//! A turn ends with the thread parked or waiting for the next request, so it must cover the whole batch.

use std::cell::RefCell;

use fuser::Request;

use super::Handler;
use super::translate::contain;
use crate::meta::Ino;

const HEADER_LEN: usize = 40;
/// A single FORGET ends after this, and a batch goes on with its parts.
const FIXED_LEN: usize = HEADER_LEN + 8;
const PART_LEN: usize = 16;

struct Forget {
    ino: Ino,
    lookups: u64,
}

thread_local! {
    static BATCH: RefCell<Vec<Forget>> = const { RefCell::new(Vec::new()) };
}

/// fuser neither exports the type of its `batch_forget` nor shows a request's length.
fn parts_of(request: &Request) -> usize {
    const { assert!(size_of::<Request>() == HEADER_LEN) };
    // SAFETY: `Request` is a transparent wrapper of the kernel's header, which begins with the length as a u32.
    let len = unsafe { std::ptr::from_ref(request).cast::<u32>().read() };
    (len as usize).saturating_sub(FIXED_LEN) / PART_LEN
}

impl Handler {
    pub fn forget_part(&self, request: &Request, ino: Ino, lookups: u64) {
        BATCH.with_borrow_mut(|batch| {
            batch.push(Forget { ino, lookups });
            if batch.len() >= parts_of(request) {
                let _turn = self.turns.take(request.pid());
                for Forget { ino, lookups } in std::mem::take(batch) {
                    let _ = contain(|| self.fs.release(ino, lookups));
                }
            }
        });
    }
}
