//! `chattr` and `lsattr`: the compression flags, as a view of the policy.

use fuser::{IoctlFlags, ReplyIoctl, Request};
use rustix::io::Errno;
use rustix::ioctl::{Opcode, opcode};

use super::active_request::ActiveRequest;
use super::replies::IoctlOutput;
use super::{Handler, callers};
use crate::codec::{Policy, Profile};
use crate::error::Result;
use crate::fs::Fs;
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
/// The size of `struct fsxattr`.
const EXTENDED_LEN: usize = 28;

/// The request as the kernel made it.
pub struct Ioctl<'a> {
    pub ino: Ino,
    pub command: u32,
    pub origin: IoctlFlags,
    pub input: &'a [u8],
    pub out_len: usize,
}

impl Ioctl<'_> {
    /// The kernel takes up only the exact codes for its own word size, and passes any other on unchecked.
    fn has_kernels_own_code(&self) -> bool {
        let set_flags = if self.origin.contains(IoctlFlags::FUSE_IOCTL_32BIT) {
            opcode::write::<u32>(b'f', 2)
        } else {
            opcode::write::<u64>(b'f', 2)
        };
        let set_extended = opcode::write::<[u8; EXTENDED_LEN]>(b'X', 32);
        !self.origin.contains(IoctlFlags::FUSE_IOCTL_COMPAT)
            && [set_flags, set_extended].contains(&(self.command as Opcode))
    }
}

impl Handler {
    pub fn flags_ioctl(
        &self,
        active: ActiveRequest,
        request: &Request,
        asked: &Ioctl,
        reply: ReplyIoctl,
    ) {
        active.answer(reply, || self.run_ioctl(request, asked).map(IoctlOutput));
    }

    /// Gives the bytes of the answer.
    fn run_ioctl(&self, request: &Request, asked: &Ioctl) -> Result<Vec<u8>> {
        let Ioctl { ino, input, out_len, .. } = *asked;
        let fs = &self.fs;
        let command = asked.command & TYPE_AND_NUMBER;
        let is_checked = self.agreed.checks_flag_setters && asked.has_kernels_own_code();
        if matches!(command, SET_FLAGS | SET_EXTENDED)
            && !is_checked
            && !callers::identify(request).owns(&fs.meta().inode(ino)?)
        {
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
