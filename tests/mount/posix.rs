//! Behaviour that programs expect from ext4.

use crate::harness::Rig;

#[test]
fn content_survives_a_remount() {
    let rig = Rig::mounted(&[]);
    rig.sh("seq 100000 > plain && cp plain mnt/numbers");
    rig.remount(&[]);
    rig.sh("cmp plain mnt/numbers");
}
