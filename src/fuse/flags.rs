//! `chattr` and `lsattr`: the compression flags, as a view of the policy.

use rustix::io::Errno;

use crate::codec::{Policy, Profile};
use crate::error::Result;
use crate::fs::{Caller, Fs};
use crate::meta::Ino;

const COMPRESS: u32 = 0x4;
const NO_COMPRESS: u32 = 0x400;
const OFF: Policy = Policy::Profile(Profile::Off);
/// The type and number of each ioctl; the rest of its code differs between architectures.
const TYPE_AND_NUMBER: u32 = 0xffff;
const GET_FLAGS: u32 = 0x6601;
const SET_FLAGS: u32 = 0x6602;
const GET_EXTENDED: u32 = 0x581f;
const SET_EXTENDED: u32 = 0x5820;

/// Gives the bytes of the answer. The kernel checks the owner only for some codes, and not at all before
/// Linux 5.13.
pub fn ioctl(
    fs: &Fs,
    caller: &Caller,
    ino: Ino,
    command: u32,
    input: &[u8],
    out_len: usize,
) -> Result<Vec<u8>> {
    let command = command & TYPE_AND_NUMBER;
    if matches!(command, SET_FLAGS | SET_EXTENDED) && !caller.owns(&fs.meta().inode(ino)?) {
        return Err(Errno::PERM.into());
    }
    let mut answer = match command {
        GET_FLAGS => flags(fs, ino)?.to_ne_bytes().to_vec(),
        SET_FLAGS => {
            let wanted = input.first_chunk().ok_or(Errno::INVAL)?;
            set_flags(fs, ino, u32::from_ne_bytes(*wanted))?;
            Vec::new()
        }
        // The kernel asks for these along with the flags. We have none of them.
        GET_EXTENDED => Vec::new(),
        SET_EXTENDED if input.iter().all(|byte| *byte == 0) => Vec::new(),
        SET_EXTENDED => return Err(Errno::OPNOTSUPP.into()),
        _ => return Err(Errno::NOTTY.into()),
    };
    answer.resize(out_len, 0);
    Ok(answer)
}

/// As on btrfs, the mount's own setting shows as neither flag.
fn flags(fs: &Fs, ino: Ino) -> Result<u32> {
    let in_force = fs.policy(ino)?;
    match in_force.set_on {
        None => Ok(0),
        Some(_) if *in_force.policy == OFF => Ok(NO_COMPRESS),
        Some(_) => Ok(COMPRESS),
    }
}

fn set_flags(fs: &Fs, ino: Ino, wanted: u32) -> Result<()> {
    let present = flags(fs, ino)?;
    if wanted == present {
        return Ok(());
    }
    let compressing =
        if *fs.default_policy() == OFF { Policy::default() } else { fs.default_policy().clone() };
    // chattr sends the old flag along with the new one, and the new one wins.
    match wanted & !present {
        0 => fs.set_policy(ino, None),
        COMPRESS => fs.set_policy(ino, Some(&compressing)),
        NO_COMPRESS => fs.set_policy(ino, Some(&OFF)),
        added if added == COMPRESS | NO_COMPRESS => Err(Errno::INVAL.into()),
        _ => Err(Errno::OPNOTSUPP.into()),
    }
}
