//! Choosing profiles and codecs: mount flags, `crimpfs policy`, `chattr` and the computed xattrs.

use crate::live::Live;
use crate::samples::{KIB, MIB, prose};

#[test]
fn mount_flags_and_options_choose_the_codec() {
    for (flags, codec) in [
        (["--profile", "off"], "store"),
        (["--profile", "fast"], "lz4"),
        (["--profile", "balanced"], "zstd"),
        (["--codec", "deflate"], "deflate"),
        (["-o", "noatime,codec=ppm:escape=d,order=3,nodev"], "ppm"),
    ] {
        let mut rig = Live::mounted(&flags);
        rig.put("mnt/file", prose(300 * KIB, 1));
        rig.remount(&[]);
        assert_eq!(rig.codecs("mnt"), [codec], "{flags:?}");
        rig.holds("mnt/file", prose(300 * KIB, 1));
    }
}

#[test]
fn every_registered_codec_can_be_forced() {
    let mut rig = Live::mounted(&[]);
    let (listing, content) = (rig.json(&["codecs"]), prose(20 * KIB, 1));
    let codecs = listing.as_array().unwrap().iter().map(|codec| {
        let name = codec["name"].as_str().unwrap();
        if codec["role"] == "filter" { format!("{name}+zstd") } else { name.to_owned() }
    });
    let codecs: Vec<_> = codecs.collect();
    for codec in &codecs {
        rig.sh(&format!("touch mnt/{codec}; crimpfs policy mnt/{codec} --codec {codec}"));
        rig.put(format!("mnt/{codec}"), &content);
    }
    rig.remount(&[]);
    for codec in &codecs {
        rig.holds(&format!("mnt/{codec}"), &content);
    }
    // Where a codec would make this content larger, it is stored as it is.
    assert!(rig.codecs("mnt").len() > codecs.len() / 2, "{:?}", rig.codecs("mnt"));
}

#[test]
fn children_follow_the_nearest_policy_above_them() {
    let mut rig = Live::mounted(&[]);
    rig.sh("cd mnt; mkdir -p a/b/c; crimpfs policy a --profile fast; crimpfs policy a/b/c --codec deflate");
    rig.remount(&[]);
    for (path, codec) in [("mnt/f", "zstd"), ("mnt/a/b/f", "lz4"), ("mnt/a/b/c/f", "deflate")] {
        rig.put(path, prose(50 * KIB, 1));
        assert_eq!(rig.codecs(path), [codec], "{path}");
    }
    rig.prints("crimpfs policy mnt/f", "balanced (the mount's default)");
    rig.prints("crimpfs policy mnt/a", "fast (set here)");
    rig.prints("crimpfs policy mnt/a/b/c --inherit", "fast (inherited from /a)");
    rig.prints("mv mnt/a/b mnt; crimpfs policy mnt/b/c/f", "balanced (the mount's default)");
}

#[test]
fn a_bad_profile_or_codec_is_wrong_usage_and_is_named() {
    let rig = Live::mounted(&[]);
    for (args, named) in [
        ("policy mnt --profile tiny", "tiny"),
        ("policy mnt --codec nonesuch", "nonesuch"),
        ("optimize mnt --codec zstd:level=99", "level"),
        ("policy mnt --profile fast --codec lz4", "--codec"),
        ("mount new point --cache-size lots", "lots"),
        ("mount new point --cold-after soon", "soon"),
        ("mount new point --cold-profile balanced", "expected small, tight or archive"),
        ("mount new point -o cold_profile=zstd", "expected small, tight or archive"),
        ("mount new point -o bogus", "bogus"),
    ] {
        let output = rig.try_run(&args.split(' ').collect::<Vec<_>>());
        assert_eq!(output.status.code(), Some(2), "{args}");
        assert!(String::from_utf8_lossy(&output.stderr).contains(named), "{output:?}");
    }
    rig.prints("ls; crimpfs policy mnt", "log\nmnt\nstore\nbalanced (the mount's default)");
}

#[test]
fn chattr_switches_compression_and_lsattr_shows_it() {
    let mut rig = Live::mounted(&["--profile", "off"]);
    rig.sh("cd mnt; mkdir on; touch off plain; chattr +c on off; chattr +m off");
    rig.remount(&["--profile", "off"]);
    rig.put("mnt/on/file", prose(50 * KIB, 1));
    assert_eq!(rig.codecs("mnt/on"), ["zstd"]);
    let flags = "cd mnt; lsattr -d on on/file off plain | tr -d - | xargs";
    rig.prints(flags, "c on c on/file m off plain");
    rig.sh("chattr -c mnt/on; chattr -m mnt/off");
    rig.prints(flags, "on on/file off plain");
    rig.fails("chattr +d mnt/plain", "not supported");
}

#[test]
fn computed_xattrs_show_policy_and_ratio_but_are_not_listed() {
    let rig = Live::mounted(&[]);
    rig.sh("touch mnt/file; setfattr -n user.crimpfs.policy -v fast mnt/file");
    rig.put("mnt/file", prose(MIB, 1));
    assert_eq!(rig.codecs("mnt/file"), ["lz4"]);
    let get = |name| rig.sh(&format!("getfattr --only-values -n user.crimpfs.{name} mnt/file"));
    assert_eq!(get("policy"), "fast");
    let ratio = rig.json(&["stats", "mnt/file"])["ratio"].as_f64().unwrap();
    assert!((get("ratio").parse::<f64>().unwrap() - ratio).abs() < 0.02);
    rig.prints("getfattr -d -m - mnt/file", "");
    rig.fails("setfattr -n user.crimpfs.policy -v bogus mnt/file", "Invalid argument");
    rig.fails("setfattr -n user.crimpfs.ratio -v 9 mnt/file", "not permitted");
    rig.sh("setfattr -x user.crimpfs.policy mnt/file");
    assert_eq!(get("policy"), "balanced");
}
