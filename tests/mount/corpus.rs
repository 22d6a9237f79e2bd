//! The space that the whole store takes under the default profile, on Debian's `linux-source-6.1`.

use crate::expect::eventually;
use crate::live::Live;
use crate::samples::{MIB, noise};

const SOURCE: &str = "/usr/src/linux-source-6.1.tar.xz";

fn assert_takes_at_most(rig: &mut Live, bytes: u64) {
    rig.unmount();
    let taken = rig.du("store");
    println!("the store takes {taken} bytes; the target is {bytes}");
    assert!(taken <= bytes);
    rig.mount(&[]);
}

#[test]
#[ignore = "needs the package linux-source-6.1"]
fn the_source_tree_takes_65_mb_and_2_mb_once_deleted() {
    let mut rig = Live::mounted(&[]);
    rig.sh(&format!(
        "tar -xf {SOURCE} linux-source-6.1/{{fs,kernel,mm,net,include,Documentation,lib,tools}}
        tar -c --sort=name linux-source-6.1 | tar -xC mnt"
    ));
    assert!(rig.stat("mnt", "logical_bytes") > 220_000_000);
    assert_takes_at_most(&mut rig, 65_000_000);
    rig.sh("diff -r --no-dereference linux-source-6.1 mnt/linux-source-6.1; rm -r mnt/*");
    eventually("the store takes 2 MB", || rig.du("store") <= 2_000_000);
}

#[test]
#[ignore = "needs the package linux-source-6.1"]
fn the_first_512_mib_of_the_tar_take_80_mb() {
    let mut rig = Live::mounted(&[]);
    rig.sh(&format!("head -c 512M <(xz -dc {SOURCE}) > big; cp big mnt"));
    assert_eq!(rig.stat("mnt", "logical_bytes"), 512 << 20);
    assert_takes_at_most(&mut rig, 80_000_000);
    rig.sh("cmp big mnt/big");
}

#[test]
#[ignore = "writes 256 MiB"]
fn random_bytes_grow_by_half_a_percent_at_most() {
    let mut rig = Live::mounted(&[]);
    let content = noise(256 * MIB, 1);
    rig.put("mnt/noise", &content);
    assert_takes_at_most(&mut rig, content.len() as u64 * 1005 / 1000);
    rig.holds("mnt/noise", content);
}
