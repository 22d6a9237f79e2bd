//! The files that a store should have, and which changes to them mean that it is no longer ours.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::harm::Harm;
use super::held_file::HeldFile;
use crate::disk::{Disk, HostDisk, headers};
use crate::error::is_outage;

const SEGMENT_PREFIX: &str = "segment-";
const METADATA_PREFIX: &str = "meta.";
const DATABASE: &str = "meta.db";
const DATABASE_LOG: &str = "meta.db-wal";
const METADATA_COPY: &str = "meta.copy";
/// Descriptors that are left for everything else, before the held segments take half of the rest.
const OTHER_DESCRIPTORS: u64 = 512;
const MIN_HELD_SEGMENTS: usize = 4;

/// Whether a change to this file could harm what another writer has stored.
pub fn holds_data(name: &str) -> bool {
    name.starts_with(SEGMENT_PREFIX) || name.starts_with(METADATA_PREFIX)
}

pub fn is_segment(name: &str) -> bool {
    segment_number(name).is_some()
}

fn segment_name(number: u64) -> String {
    format!("{SEGMENT_PREFIX}{number:08}")
}

fn segment_number(name: &str) -> Option<u64> {
    let number = name.strip_prefix(SEGMENT_PREFIX)?.parse().ok()?;
    (segment_name(number) == name).then_some(number)
}

/// Raises the limit on open files as far as it goes, and gives the share of it that segments may take.
fn descriptors_for_segments() -> usize {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let share = limit.saturating_sub(OTHER_DESCRIPTORS) / 2;
    usize::try_from(share).unwrap_or(usize::MAX).max(MIN_HELD_SEGMENTS)
}

pub struct Inventory {
    /// The newest `max_segments`; the last is the tail.
    segments: BTreeMap<u64, Arc<HeldFile>>,
    max_segments: usize,
    /// The headers and the metadata.
    others: BTreeMap<String, Arc<HeldFile>>,
}

impl Inventory {
    pub fn take(host: &HostDisk) -> io::Result<Self> {
        let max_segments = descriptors_for_segments();
        let mut inventory =
            Self { segments: BTreeMap::new(), max_segments, others: BTreeMap::new() };
        host.refresh_names();
        for name in host.list()? {
            inventory.hold(host, &name)?;
        }
        Ok(inventory)
    }

    pub fn get(&self, name: &str) -> Option<Arc<HeldFile>> {
        match segment_number(name) {
            Some(number) => self.segments.get(&number).cloned(),
            None => self.others.get(name).cloned(),
        }
    }

    /// Expects the file to stay as it is now, if it is one that the store needs. Fails only during an outage.
    pub fn hold(&mut self, host: &HostDisk, name: &str) -> io::Result<()> {
        let is_needed = is_segment(name)
            || headers::NAMES.contains(&name)
            || [DATABASE, DATABASE_LOG, METADATA_COPY].contains(&name);
        if !is_needed {
            return Ok(());
        }
        match HeldFile::open(host, name) {
            Ok(held) => self.insert(Arc::new(held)),
            Err(error) if is_outage(&error) => return Err(error),
            // Whoever needs a file that cannot be opened will report that.
            Err(_) => {}
        }
        Ok(())
    }

    pub fn insert(&mut self, held: Arc<HeldFile>) {
        match segment_number(&held.name) {
            Some(number) => self.segments.insert(number, held),
            None => self.others.insert(held.name.clone(), held),
        };
        if self.segments.len() > self.max_segments {
            self.segments.pop_first();
        }
    }

    pub fn release(&mut self, name: &str) -> Option<Arc<HeldFile>> {
        match segment_number(name) {
            Some(number) => self.segments.remove(&number),
            None => self.others.remove(name),
        }
    }

    fn tail(&self) -> Option<&Arc<HeldFile>> {
        self.segments.values().next_back()
    }

    pub fn is_tail(&self, held: &Arc<HeldFile>) -> bool {
        self.tail().is_some_and(|tail| Arc::ptr_eq(tail, held))
    }

    pub fn is_sealed_segment(&self, name: &str) -> bool {
        is_segment(name) && self.tail().is_some_and(|tail| tail.name != name)
    }

    pub fn has_segment(&self, held: &Arc<HeldFile>) -> bool {
        let found = segment_number(&held.name).and_then(|number| self.segments.get(&number));
        found.is_some_and(|found| Arc::ptr_eq(found, held))
    }

    pub fn check_tail_in_place(&self, host: &HostDisk) -> Result<(), Harm> {
        self.tail().map_or(Ok(()), |tail| tail.check_len(host))
    }

    pub fn inspect(&self, host: &HostDisk) -> Result<(), Harm> {
        host.refresh_names();
        if let Some((number, tail)) = self.segments.last_key_value() {
            tail.check_len(host)?;
            tail.check_samples(host)?;
            let next = segment_name(number.saturating_add(1));
            if host.status(&next).is_ok() {
                return Err(Harm::OtherWriter(next));
            }
        }
        self.inspect_metadata(host)?;
        self.inspect_headers(host)
    }

    /// Either file can be made again from the other, so the removal of only one is no harm.
    fn inspect_metadata(&self, host: &HostDisk) -> Result<(), Harm> {
        let database = self.others.get(DATABASE).map(|held| held.check_in_place(host));
        let copy = self.others.get(METADATA_COPY).map(|held| held.check_not_grown(host));
        match (database, copy) {
            (Some(Err(Harm::Removed(_))), Some(Err(harm))) => Err(harm),
            (Some(Err(harm @ Harm::Replaced(_))), _) => Err(harm),
            (_, Some(Err(harm @ (Harm::Replaced(_) | Harm::OtherWriter(_))))) => Err(harm),
            _ => Ok(()),
        }
    }

    /// With both headers gone, nothing in the store could be read again.
    fn inspect_headers(&self, host: &HostDisk) -> Result<(), Harm> {
        let is_removed = |name: &&str| {
            let held = self.others.get(*name);
            held.is_some_and(|held| matches!(held.check_in_place(host), Err(Harm::Removed(_))))
        };
        if headers::NAMES.iter().all(is_removed) {
            return Err(Harm::Removed("its header".into()));
        }
        Ok(())
    }
}
