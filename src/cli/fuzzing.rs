//! The fuzz target for the unit's settings file, mount options, sizes and durations.

use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::LazyLock;

use rustix::fs::{MemfdFlags, memfd_create};

use super::{mount, mount_options, quantities, unit};
use crate::codec::Profile;
use crate::daemon::Config;

static DEFAULTS: LazyLock<Config> = LazyLock::new(|| mount::defaults(Path::new("/store")));

/// The input is read in every way: as a settings file, as mount options and as a quantity.
pub fn check_settings(input: &[u8]) {
    let config = read_settings(input);
    if let Some(config) = &config {
        assert!(config.mountpoint.is_absolute());
        assert!(config.log.as_ref().is_none_or(|log| log.is_absolute()));
        check_policy(config);
    }
    let Ok(text) = str::from_utf8(input) else { return };

    let units = "\u{feff}".encode_utf16().chain(text.encode_utf16());
    let from_utf16 = read_settings(&units.flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    assert_eq!(format!("{from_utf16:?}"), format!("{config:?}"), "UTF-16 reads differently");

    let mut once = DEFAULTS.clone();
    if mount_options::apply(text, &mut once).is_ok() {
        check_policy(&once);
        let mut twice = once.clone();
        assert!(mount_options::apply(text, &mut twice).is_ok());
        assert_eq!(format!("{twice:?}"), format!("{once:?}"), "repeated options change the result");
    }

    // Sizes are printed to one decimal place, and read up to tebibytes.
    if let Ok(bytes @ ..0x4_0000_0000_0000) = quantities::parse_size(text) {
        let again =
            quantities::parse_size(&quantities::size(bytes)).expect("a printed size is valid");
        assert!(again.abs_diff(bytes) <= bytes / 19);
    }
    if let Ok(duration) = quantities::parse_duration(text)
        && duration.as_secs() <= u32::MAX.into()
    {
        let printed = quantities::duration(duration.as_secs_f64());
        let again = quantities::parse_duration(&printed).expect("a printed duration is valid");
        assert!(again.abs_diff(duration).as_secs() <= 60);
    }
}

fn read_settings(content: &[u8]) -> Option<Config> {
    let memory =
        memfd_create("settings", MemfdFlags::CLOEXEC).expect("cannot make a file in memory");
    let mut file = std::fs::File::from(memory);
    file.write_all(content).expect("cannot write to memory");
    unit::read(Path::new(&format!("/proc/self/fd/{}", file.as_raw_fd())), DEFAULTS.clone()).ok()
}

/// A policy is stored as text, so that text must give the same policy again.
fn check_policy(config: &Config) {
    let policy = &config.options.policy;
    assert_eq!(policy.to_string().parse().as_ref(), Ok(policy));
    assert!(config.cold_profile >= Profile::Small);
}

pub fn seeds_for_settings() -> Vec<Vec<u8>> {
    let seeds = [
        "mountpoint = /srv/data\nprofile = small # remark\ncache-size = 1.5GiB\nallow_other\n",
        "\u{feff}Mountpoint=\"~/a #b\"\r\nlog = /var/log/x\r\ncold_after = never\r\nro\r\n",
        "mountpoint=/m\ncodec = delta:width=2+zstd:level=19\ncold_after = 1h 30min\ncold_profile = tight\n",
        "rw,nosuid,exec,x-systemd.automount,no_create,writeback,wait_on_sync,allow_dev,foreground",
        "codec=ppm:order=3,memory=8,cache_size=200MB,log=\"/a,b\",cold_after=90s,cold-profile=archive,remount",
        "512m",
        "2h 250ms",
    ];
    seeds.map(|seed| seed.as_bytes().to_vec()).into()
}
