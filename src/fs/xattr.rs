//! Extended attributes. Two are computed and never listed, so that copying tools leave them behind.

use rustix::io::Errno;

use super::acl::{self, Acl};
use super::protection::Effect;
use super::{Caller, Fs, MAX_NAME};
use crate::codec::Policy;
use crate::error::Result;
use crate::meta::{Ino, Inode, Kind, Meta, Time, Txn};
use crate::store::Need;

const POLICY_XATTR: &[u8] = b"user.crimpfs.policy";
const RATIO_XATTR: &[u8] = b"user.crimpfs.ratio";
/// The kernel's limit on a value, and on the list of an inode's names.
const MAX_LEN: usize = 65_536;
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
const SET_GID: u16 = 0o2000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum XattrMode {
    Any,
    Create,
    Replace,
}

impl Fs {
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        let meta = self.meta();
        let inode = meta.inode(ino)?;
        let value = match name {
            POLICY_XATTR => Some(self.policy_in(&meta, ino, &inode)?.policy.to_string().into()),
            RATIO_XATTR if inode.kind == Kind::File => {
                let stored = self.stored_size(&meta, ino, &inode)?;
                Some(format!("{:.2}", inode.size.max(1) as f64 / stored.max(1) as f64).into())
            }
            _ if inode.has_xattrs => meta.xattr(ino, name)?,
            _ => None,
        };
        Ok(value.ok_or(Errno::NODATA)?)
    }

    /// The names, each ending in a zero byte. Only root sees the trusted ones.
    pub fn xattr_names(&self, ino: Ino, uid: u32) -> Result<Vec<u8>> {
        let meta = self.meta();
        let mut list = Vec::new();
        if meta.inode(ino)?.has_xattrs {
            for xattr in meta.xattrs(ino) {
                let name = xattr?.name;
                if uid == 0 || !name.starts_with(b"trusted.") {
                    list.extend(name.into_iter().chain([0]));
                }
            }
        }
        Ok(list)
    }

    /// Whether `set_xattr` looks at its caller for this name.
    pub fn xattr_depends_on_caller(&self, ino: Ino, name: &[u8]) -> Result<bool> {
        if name == acl::ACCESS {
            return Ok(self.meta().inode(ino)?.mode & SET_GID != 0);
        }
        Ok(name == POLICY_XATTR)
    }

    /// `None` removes it.
    pub fn set_xattr(
        &self,
        caller: &Caller,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
        mode: XattrMode,
    ) -> Result<()> {
        if name == POLICY_XATTR {
            return self.set_policy_text(caller, ino, value);
        }
        check_xattr(name, value)?;
        let need = match value {
            Some(_) => Need::Grow,
            None if self.meta().xattr(ino, name)?.is_some() => {
                Self::need_of_removal(&self.meta(), ino)
            }
            None => Need::Keep,
        };
        // The kernel removes a file's capabilities before any write, and so before an append too.
        let is_part_of_write = value.is_none() && name == b"security.capability";
        let effect = if is_part_of_write { Effect::Adds } else { Effect::Alters };
        let change = Change { caller, ino, name, value, mode };
        self.store.change(need, |txn| {
            self.permit(txn, ino, effect)?;
            txn.update_inode(ino, |txn, inode| change.make(txn, inode))
        })?;
        Ok(())
    }

    fn set_policy_text(&self, caller: &Caller, ino: Ino, text: Option<&[u8]>) -> Result<()> {
        if !caller.owns(&self.meta().inode(ino)?) {
            return Err(Errno::PERM.into());
        }
        self.permit(&self.meta(), ino, Effect::Alters)?;
        let Some(text) = text else { return self.set_policy(ino, None) };
        match String::from_utf8_lossy(text).trim_end_matches('\0').trim() {
            "inherit" => self.set_policy(ino, None),
            text => {
                let policy: Policy = text.parse().map_err(|_| Errno::INVAL)?;
                self.set_policy(ino, Some(&policy))
            }
        }
    }
}

struct Change<'a> {
    caller: &'a Caller,
    ino: Ino,
    name: &'a [u8],
    value: Option<&'a [u8]>,
    mode: XattrMode,
}

impl Change<'_> {
    fn make(&self, txn: &mut Txn, inode: &mut Inode) -> Result<()> {
        let exists = inode.has_xattrs && txn.xattr(self.ino, self.name)?.is_some();
        if exists && self.mode == XattrMode::Create {
            return Err(Errno::EXIST.into());
        }
        let must_exist = self.mode == XattrMode::Replace || self.value.is_none();
        if !exists && must_exist && !is_acl(self.name) {
            return Err(Errno::NODATA.into());
        }
        let value = match self.value {
            Some(value) if is_acl(self.name) => self.take_acl(inode, value)?,
            value => value,
        };
        if value.is_some() && !exists && inode.has_xattrs {
            require_room_in_list(txn, self.ino, self.name)?;
        }
        txn.set_xattr(self.ino, self.name, value)?;
        inode.has_xattrs = value.is_some() || txn.xattrs(self.ino).next().transpose()?.is_some();
        inode.ctime = Time::now();
        Ok(())
    }

    /// Sets the mode from an access ACL. Gives what is left to store: nothing, if the mode says it all.
    fn take_acl<'v>(&self, inode: &mut Inode, value: &'v [u8]) -> Result<Option<&'v [u8]>> {
        let acl = Acl::parse(value)?;
        if self.name == acl::DEFAULT {
            return Ok(Some(value));
        }
        inode.mode = acl.mode(inode.mode);
        if self.caller.uid != 0 && !self.caller.groups.contains(&inode.gid) {
            inode.mode &= !SET_GID;
        }
        Ok(if acl.is_extended() { Some(value) } else { None })
    }
}

fn is_acl(name: &[u8]) -> bool {
    name == acl::ACCESS || name == acl::DEFAULT
}

fn check_xattr(name: &[u8], value: Option<&[u8]>) -> Result<()> {
    let refusal = if name == RATIO_XATTR {
        Errno::PERM
    } else if name.len() > MAX_NAME {
        Errno::RANGE
    } else if value.is_some_and(|value| value.len() > MAX_LEN) {
        Errno::TOOBIG
    } else if NAMESPACES.contains(&name) {
        Errno::INVAL
    } else if !is_acl(name) && !NAMESPACES.iter().any(|namespace| name.starts_with(namespace)) {
        Errno::OPNOTSUPP
    } else {
        return Ok(());
    };
    Err(refusal.into())
}

/// In the list, a zero byte follows each name.
fn require_room_in_list(meta: &Meta, ino: Ino, new_name: &[u8]) -> Result<()> {
    let mut list_len = new_name.len() + 1;
    for xattr in meta.xattrs(ino) {
        let name = xattr?.name;
        list_len += name.len() + 1;
    }
    if list_len > MAX_LEN { Err(Errno::NOSPC.into()) } else { Ok(()) }
}
