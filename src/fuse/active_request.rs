//! The frame in which every request runs: the scheduler is told, a panic becomes EIO, and the debug log
//! gets its line.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Instant;

use fuser::{Errno, Request};
use tracing::Level;

use super::Handler;
use super::replies::{Answer, Fail};
use super::scheduler::{Load, Served};
use crate::error::{Error, Result, describe};

/// A request that this thread is serving. Dropping it may park the thread, so it must be dropped last.
pub struct ActiveRequest<'a> {
    handler: &'a Handler,
    served: Served,
    trace: Trace,
}

/// The debug line of a request, up to its result. It is empty while debugging is off.
pub struct Trace(Option<DebugLine>);

struct DebugLine {
    description: String,
    began: Instant,
}

impl Handler {
    /// `description` names the request and its arguments. It is formatted only while debugging is on, and
    /// must hold neither file content nor the value of an xattr.
    pub fn begin(&self, request: &Request, description: fmt::Arguments) -> ActiveRequest<'_> {
        self.connection.scheduler.begin();
        let mut trace = Trace(None);
        if tracing::enabled!(Level::DEBUG) {
            let description = format!("{description} pid={}", request.pid());
            trace = Trace(Some(DebugLine { description, began: Instant::now() }));
        }
        let served = Served { caller: request.pid(), load: Load::Small };
        ActiveRequest { handler: self, served, trace }
    }

    /// On a mount that waits on sync, `umount` waits for the answer to DESTROY. fuser gives that without
    /// telling us, so the last commit has to come before the request is read.
    fn commit_if_unmount_comes_next(&self) {
        let device = &self.connection.device;
        device.wait();
        if device.is_unmounting()
            && let Err(error) = self.fs.commit()
        {
            // `umount` cannot be given an error, so the log has to do.
            tracing::error!("umount returns, but the last changes may be lost: {error}");
        }
    }
}

impl ActiveRequest<'_> {
    pub fn set_load(&mut self, load: Load) {
        self.served.load = load;
    }

    pub fn answer<A: Answer>(&self, reply: A::Reply, work: impl FnOnce() -> Result<A>) {
        self.trace.answer(reply, work);
    }

    pub fn reply<A: Answer>(&self, reply: A::Reply, result: Result<A>) {
        self.trace.reply(reply, result);
    }

    pub fn fail(&self, reply: impl Fail, error: Error) {
        self.trace.fail(reply, error);
    }

    /// For a request that gets no reply.
    pub fn log_result(&self, result: &str) {
        self.trace.log(|| result.into());
    }

    /// For a request that another thread will answer, through the trace.
    pub fn defer(&mut self) -> Trace {
        self.served.load = Load::Deferred;
        Trace(self.trace.0.take())
    }
}

impl Drop for ActiveRequest<'_> {
    fn drop(&mut self) {
        let is_only_reader = self.handler.connection.scheduler.finish(&self.served);
        if is_only_reader && self.handler.settings.waits_on_sync {
            self.handler.commit_if_unmount_comes_next();
        }
    }
}

impl Trace {
    pub fn answer<A: Answer>(&self, reply: A::Reply, work: impl FnOnce() -> Result<A>) {
        self.reply(reply, catch_panic(work));
    }

    /// The line comes before the reply, so that the log has it once the caller goes on.
    pub fn reply<A: Answer>(&self, reply: A::Reply, result: Result<A>) {
        match result {
            Ok(answer) => {
                self.log(|| answer.describe());
                answer.send(reply);
            }
            Err(error) => self.fail(reply, error),
        }
    }

    fn fail(&self, reply: impl Fail, error: Error) {
        log_if_hidden_by_errno(&error);
        self.log(|| describe(&error.errno().into()));
        reply.fail(Errno::from_i32(error.errno().raw_os_error()));
    }

    fn log(&self, result: impl FnOnce() -> String) {
        if let Some(DebugLine { description, began }) = &self.0 {
            let micros = began.elapsed().as_micros();
            tracing::debug!("{description} -> {} ({micros} us)", result());
        }
    }
}

pub fn catch_panic<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(Error::Panicked("a request")))
}

/// Logs the errors that the caller sees only as EIO.
pub fn log_if_hidden_by_errno(error: &Error) {
    if error.is_failure() || matches!(error, Error::Unavailable { .. }) {
        tracing::error!("{error}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_in_a_request_becomes_eio() {
        let error = catch_panic::<()>(|| panic!("on purpose")).unwrap_err();
        assert_eq!(error.errno(), rustix::io::Errno::IO);
    }
}
