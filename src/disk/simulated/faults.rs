//! Decides which calls of the simulated disk fail.

use std::io;

use rustix::io::Errno;

/// A failure of a call that changes something.
#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    /// This operation and all later ones fail, and change nothing.
    Stop,
    /// This one fails. If it is a sync, what it should have saved never reaches the disk, but stays readable
    /// until the cache is dropped, as on ext4.
    Once,
    /// This one panics.
    Panic,
}

/// A time in which some calls fail, although nothing is wrong with what is stored.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Outage {
    /// Opening, creating and listing fail with EMFILE.
    NoDescriptors,
    /// Every call that changes nothing fails with ETIMEDOUT.
    NoAnswer,
}

/// The calls that an outage may hit.
#[derive(Clone, Copy)]
pub enum Call {
    Create,
    OpenOrList,
    Read,
}

#[derive(Clone, Copy)]
struct PlannedFault {
    fault: Fault,
    changes_before: u64,
}

/// Both numbers count only the calls that it would hit.
#[derive(Clone, Copy)]
struct PlannedOutage {
    outage: Outage,
    calls_before: u64,
    calls_during: u64,
}

#[derive(Clone, Default)]
pub struct Faults {
    fault: Option<PlannedFault>,
    outage: Option<PlannedOutage>,
    pub has_failed: bool,
    /// The calls that outages have hit so far.
    pub refused_calls: u64,
}

impl Faults {
    pub fn plan_fault(&mut self, fault: Fault, changes_before: u64) {
        self.fault = Some(PlannedFault { fault, changes_before });
    }

    pub fn plan_outage(&mut self, outage: Outage, calls_before: u64, calls_during: u64) {
        self.outage = Some(PlannedOutage { outage, calls_before, calls_during });
    }

    pub fn end_outage(&mut self) {
        self.outage = None;
    }

    pub fn fails_only_next_change(&self) -> bool {
        matches!(self.fault, Some(PlannedFault { fault: Fault::Once, changes_before: 0 }))
    }

    pub fn allow_change(&mut self) -> io::Result<()> {
        let Some(planned) = &mut self.fault else { return Ok(()) };
        if planned.changes_before > 0 {
            planned.changes_before -= 1;
            return Ok(());
        }
        match planned.fault {
            Fault::Stop => {}
            Fault::Once => self.fault = None,
            Fault::Panic => {
                self.fault = None;
                panic!("the simulated disk was told to");
            }
        }
        self.has_failed = true;
        Err(Errno::IO.into())
    }

    pub fn allow_call(&mut self, call: Call) -> io::Result<()> {
        let Some(planned) = &mut self.outage else { return Ok(()) };
        let errno = match (planned.outage, call) {
            (Outage::NoDescriptors, Call::Create | Call::OpenOrList) => Errno::MFILE,
            (Outage::NoAnswer, Call::OpenOrList | Call::Read) => Errno::TIMEDOUT,
            (Outage::NoDescriptors, Call::Read) | (Outage::NoAnswer, Call::Create) => return Ok(()),
        };
        if planned.calls_before > 0 {
            planned.calls_before -= 1;
            return Ok(());
        }
        if planned.calls_during == 0 {
            return Ok(());
        }
        planned.calls_during -= 1;
        self.refused_calls += 1;
        Err(errno.into())
    }
}
