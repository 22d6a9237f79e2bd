//! The counts of space that every change touches, kept without a lock. `room` explains the slack.
//!
//! Changed rows reach the database only later, and no room can be allocated for that. So what they will take there
//! is counted as *owed* to the tables, and new data leaves that much free. The *row allowance* is how many bytes of
//! rows may change before the host is asked again whether it has that space.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

#[derive(Default)]
pub(super) struct Accounts {
    /// The bytes of the room that are neither promised nor ballast. Below zero, the ballast is in use.
    slack: AtomicI64,
    /// Bytes of rows that may change before the host is asked whether the database can still grow.
    row_allowance: AtomicI64,
    /// What the database and its copy may take for the rows that they do not have yet.
    owed_to_tables: AtomicU64,
    /// What the database and its copy take now.
    table_bytes: AtomicU64,
    /// What `owed_to_tables` must stay within for the reserve to cover it; zero if that does not matter.
    most_owed: AtomicU64,
}

impl Accounts {
    pub fn slack(&self) -> i64 {
        self.slack.load(Relaxed)
    }

    /// What has been promised or charged beyond the room.
    pub fn shortfall(&self) -> u64 {
        self.slack().min(0).unsigned_abs()
    }

    /// Adds to the slack.
    pub fn credit(&self, bytes: u64) {
        self.slack.fetch_add(bytes as i64, Relaxed);
    }

    /// Takes from the slack, however little there is.
    pub fn debit(&self, bytes: u64) {
        self.slack.fetch_sub(bytes as i64, Relaxed);
    }

    /// As `debit`, and says whether there was that much.
    pub fn debit_and_check(&self, bytes: u64) -> bool {
        self.slack.fetch_sub(bytes as i64, Relaxed) >= bytes as i64
    }

    /// Puts one debit in the place of another in a single step, so that no promise sees the slack in between.
    pub fn replace_debit(&self, old: u64, new: u64) {
        self.slack.fetch_add(old as i64 - new as i64, Relaxed);
    }

    /// Takes all of the slack, unless it is no longer `expected`.
    pub fn try_take_slack(&self, expected: i64) -> bool {
        self.slack.compare_exchange(expected, 0, Relaxed, Relaxed).is_ok()
    }

    pub fn debit_rows(&self, bytes: u64) {
        self.debit(bytes);
        self.row_allowance.fetch_sub(bytes as i64, Relaxed);
    }

    pub fn row_allowance(&self) -> u64 {
        self.row_allowance.load(Relaxed).max(0) as u64
    }

    pub fn set_row_allowance(&self, bytes: u64) {
        self.row_allowance.store(bytes as i64, Relaxed);
    }

    pub fn owed_to_tables(&self) -> u64 {
        self.owed_to_tables.load(Relaxed)
    }

    pub fn set_owed_to_tables(&self, bytes: u64) {
        self.owed_to_tables.store(bytes, Relaxed);
    }

    pub fn set_most_owed(&self, limit: Option<u64>) {
        self.most_owed.store(limit.unwrap_or(0), Relaxed);
    }

    pub fn owes_too_much(&self) -> bool {
        let most = self.most_owed.load(Relaxed);
        most > 0 && self.owed_to_tables() > most
    }

    pub fn table_bytes(&self) -> u64 {
        self.table_bytes.load(Relaxed)
    }

    pub fn set_table_bytes(&self, bytes: u64) {
        self.table_bytes.store(bytes, Relaxed);
    }
}
