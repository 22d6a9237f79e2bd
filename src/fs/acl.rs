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
const ALL_RIGHTS: u16 = 0o7;
/// Where a mode has the rights of each.
const OWNER_SHIFT: u16 = 6;
const GROUP_SHIFT: u16 = 3;
const OTHER_SHIFT: u16 = 0;

#[derive(Clone, Copy)]
struct Rule {
    tag: u16,
    rights: u16,
    id: u32,
}

impl Rule {
    fn parse([tag_low, tag_high, rights, _, id @ ..]: [u8; 8]) -> Self {
        Self {
            tag: u16::from_le_bytes([tag_low, tag_high]),
            rights: u16::from(rights) & ALL_RIGHTS,
            id: u32::from_le_bytes(id),
        }
    }
}

pub(super) struct Acl(Vec<Rule>);

impl Acl {
    pub fn parse(value: &[u8]) -> Result<Self> {
        let body = value.strip_prefix(&VERSION).ok_or(Errno::INVAL)?;
        let (rules, rest) = body.as_chunks();
        if !rest.is_empty() {
            return Err(Errno::INVAL.into());
        }
        Ok(Self(rules.iter().copied().map(Rule::parse).collect()))
    }

    fn load(meta: &Meta, ino: Ino, inode: &Inode, name: &[u8]) -> Result<Option<Self>> {
        let value = if inode.has_xattrs { meta.xattr(ino, name)? } else { None };
        value.as_deref().map(Self::parse).transpose()
    }

    fn bytes(&self) -> Vec<u8> {
        let mut bytes = VERSION.to_vec();
        for rule in &self.0 {
            bytes.extend(rule.tag.to_le_bytes());
            bytes.extend(rule.rights.to_le_bytes());
            bytes.extend(rule.id.to_le_bytes());
        }
        bytes
    }

    /// Whether it says more than a mode can.
    pub fn is_extended(&self) -> bool {
        self.0.iter().any(|rule| matches!(rule.tag, USER | GROUP | MASK))
    }

    /// The rule that the group bits of the mode mirror.
    fn group_tag(&self) -> u16 {
        if self.0.iter().any(|rule| rule.tag == MASK) { MASK } else { OWNING_GROUP }
    }

    /// `mode` with its permission bits taken from the ACL.
    pub fn mode(&self, mode: u16) -> u16 {
        let group_tag = self.group_tag();
        let mut mode = mode & !0o777;
        for rule in &self.0 {
            if let Some(shift) = shift_in_mode(rule.tag, group_tag) {
                mode |= rule.rights << shift;
            }
        }
        mode
    }

    /// Sets each rule that the mode mirrors to `combine` of its own rights and the mode's.
    fn take_rights_from(&mut self, mode: u16, combine: fn(u16, u16) -> u16) {
        let group_tag = self.group_tag();
        for rule in &mut self.0 {
            if let Some(shift) = shift_in_mode(rule.tag, group_tag) {
                rule.rights = combine(rule.rights, (mode >> shift) & ALL_RIGHTS);
            }
        }
    }
}

fn shift_in_mode(tag: u16, group_tag: u16) -> Option<u16> {
    match tag {
        OWNER => Some(OWNER_SHIFT),
        OTHER => Some(OTHER_SHIFT),
        _ if tag == group_tag => Some(GROUP_SHIFT),
        _ => None,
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
    if inode.kind == Kind::Directory {
        acls.push((DEFAULT, acl.bytes()));
    }
    acl.take_rights_from(inode.mode, |inherited, asked_for| inherited & asked_for);
    inode.mode = acl.mode(inode.mode);
    if acl.is_extended() {
        acls.push((ACCESS, acl.bytes()));
    }
    inode.has_xattrs = !acls.is_empty();
    Ok(acls)
}

/// Updates the access ACL after a change of mode.
pub(super) fn follow_mode(txn: &mut Txn, ino: Ino, inode: &Inode) -> Result<()> {
    if let Some(mut acl) = Acl::load(txn, ino, inode, ACCESS)? {
        acl.take_rights_from(inode.mode, |_, of_mode| of_mode);
        txn.set_xattr(ino, ACCESS, Some(&acl.bytes()))?;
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
            return Ok(self.uid == 0 || grants(inode.mode >> OWNER_SHIFT));
        }
        let rules = match Acl::load(meta, ino, inode, ACCESS)? {
            Some(acl) => acl.0,
            None => vec![Rule { tag: OWNING_GROUP, rights: ALL_RIGHTS, id: 0 }],
        };
        let mask = inode.mode >> GROUP_SHIFT;
        if let Some(rule) = rules.iter().find(|rule| rule.tag == USER && rule.id == self.uid) {
            return Ok(grants(rule.rights & mask));
        }
        let mut is_in_a_group = false;
        for rule in &rules {
            let group = match rule.tag {
                OWNING_GROUP => inode.gid,
                GROUP => rule.id,
                _ => continue,
            };
            if self.groups.contains(&group) {
                if grants(rule.rights & mask) {
                    return Ok(true);
                }
                is_in_a_group = true;
            }
        }
        // The rights of others are not for those whom a group's rule has refused.
        Ok(!is_in_a_group && grants(inode.mode >> OTHER_SHIFT))
    }
}
