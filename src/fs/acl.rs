//! POSIX ACLs, in the kernel's xattr form: keeping them in step with the mode, inheriting them, and
//! checking access for callers that the kernel has not checked.

use rustix::io::Errno;

use crate::error::Result;
use crate::meta::{Ino, Inode, Kind, Meta, Txn};

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";
pub const READ: u16 = 4;
pub const SEARCH: u16 = 1;

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u16 = 0x01;
const USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;

#[derive(Clone, Copy)]
struct Rule {
    tag: u16,
    rights: u16,
    id: u32,
}

pub(super) struct Acl(Vec<Rule>);

impl Acl {
    pub fn parse(value: &[u8]) -> Result<Self> {
        let (rules, []) = value.strip_prefix(&VERSION).ok_or(Errno::INVAL)?.as_chunks::<8>() else {
            Err(Errno::INVAL)?
        };
        let rules = rules.iter().map(|rule| u64::from_le_bytes(*rule));
        Ok(Self(
            rules
                .map(|bits| Rule {
                    tag: bits as u16,
                    rights: (bits >> 16) as u16 & 7,
                    id: (bits >> 32) as u32,
                })
                .collect(),
        ))
    }

    fn load(meta: &Meta, ino: Ino, inode: &Inode, name: &[u8]) -> Result<Option<Self>> {
        let value = if inode.has_xattrs { meta.xattr(ino, name)? } else { None };
        value.as_deref().map(Self::parse).transpose()
    }

    fn bytes(&self) -> Vec<u8> {
        let rules = self.0.iter().map(|rule| {
            u64::from(rule.tag) | u64::from(rule.rights) << 16 | u64::from(rule.id) << 32
        });
        VERSION.into_iter().chain(rules.flat_map(u64::to_le_bytes)).collect()
    }

    /// Whether it says more than a mode can.
    pub fn is_extended(&self) -> bool {
        self.0.iter().any(|rule| matches!(rule.tag, USER | GROUP | MASK))
    }

    /// The three rules that the mode mirrors, each with its shift.
    fn mirrored(&mut self) -> impl Iterator<Item = (&mut Rule, u16)> {
        let group = if self.0.iter().any(|rule| rule.tag == MASK) { MASK } else { OWNING_GROUP };
        self.0.iter_mut().filter_map(move |rule| {
            let shift = [OTHER, group, OWNER].iter().position(|tag| *tag == rule.tag)?;
            Some((rule, 3 * shift as u16))
        })
    }

    /// `mode` with its permission bits taken from the ACL.
    pub fn mode(&mut self, mode: u16) -> u16 {
        self.mirrored().fold(mode & !0o777, |mode, (rule, shift)| mode | rule.rights << shift)
    }
}

/// Gives a new inode its mode, and the ACLs to store for it.
pub(super) fn inherit(
    meta: &Meta,
    directory: Ino,
    parent: &Inode,
    inode: &mut Inode,
    umask: u16,
) -> Result<Vec<(&'static [u8], Vec<u8>)>> {
    let mut acls = Vec::new();
    if inode.kind == Kind::Symlink {
        return Ok(acls);
    }
    let Some(mut acl) = Acl::load(meta, directory, parent, DEFAULT)? else {
        inode.mode &= !(umask & 0o777);
        return Ok(acls);
    };
    acls.extend((inode.kind == Kind::Directory).then(|| (DEFAULT, acl.bytes())));
    acl.mirrored().for_each(|(rule, shift)| rule.rights &= inode.mode >> shift);
    inode.mode = acl.mode(inode.mode);
    acls.extend(acl.is_extended().then(|| (ACCESS, acl.bytes())));
    inode.has_xattrs = !acls.is_empty();
    Ok(acls)
}

/// Updates the access ACL after a change of mode.
pub(super) fn follow_mode(txn: &mut Txn, ino: Ino, inode: &Inode) -> Result<()> {
    if let Some(mut acl) = Acl::load(txn, ino, inode, ACCESS)? {
        acl.mirrored().for_each(|(rule, shift)| rule.rights = inode.mode >> shift & 7);
        txn.set_xattr(ino, ACCESS, Some(&acl.bytes()));
    }
    Ok(())
}

/// Whoever asks.
#[derive(Debug, Clone, Default)]
pub struct Caller {
    pub uid: u32,
    pub groups: Vec<u32>,
}

impl Caller {
    pub fn owns(&self, inode: &Inode) -> bool {
        self.uid == 0 || self.uid == inode.uid
    }

    /// Whether mode and ACL give all the `rights`.
    pub fn may(&self, meta: &Meta, ino: Ino, inode: &Inode, rights: u16) -> Result<bool> {
        let grants = |bits: u16| bits & rights == rights;
        if self.owns(inode) {
            return Ok(self.uid == 0 || grants(inode.mode >> 6));
        }
        let plain = || vec![Rule { tag: OWNING_GROUP, rights: 7, id: 0 }];
        let rules = Acl::load(meta, ino, inode, ACCESS)?.map_or_else(plain, |acl| acl.0);
        // The mode's group bits are the mask.
        let masked = |rule: &Rule| grants(rule.rights & inode.mode >> 3);
        if let Some(rule) = rules.iter().find(|rule| rule.tag == USER && rule.id == self.uid) {
            return Ok(masked(rule));
        }
        let is_member = |rule: &&Rule| match rule.tag {
            OWNING_GROUP => self.groups.contains(&inode.gid),
            tag => tag == GROUP && self.groups.contains(&rule.id),
        };
        Ok(rules
            .iter()
            .filter(is_member)
            .map(masked)
            .reduce(|a, b| a || b)
            .unwrap_or(grants(inode.mode)))
    }
}
