//! What a check or a repair has found.

use serde::{Deserialize, Serialize};

use crate::segments::ChunkId;

const MAX_PROBLEMS: usize = 1000;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Report {
    pub files: u64,
    pub chunks: u64,
    pub verified_bytes: u64,
    /// Paths, from the root, of files with data that cannot be read.
    pub damaged_files: Vec<String>,
    /// The same, where a repair has already reported the loss.
    pub lost_files: Vec<String>,
    pub problems: Vec<String>,
    /// Counts that could not be verified because they kept changing.
    pub unverified: u64,
    /// What `--repair` did.
    pub repairs: Vec<String>,
    /// `--repair` could not save everything.
    pub has_losses: bool,
    /// A file that holds metadata is damaged.
    #[serde(skip)]
    pub metadata_is_damaged: bool,
    /// Commits that were durable cannot be read.
    #[serde(skip)]
    pub has_lost_commits: bool,
    #[serde(skip)]
    pub damaged_chunks: Vec<ChunkId>,
    /// Rows contradict each other.
    #[serde(skip)]
    pub inconsistent: bool,
}

impl Report {
    pub fn is_clean(&self) -> bool {
        self.problems.is_empty() && self.damaged_files.is_empty()
    }

    pub(super) fn add_problem(&mut self, text: String) {
        if self.problems.len() < MAX_PROBLEMS {
            self.problems.push(text);
        }
    }

    /// For a problem that repair must rebuild the indexes for.
    pub(in crate::maintain) fn add_contradiction(&mut self, text: String) {
        self.inconsistent = true;
        self.add_problem(text);
    }
}
