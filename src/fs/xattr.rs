//! Extended attributes. Two are computed and never listed, so that copying tools leave them behind.

use rustix::io::Errno;

use super::acl::{self, Acl};
use super::{Caller, Fs, MAX_NAME, Need};
use crate::codec::Policy;
use crate::error::Result;
use crate::meta::{Ino, Kind, Time};

const POLICY_XATTR: &[u8] = b"user.crimpfs.policy";
const RATIO_XATTR: &[u8] = b"user.crimpfs.ratio";
/// The kernel's limit on a value, and on the list of an inode's names.
const MAX_LEN: usize = 65_536;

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
            POLICY_XATTR => Some(self.policy_in(&meta, ino, &inode)?.0.to_string().into()),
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
        let (meta, mut list) = (self.meta(), Vec::new());
        if meta.inode(ino)?.has_xattrs {
            for xattr in meta.xattrs(ino) {
                let (name, _) = xattr?;
                if uid == 0 || !name.starts_with(b"trusted.") {
                    list.extend(name.into_iter().chain([0]));
                }
            }
        }
        Ok(list)
    }

    /// `None` removes it.
    pub fn set_xattr(
        &self,
        caller: &Caller,
        ino: Ino,
        name: &[u8],
        mut value: Option<&[u8]>,
        mode: XattrMode,
    ) -> Result<()> {
        let is_acl = name == acl::ACCESS || name == acl::DEFAULT;
        match ["user.", "trusted.", "security."]
            .iter()
            .find_map(|space| name.strip_prefix(space.as_bytes()))
        {
            _ if name == POLICY_XATTR => return self.set_policy_text(caller, ino, value),
            _ if name == RATIO_XATTR => Err(Errno::PERM)?,
            _ if name.len() > MAX_NAME => Err(Errno::RANGE)?,
            _ if value.is_some_and(|value| value.len() > MAX_LEN) => Err(Errno::TOOBIG)?,
            None if !is_acl => Err(Errno::OPNOTSUPP)?,
            Some(b"") => Err(Errno::INVAL)?,
            _ => {}
        }
        let need = match value {
            Some(_) => Need::Grow,
            None if self.meta().xattr(ino, name)?.is_some() => Need::Free,
            None => Need::Keep,
        };
        let result = self.change(need, |txn| {
            txn.update_inode(ino, |txn, inode| {
                let exists = inode.has_xattrs && txn.xattr(ino, name)?.is_some();
                match mode {
                    XattrMode::Create if exists => Err(Errno::EXIST)?,
                    _ if !exists && !is_acl && (mode == XattrMode::Replace || value.is_none()) => {
                        Err(Errno::NODATA)?
                    }
                    _ => {}
                }
                if let Some(mut acl) = value
                    .filter(|_| is_acl)
                    .map(Acl::parse)
                    .transpose()?
                    .filter(|_| name == acl::ACCESS)
                {
                    inode.mode = acl.mode(inode.mode);
                    if caller.uid != 0 && !caller.groups.contains(&inode.gid) {
                        inode.mode &= !0o2000;
                    }
                    value = value.filter(|_| acl.is_extended());
                }
                if value.is_some() && !exists && inode.has_xattrs {
                    let listed: Result<usize> =
                        txn.xattrs(ino).map(|xattr| Ok(xattr?.0.len() + 1)).sum();
                    if listed? + name.len() + 1 > MAX_LEN {
                        return Err(Errno::NOSPC.into());
                    }
                }
                txn.set_xattr(ino, name, value);
                inode.has_xattrs = value.is_some() || txn.xattrs(ino).next().transpose()?.is_some();
                inode.ctime = Time::now();
                Ok(())
            })
        });
        result.map(drop)
    }

    fn set_policy_text(&self, caller: &Caller, ino: Ino, text: Option<&[u8]>) -> Result<()> {
        if !caller.owns(&self.meta().inode(ino)?) {
            return Err(Errno::PERM.into());
        }
        let text = text.map(String::from_utf8_lossy);
        let text = text
            .as_deref()
            .map(|text| text.trim_end_matches('\0').trim())
            .filter(|text| *text != "inherit");
        self.set_policy(
            ino,
            text.map(str::parse::<Policy>).transpose().map_err(|_| Errno::INVAL)?.as_ref(),
        )
    }
}
