//! Tests of the promises, with no mount: random work on a simulated disk, compared with a simple model.

mod faults;
mod fixture;
mod full_disks;
mod interleavings;
mod large_stores;
pub mod locks;
mod model;
mod power_cuts;
mod rot;
mod workload;

use std::sync::Arc;

use crate::disk::simulated::Simulated;
use crate::error::Result;
use crate::fs::{Fs, Options};
use crate::maintain::{check, reclaim};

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

fn open(disk: &Simulated, options: Options) -> Result<Arc<Fs>> {
    Fs::open(Arc::new(disk.clone()), options)
        .inspect(|fs| _ = fs.on_full.set(reclaim::free_at_once))
}

fn assert_clean(fs: &Fs, context: &str) {
    let report = check::check(fs, &mut |_| Ok(())).unwrap();
    assert!(report.is_clean() && report.unverified == 0, "{context}: {report:?}");
}

fn number_from_env(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}
