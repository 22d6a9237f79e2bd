//! `chattr` and `lsattr`: protection, and the compression flags as a view of the policy.

use fuser::{IoctlFlags, ReplyIoctl, Request};
use rustix::io::Errno;
use rustix::ioctl::{Opcode, opcode};

use super::active_request::{ActiveRequest, catch_panic};
use super::callers::{self, Capability};
use super::replies::IoctlOutput;
use super::{Handler, WriteMode};
use crate::codec::{Policy, Profile};
use crate::error::Result;
use crate::fs::Fs;
use crate::meta::{Ino, Kind, Protection};

const COMPRESS: u32 = 0x4;
const NO_COMPRESS: u32 = 0x400;
const OFF: Policy = Policy::Profile(Profile::Off);
/// The type and number of each ioctl; the rest of its code differs between architectures.
const TYPE_AND_NUMBER: u32 = 0xffff;
const GET_FLAGS: u32 = 0x6601;
const SET_FLAGS: u32 = 0x6602;
const GET_EXTENDED: u32 = 0x581f;
const SET_EXTENDED: u32 = 0x5820;
/// The size of `struct fsxattr`, which begins with the extended flags.
const EXTENDED_LEN: usize = 28;

/// Where one kind of flags has the protection.
struct Bits {
    immutable: u32,
    append_only: u32,
}

const IN_FLAGS: Bits = Bits { immutable: 0x10, append_only: 0x20 };
const IN_EXTENDED: Bits = Bits { immutable: 0x8, append_only: 0x10 };

impl Bits {
    fn all(&self) -> u32 {
        self.immutable | self.append_only
    }

    fn encode(&self, protection: Protection) -> u32 {
        let immutable = if protection.is_immutable { self.immutable } else { 0 };
        let append_only = if protection.is_append_only { self.append_only } else { 0 };
        immutable | append_only
    }

    fn decode(&self, flags: u32) -> Protection {
        Protection {
            is_immutable: flags & self.immutable != 0,
            is_append_only: flags & self.append_only != 0,
        }
    }
}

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

enum PolicyChange {
    Keep,
    Inherit,
    Set(Policy),
}

/// What a request that sets flags comes to.
struct Change {
    ino: Ino,
    policy: PolicyChange,
    /// `None` if it stays.
    protection: Option<Protection>,
}

impl Change {
    /// The policy of an immutable inode changes only together with that flag.
    fn make(&self, fs: &Fs) -> Result<IoctlOutput> {
        if let Some(protection @ Protection { is_immutable: false, .. }) = self.protection {
            fs.set_protection(self.ino, protection)?;
        }
        match &self.policy {
            PolicyChange::Keep => {}
            PolicyChange::Inherit => fs.set_policy(self.ino, None)?,
            PolicyChange::Set(policy) => fs.set_policy(self.ino, Some(policy))?,
        }
        if let Some(protection @ Protection { is_immutable: true, .. }) = self.protection {
            fs.set_protection(self.ino, protection)?;
        }
        Ok(IoctlOutput(Vec::new()))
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
        if !matches!(asked.command & TYPE_AND_NUMBER, SET_FLAGS | SET_EXTENDED) {
            return active.answer(reply, || get(&self.fs, asked));
        }
        let change = match catch_panic(|| self.permitted_change(request, asked)) {
            Ok(change) => change,
            Err(error) => return active.fail(reply, error),
        };
        if change.protection.is_none() {
            return active.answer(reply, || change.make(&self.fs));
        }
        // What was written to a mapping counts under the protection that held then.
        self.answer_on_fetcher(active, reply, move |fs, connection| {
            connection.fetch_dirty_pages(change.ino, 0, None)?;
            let result = change.make(fs);
            connection.drop_cached_attributes(change.ino);
            result
        });
    }

    fn permitted_change(&self, request: &Request, asked: &Ioctl) -> Result<Change> {
        let ino = asked.ino;
        let inode = self.fs.meta().inode(ino)?;
        let is_checked = self.agreed.checks_flag_setters && asked.has_kernels_own_code();
        if !is_checked && !callers::identify(request).owns(&inode) {
            return Err(Errno::PERM.into());
        }
        let (flags, rest) = asked.input.split_first_chunk().ok_or(Errno::INVAL)?;
        let flags = u32::from_ne_bytes(*flags);
        let (protection, policy) = if asked.command & TYPE_AND_NUMBER == SET_FLAGS {
            (IN_FLAGS.decode(flags), policy_change(&self.fs, ino, flags & !IN_FLAGS.all())?)
        } else if flags & !IN_EXTENDED.all() == 0 && rest.iter().all(|byte| *byte == 0) {
            (IN_EXTENDED.decode(flags), PolicyChange::Keep)
        } else {
            return Err(Errno::OPNOTSUPP.into());
        };
        if protection == inode.protection {
            return Ok(Change { ino, policy, protection: None });
        }
        if !is_checked && !callers::has_capability(request, Capability::SetProtection) {
            return Err(Errno::PERM.into());
        }
        if inode.kind == Kind::File && self.settings.write_mode == WriteMode::Back {
            tracing::warn!("chattr +i and +a on a file need a mount without --writeback");
            return Err(Errno::OPNOTSUPP.into());
        }
        Ok(Change { ino, policy, protection: Some(protection) })
    }
}

fn get(fs: &Fs, asked: &Ioctl) -> Result<IoctlOutput> {
    let protection = || fs.meta().inode(asked.ino).map(|inode| inode.protection);
    let flags = match asked.command & TYPE_AND_NUMBER {
        GET_FLAGS => policy_flags(fs, asked.ino)? | IN_FLAGS.encode(protection()?),
        // The kernel tells from this answer whether a change takes the right to set protection.
        GET_EXTENDED => IN_EXTENDED.encode(protection()?),
        _ => return Err(Errno::NOTTY.into()),
    };
    let mut answer = flags.to_ne_bytes().to_vec();
    answer.resize(asked.out_len, 0);
    Ok(IoctlOutput(answer))
}

/// As on btrfs, the mount's own setting shows as neither flag.
fn policy_flags(fs: &Fs, ino: Ino) -> Result<u32> {
    let in_force = fs.policy(ino)?;
    match in_force.set_on {
        None => Ok(0),
        Some(_) if *in_force.policy == OFF => Ok(NO_COMPRESS),
        Some(_) => Ok(COMPRESS),
    }
}

fn policy_change(fs: &Fs, ino: Ino, wanted: u32) -> Result<PolicyChange> {
    let present = policy_flags(fs, ino)?;
    if wanted == present {
        return Ok(PolicyChange::Keep);
    }
    // chattr sends the old flag along with the new one, and the new one wins.
    match wanted & !present {
        0 => Ok(PolicyChange::Inherit),
        COMPRESS if *fs.default_policy() == OFF => Ok(PolicyChange::Set(Policy::default())),
        COMPRESS => Ok(PolicyChange::Set(fs.default_policy().clone())),
        NO_COMPRESS => Ok(PolicyChange::Set(OFF)),
        added if added == COMPRESS | NO_COMPRESS => Err(Errno::INVAL.into()),
        _ => Err(Errno::OPNOTSUPP.into()),
    }
}
