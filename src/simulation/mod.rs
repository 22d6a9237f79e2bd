//! Tests of the promises, with no mount: random work on a simulated disk, compared with a simple model.

mod bases;
mod copies;
mod faults;
mod fixture;
mod fixture_of_bases;
mod fixture_of_snapshots;
mod full_disks;
mod interleavings;
mod large_stores;
pub mod locks;
mod model;
mod outages;
mod power_cuts;
mod protection;
mod random_access;
mod rebuilt_streams;
mod rot;
mod scene;
mod sequences;
mod small_writes;
mod snapshots;
mod trickles;
mod unfinished_applies;
mod workload;

use std::ops::Deref;
use std::sync::Arc;

use crate::disk::simulated::Simulated;
use crate::error::Result;
use crate::fs::Fs;
use crate::maintain::{Maintenance, check};
use crate::store::Options;

/// Small segments and a small cache, so that little data reaches every path.
fn options() -> Options {
    Options {
        create: true,
        workers: 0,
        segment_size: 192 << 10,
        cache_size: 512 << 10,
        ..Options::default()
    }
}

/// A filesystem with its maintenance, as the daemon has them.
struct TestFs {
    maintenance: Maintenance,
}

impl TestFs {
    fn new(fs: &Arc<Fs>) -> Self {
        Self { maintenance: Maintenance::new(fs) }
    }
}

impl Deref for TestFs {
    type Target = Fs;

    fn deref(&self) -> &Fs {
        self.maintenance.fs()
    }
}

fn open(disk: &Simulated, options: Options) -> Result<TestFs> {
    let fs = Fs::open(Arc::new(disk.clone()), options)?;
    Ok(TestFs::new(&fs))
}

fn assert_clean(fs: &Fs, context: &str) {
    let report = check::check(fs.store(), &mut |_| Ok(())).unwrap();
    assert!(report.is_clean() && report.unverified == 0, "{context}: {report:?}");
}

fn number_from_env(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}
