//! Joins the parts of a batch of FORGETs, which fuser hands over one by one.
//!
//! An `ActiveRequest` ends with the thread parked or waiting for the next request, so one must cover the whole batch.

use std::cell::RefCell;
use std::fmt;

use fuser::Request;

use super::Handler;
use super::active_request::{catch_panic, log_if_hidden_by_errno};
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

struct Batch(Vec<Forget>);

impl fmt::Display for Batch {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for forget in &self.0 {
            write!(out, " ino={} lookups={}", forget.ino.0, forget.lookups)?;
        }
        Ok(())
    }
}

impl Handler {
    pub fn forget_part(&self, request: &Request, ino: Ino, lookups: u64) {
        let parts_so_far = BATCH.with_borrow_mut(|batch| {
            batch.push(Forget { ino, lookups });
            batch.len()
        });
        if parts_so_far < parts_of(request) {
            return;
        }
        let batch = Batch(BATCH.take());
        let active = self.begin(request, format_args!("forget{batch}"));
        let mut result = "ok";
        for Forget { ino, lookups } in batch.0 {
            if let Err(error) = catch_panic(|| self.fs.release(ino, lookups)) {
                log_if_hidden_by_errno(&error);
                result = "failed";
            }
        }
        active.log_result(result);
    }
}
