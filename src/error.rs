//! The one error type above the codecs, and its map to errno.

use std::io;

use rustix::io::Errno;

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    /// An ordinary POSIX outcome, such as a name that does not exist.
    #[error("{}", describe(&io::Error::from(*.0)))]
    Posix(#[from] Errno),
    #[error("the disk that holds the store is full")]
    NoSpace,
    /// The host refused or failed an operation.
    #[error("{0}")]
    Io(String),
    /// Stored bytes are missing or fail their checksum.
    #[error("{0}")]
    Damaged(String),
    /// The request cannot be met; the text says what to do.
    #[error("{0}")]
    Refused(String),
    #[error("interrupted")]
    Interrupted,
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    /// For work that may be left undone on a full disk.
    pub fn ignore_no_space(self) -> Result<()> {
        if matches!(self, Self::NoSpace) { Ok(()) } else { Err(self) }
    }

    pub fn errno(&self) -> Errno {
        match self {
            Self::Posix(errno) => *errno,
            // A host quota also lands here: the caller's own quota is not the one that ran out.
            Self::NoSpace => Errno::NOSPC,
            // The host's errno would mislead: a missing segment is not a missing file.
            Self::Io(_) | Self::Damaged(_) => Errno::IO,
            Self::Refused(_) => Errno::INVAL,
            Self::Interrupted => Errno::INTR,
        }
    }
}

/// The system's words for an error, without the "(os error 2)" tail.
pub fn describe(error: &io::Error) -> String {
    let text = error.to_string();
    text.split(" (os error").next().unwrap_or(&text).to_owned()
}

pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Names what was being done when the host failed.
pub trait Context<T> {
    fn context(self, what: impl std::fmt::Display) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for std::result::Result<T, E> {
    fn context(self, what: impl std::fmt::Display) -> Result<T> {
        self.map_err(|error| match error.into() {
            error if is_full(&error) => Error::NoSpace,
            error => Error::Io(format!("{what}: {}", describe(&error))),
        })
    }
}
