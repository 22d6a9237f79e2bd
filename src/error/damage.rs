//! The ways in which stored bytes can be missing or wrong.

use std::sync::Arc;

type Source = Arc<dyn std::error::Error + Send + Sync>;

#[derive(Debug, Clone, thiserror::Error)]
pub enum Damage {
    #[error("{file} is damaged at byte {offset}")]
    Checksum { file: String, offset: u64 },
    #[error("{0} is missing")]
    MissingFile(String),
    #[error("{0} is cut short")]
    ShortFile(String),
    #[error("{file} does not hold chunk {chunk}")]
    WrongFrame { file: String, chunk: u64 },
    #[error("chunk {chunk}: {source}")]
    Undecodable { chunk: u64, source: Source },
    #[error("chunk {chunk} is coded against chunk {base}, which is missing")]
    MissingBase { chunk: u64, base: u64 },
    /// A repair has already reported it.
    #[error("chunk {0} was lost")]
    LostChunk(u64),
    #[error("the record of commit {commit}, in or before {file}, is damaged")]
    LostCommit { commit: u64, file: String },
    #[error("both copies of the store's header are damaged")]
    BothHeaders,
    /// SQLite's own complaint.
    #[error("{file} is damaged: {source}")]
    Database { file: &'static str, source: Source },
    /// The database has this damage, and its copy cannot stand in for it.
    #[error("{source}, and so is {copy}")]
    DatabaseAndCopy { copy: &'static str, source: Box<Damage> },
    /// Rows that are malformed, missing, or at odds with each other.
    #[error("{0}")]
    Rows(String),
    #[error("a repair was cut short: run crimpfs check --repair again")]
    UnfinishedRepair,
    /// Made by `with_advice`.
    #[error("{0}: run crimpfs check --repair")]
    NeedsRepair(#[source] Box<Damage>),
    #[error("{place}: {source}")]
    Within { place: String, source: Box<Damage> },
    /// Known only from a report, such as the daemon's answer.
    #[error("{0}")]
    Reported(String),
}

impl Damage {
    /// Tells the user to repair the store, unless it does so already.
    pub fn with_advice(self) -> Self {
        match self {
            Self::NeedsRepair(_) | Self::UnfinishedRepair => self,
            damage => Self::NeedsRepair(Box::new(damage)),
        }
    }
}
