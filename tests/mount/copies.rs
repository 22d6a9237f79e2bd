//! A second copy takes next to no space, whichever program writes it.

use crate::expect::{assert_same, eventually};
use crate::live::Live;
use crate::samples::{MIB, noise};

#[test]
fn copies_by_common_programs_are_free_at_once_after_a_remount_and_after_optimize() {
    let mut rig = Live::mounted(&[]);
    rig.plant("tree", 200);
    rig.put("tree/large", noise(3 * MIB, 1));
    rig.sh("tar -cf tree.tar tree; cp -a tree mnt/first; crimpfs sync mnt");
    for (round, before_copying) in ["true", "true", "crimpfs optimize mnt"].into_iter().enumerate()
    {
        rig.sh(before_copying);
        if round > 0 {
            rig.remount(&[]);
        }
        let stored = rig.stat("mnt", "stored_bytes");
        rig.sh(&format!(
            "mkdir mnt/{round}; cd mnt/{round}; cp -a ../first inside; tar -xf ../../tree.tar
            cat ../first/large > cat; dd if=../../tree/large of=dd bs=3000; crimpfs sync ."
        ));
        eventually("the copies take no space", || {
            rig.stat("mnt", "stored_bytes") < stored + stored / 20
        });
    }
    rig.sh("rm -r mnt/first mnt/0 mnt/1");
    rig.remount(&[]);
    rig.sh("cmp tree/large mnt/2/cat; cmp tree/large mnt/2/dd");
    let sums = |path: &str| {
        rig.sh(&format!("cd {path}; find . -type f -print0 | sort -z | xargs -0 cksum | od -c"))
    };
    assert_same(&sums("mnt/2/inside"), &sums("tree"));
    assert_same(&sums("mnt/2/tree"), &sums("tree"));
}
