//! The store's header while it is open, and the features that must be in it before they are used.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::health::Health;
use crate::codec::chooser::Encoded;
use crate::codec::similar::based;
use crate::codec::{Pipeline, Policy, Profile};
use crate::disk::Disk;
use crate::disk::headers::{Feature, Header};
use crate::error::Result;

/// Every build reads the codecs up to this id.
const LAST_ORIGINAL_CODEC: u8 = 52;

pub(super) struct Features {
    disk: Arc<dyn Disk>,
    health: Arc<Health>,
    /// No other lock is taken under either of these.
    header: Mutex<Header>,
    in_both_twins: Mutex<Vec<Feature>>,
}

impl Feature {
    /// What the header must have before an inode names this policy.
    pub fn needed_by_policy(policy: &Policy) -> Option<Self> {
        match policy {
            Policy::Profile(Profile::Tight) => Some(Self::MoreCodecs),
            Policy::Profile(_) => None,
            Policy::Codec(pipeline) => Self::needed_by_pipeline(pipeline),
        }
    }

    fn needed_by_pipeline(pipeline: &Pipeline) -> Option<Self> {
        let is_original = pipeline.codecs().all(|codec| codec.id <= LAST_ORIGINAL_CODEC);
        if is_original { None } else { Some(Self::MoreCodecs) }
    }
}

impl Features {
    pub fn new(disk: Arc<dyn Disk>, health: Arc<Health>, header: Header) -> Self {
        Self { disk, health, header: Mutex::new(header), in_both_twins: Mutex::default() }
    }

    pub fn header(&self) -> MutexGuard<'_, Header> {
        self.header.lock()
    }

    pub fn add(&self, feature: Feature) -> Result<()> {
        self.health.check_writable()?;
        if self.in_both_twins.lock().contains(&feature) {
            return Ok(());
        }
        self.health.stop_on_failure(self.header().add_feature(&*self.disk, feature))?;
        self.in_both_twins.lock().push(feature);
        Ok(())
    }

    /// Must succeed before the chunk is appended.
    pub fn add_for(&self, encoded: &Encoded) -> Result<()> {
        if based::base_of(&encoded.payload).is_some() {
            self.add(Feature::Bases)?;
        }
        match Feature::needed_by_pipeline(&encoded.pipeline) {
            Some(feature) => self.add(feature),
            None => Ok(()),
        }
    }
}
