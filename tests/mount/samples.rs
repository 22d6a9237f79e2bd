//! Seeded content for the tests to store.

use crate::harness::Rig;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

pub fn noise(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Words from one vocabulary, some far more common than others. A stronger codec does better on it.
pub fn prose(len: usize, seed: u64) -> Vec<u8> {
    let (mut random, mut bytes) = (fastrand::Rng::with_seed(seed), Vec::with_capacity(len + 16));
    while bytes.len() < len {
        let mut word = fastrand::Rng::with_seed((random.f64().powi(4) * 2000.0) as u64);
        bytes.extend((0..word.usize(3..12)).map(|_| word.lowercase() as u8));
        bytes.push(if random.u8(..10) == 0 { b'\n' } else { b' ' });
    }
    bytes.truncate(len);
    bytes
}

impl Rig {
    /// Small files in a few directories, and one each of the things that are easy to get wrong.
    pub fn plant(&self, root: &str, small_files: u64) {
        self.sh(&format!("mkdir -p {root}/{{0,1,2,3,empty}}"));
        for index in 0..small_files {
            let len = fastrand::Rng::with_seed(index).usize(1..12 * KIB);
            self.put(format!("{root}/{}/{index}.txt", index % 4), prose(len, index));
        }
        self.put(format!("{root}/prose"), prose(MIB + 17, 1 << 32));
        self.put(format!("{root}/noise"), noise(300 * KIB, 0));
        self.sh(&format!(
            "cd {root}; touch nothing $'odd \\n\\xff name'; mkfifo fifo
            ln prose 0/linked; ln -s ../noise 1/symlink; ln -s nowhere dangling
            truncate -s 3M sparse; echo end >> sparse
            setfattr -n user.note -v kept noise; setfacl -m u:1234:r prose; setfacl -dm g:99:rx 2
            chmod 4751 noise; touch -d '2001-02-03 04:05:06.789012345' prose 3"
        ));
    }
}
