//! The request scheduler, with its speed-ups and without.

use crate::expect::assert_same;
use crate::live::{Live, WriteMode, in_both_modes};
use crate::samples::{MIB, prose};

in_both_modes!(the_plain_scheduler_serves_parallel_programs_and_syncs);

fn thread_names(rig: &Live) -> String {
    rig.sh(&format!("cat /proc/{}/task/*/comm 2> /dev/null || true", rig.pid()))
}

fn the_plain_scheduler_serves_parallel_programs_and_syncs(mode: WriteMode) {
    let mut rig = Live::mounted_in(mode, &["-o", "plain_scheduler"]);
    rig.sh("mkdir tree; for n in {1..300}; do seq $n > tree/$n; done");
    rig.put("tree/large", prose(4 * MIB, 1));
    rig.sh("for copy in a b c d; do cp -a tree mnt/$copy & done; wait; crimpfs sync mnt");
    let threads = thread_names(&rig);
    assert!(threads.contains("fuser"), "{threads}");
    assert!(!threads.contains("affinity"), "{threads}");
    rig.kill();
    rig.mount(&["--plain-scheduler"]);
    for copy in ["mnt/a", "mnt/b", "mnt/c", "mnt/d"] {
        assert_same(&rig.portrait(copy), &rig.portrait("tree"));
    }
}
