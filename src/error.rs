//! The one error type above the codecs, and its map to errno.

mod damage;

use std::fmt::Display;
use std::io;
use std::sync::Arc;

use rustix::io::Errno;

pub use damage::Damage;

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    /// An ordinary POSIX outcome, such as a name that does not exist.
    #[error("{}", describe(&io::Error::from(*.0)))]
    Posix(#[from] Errno),
    #[error("the disk that holds the store is full")]
    NoSpace,
    /// The host cannot do it for now, and has changed nothing. This says nothing about the stored bytes.
    #[error("{action}: {}", describe(.source))]
    Unavailable { action: String, source: Arc<io::Error> },
    /// The host refused or failed an operation.
    #[error("{action}: {}", describe(.source))]
    Host { action: String, source: Arc<io::Error> },
    /// Stored bytes are missing or wrong.
    #[error("{0}")]
    Damaged(#[from] Damage),
    /// The store has been removed, or someone else has written to it.
    #[error("{0}")]
    StoreTakenAway(#[source] Arc<io::Error>),
    /// With the failure that made it so.
    #[error("the store has turned read-only: {0}")]
    TurnedReadOnly(#[source] Arc<Error>),
    /// With the name of what did.
    #[error("{0} panicked")]
    Panicked(&'static str),
    /// A failure with no error below it, such as a process that went away.
    #[error("{0}")]
    Failed(String),
    /// The request cannot be met; the text says what to do.
    #[error("{0}")]
    Refused(String),
    #[error("interrupted")]
    Interrupted,
    /// Made by `within`, for the user to read.
    #[error("{place}: {source}")]
    Within { place: String, source: Arc<Error> },
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    /// Whether something is broken, so that trying again is no remedy.
    pub fn is_failure(&self) -> bool {
        match self {
            Self::Host { .. }
            | Self::Damaged(_)
            | Self::StoreTakenAway(_)
            | Self::TurnedReadOnly(_)
            | Self::Panicked(_)
            | Self::Failed(_) => true,
            Self::Posix(_)
            | Self::NoSpace
            | Self::Unavailable { .. }
            | Self::Refused(_)
            | Self::Interrupted => false,
            Self::Within { source, .. } => source.is_failure(),
        }
    }

    /// Whether the same work may succeed later.
    pub fn is_temporary(&self) -> bool {
        matches!(self, Self::NoSpace | Self::Unavailable { .. })
    }

    /// For work that may be left undone on a full disk.
    pub fn ignore_no_space(self) -> Result<()> {
        if matches!(self, Self::NoSpace) { Ok(()) } else { Err(self) }
    }

    /// For work that is done again later in any case.
    pub fn ignore_temporary(self) -> Result<()> {
        if self.is_temporary() { Ok(()) } else { Err(self) }
    }

    /// Puts a path or a task before the message. Damage stays damage.
    pub fn within(self, place: impl Display) -> Self {
        let place = place.to_string();
        match self {
            Self::Damaged(damage) => Damage::Within { place, source: Box::new(damage) }.into(),
            error => Self::Within { place, source: Arc::new(error) },
        }
    }

    pub fn errno(&self) -> Errno {
        match self {
            Self::Posix(errno) => *errno,
            // A host quota also lands here: the caller's own quota is not the one that ran out.
            Self::NoSpace => Errno::NOSPC,
            // Not EAGAIN: programs do not expect it of a regular file, and some would spin.
            Self::Unavailable { .. } => Errno::IO,
            // The host's errno would mislead: a missing segment is not a missing file.
            Self::Host { .. } | Self::Damaged(_) | Self::StoreTakenAway(_) => Errno::IO,
            Self::TurnedReadOnly(_) | Self::Panicked(_) | Self::Failed(_) => Errno::IO,
            Self::Refused(_) => Errno::INVAL,
            Self::Interrupted => Errno::INTR,
            Self::Within { source, .. } => source.errno(),
        }
    }
}

/// The system's words for an error, without the "(os error 2)" tail.
pub fn describe(error: &io::Error) -> String {
    let text = error.to_string();
    let Some(code) = error.raw_os_error() else { return text };
    text.trim_end_matches(&format!(" (os error {code})")).to_owned()
}

pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Only opening a file fails so, and then nothing has happened.
fn is_out_of_descriptors(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE))
}

/// A lack of memory, or a server that cannot be reached.
fn is_out_of_reach(error: &io::Error) -> bool {
    const OUTAGES: [Errno; 12] = [
        Errno::AGAIN,
        Errno::NOMEM,
        Errno::TIMEDOUT,
        Errno::NOTCONN,
        Errno::CONNABORTED,
        Errno::CONNREFUSED,
        Errno::CONNRESET,
        Errno::HOSTDOWN,
        Errno::HOSTUNREACH,
        Errno::NETDOWN,
        Errno::NETRESET,
        Errno::NETUNREACH,
    ];
    Errno::from_io_error(error).is_some_and(|errno| OUTAGES.contains(&errno))
}

/// Whether `context_of_read` would call it `Unavailable`.
pub fn is_outage(error: &io::Error) -> bool {
    is_out_of_descriptors(error) || is_out_of_reach(error)
}

/// Names what was being done when the host failed.
pub trait Context<T> {
    /// An outage counts as a failure here: a write may report so that earlier writes were dropped.
    fn context(self, action: impl Display) -> Result<T>;
    /// For a call that changes nothing, where an outage is `Unavailable`.
    fn context_of_read(self, action: impl Display) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for std::result::Result<T, E> {
    fn context(self, action: impl Display) -> Result<T> {
        self.map_err(|error| classify(error.into(), action))
    }

    fn context_of_read(self, action: impl Display) -> Result<T> {
        self.map_err(|error| match error.into() {
            error if is_out_of_reach(&error) => {
                Error::Unavailable { action: action.to_string(), source: Arc::new(error) }
            }
            error => classify(error, action),
        })
    }
}

fn classify(error: io::Error, action: impl Display) -> Error {
    if is_full(&error) {
        Error::NoSpace
    } else if is_out_of_descriptors(&error) {
        Error::Unavailable { action: action.to_string(), source: Arc::new(error) }
    } else {
        Error::Host { action: action.to_string(), source: Arc::new(error) }
    }
}

/// For reading a file that has a twin. Gives `None` if the bytes are damaged or the disk cannot read them.
pub fn unless_unreadable<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(error @ Error::Unavailable { .. }) => Err(error),
        Err(_) => Ok(None),
    }
}

#[cfg(test)]
mod tests {
    use std::error::Error as _;

    use super::*;

    #[test]
    fn an_outage_is_temporary_for_a_read_and_a_failure_for_a_write() {
        let timed_out = Err::<(), _>(Errno::TIMEDOUT);
        let read = timed_out.context_of_read("reading").unwrap_err();
        assert!(read.is_temporary() && !read.is_failure());
        assert!(timed_out.context("writing").unwrap_err().is_failure());
        assert!(Err::<(), _>(Errno::IO).context_of_read("reading").unwrap_err().is_failure());
    }

    #[test]
    fn an_error_keeps_its_source_and_damage_stays_damage() {
        let error = Err::<(), _>(Errno::IO).context("reading").unwrap_err().within("/srv");
        assert_eq!(error.to_string(), "/srv: reading: Input/output error");
        let cause = error.source().and_then(|host| host.source()).unwrap();
        assert_eq!(cause.to_string(), io::Error::from(Errno::IO).to_string());
        assert!(matches!(Error::from(Damage::BothHeaders).within("/srv"), Error::Damaged(_)));
    }
}
