//! The results of requests: how each is sent to the kernel, and how the debug log shows it.

use fuser::*;

use super::translate::{TTL, absent, file_attr, generation};
use crate::error::Result;
use crate::fs::Attributes;

pub trait Answer {
    type Reply: Fail;

    /// For the debug log, which must hold neither file content nor the value of an xattr.
    fn describe(&self) -> String;

    fn send(self, reply: Self::Reply);
}

/// fuser's replies all have an `error` method, and no trait for it.
pub trait Fail {
    fn fail(self, errno: Errno);
}

macro_rules! can_fail {
    ($($reply:ty),*) => {$(
        impl Fail for $reply {
            fn fail(self, errno: Errno) {
                self.error(errno);
            }
        }
    )*};
}

can_fail!(
    ReplyAttr,
    ReplyBmap,
    ReplyCreate,
    ReplyData,
    ReplyDirectoryPlus,
    ReplyEmpty,
    ReplyEntry,
    ReplyIoctl,
    ReplyLseek,
    ReplyOpen,
    ReplyPoll,
    ReplyStatfs,
    ReplyStatx,
    ReplyWrite,
    ReplyXattr
);

impl Answer for () {
    type Reply = ReplyEmpty;

    fn describe(&self) -> String {
        "ok".into()
    }

    fn send(self, reply: ReplyEmpty) {
        reply.ok();
    }
}

impl Answer for Attributes {
    type Reply = ReplyAttr;

    fn describe(&self) -> String {
        let inode = &self.inode;
        format!(
            "ino={} {:?} mode={:#o} uid={} gid={} links={} size={}",
            self.ino.0, inode.kind, inode.mode, inode.uid, inode.gid, inode.nlink, inode.size
        )
    }

    fn send(self, reply: ReplyAttr) {
        reply.attr(&TTL, &file_attr(&self));
    }
}

/// The attributes with the birth time.
pub struct Statx(pub Attributes);

impl Answer for Statx {
    type Reply = ReplyStatx;

    fn describe(&self) -> String {
        self.0.describe()
    }

    fn send(self, reply: ReplyStatx) {
        let btime = self.0.inode.birth.map(Into::into);
        reply.statx(&TTL, &StatxAttr { btime, ..file_attr(&self.0).into() });
    }
}

/// What a name leads to, if anything. The kernel holds that inode from the reply until it says to forget it.
pub struct Entry(pub Option<Attributes>);

impl Answer for Entry {
    type Reply = ReplyEntry;

    fn describe(&self) -> String {
        match &self.0 {
            Some(attributes) => attributes.describe(),
            None => "absent".into(),
        }
    }

    fn send(self, reply: ReplyEntry) {
        match &self.0 {
            Some(found) => reply.entry(&TTL, &file_attr(found), generation(found)),
            None => reply.entry(&TTL, &absent(), Generation(0)),
        }
    }
}

pub struct UnnamedFile(pub Attributes);

impl Answer for UnnamedFile {
    type Reply = ReplyCreate;

    fn describe(&self) -> String {
        self.0.describe()
    }

    fn send(self, reply: ReplyCreate) {
        // The kernel takes the one link away by itself.
        let attr = FileAttr { nlink: 1, ..file_attr(&self.0) };
        reply.created(
            &TTL,
            &attr,
            generation(&self.0),
            FileHandle(0),
            FopenFlags::FOPEN_KEEP_CACHE,
        );
    }
}

/// The content of a file, or the target of a link.
pub struct Data<B>(pub B);

impl<B: AsRef<[u8]>> Answer for Data<B> {
    type Reply = ReplyData;

    fn describe(&self) -> String {
        format!("{} bytes", self.0.as_ref().len())
    }

    fn send(self, reply: ReplyData) {
        reply.data(self.0.as_ref());
    }
}

/// A count of bytes.
pub struct Written(pub u32);

impl Answer for Written {
    type Reply = ReplyWrite;

    fn describe(&self) -> String {
        format!("{} bytes", self.0)
    }

    fn send(self, reply: ReplyWrite) {
        reply.written(self.0);
    }
}

pub struct Offset(pub u64);

impl Answer for Offset {
    type Reply = ReplyLseek;

    fn describe(&self) -> String {
        format!("offset={}", self.0)
    }

    fn send(self, reply: ReplyLseek) {
        reply.offset(self.0 as i64);
    }
}

/// A listing, whose entries are in the reply already.
pub struct Listed {
    pub entries: usize,
}

impl Answer for Listed {
    type Reply = ReplyDirectoryPlus;

    fn describe(&self) -> String {
        format!("{} entries", self.entries)
    }

    fn send(self, reply: ReplyDirectoryPlus) {
        reply.ok();
    }
}

pub struct IoctlOutput(pub Vec<u8>);

impl Answer for IoctlOutput {
    type Reply = ReplyIoctl;

    fn describe(&self) -> String {
        format!("{} bytes", self.0.len())
    }

    fn send(self, reply: ReplyIoctl) {
        reply.ioctl(0, &self.0);
    }
}

/// The value of an xattr, or a list of names.
pub enum Xattr {
    Length(u32),
    Bytes(Vec<u8>),
}

impl Xattr {
    /// A caller with a buffer of no bytes asks only for the length.
    pub fn for_buffer(bytes: Vec<u8>, buffer_len: u32) -> Result<Self> {
        if buffer_len == 0 {
            Ok(Self::Length(bytes.len() as u32))
        } else if bytes.len() > buffer_len as usize {
            Err(rustix::io::Errno::RANGE.into())
        } else {
            Ok(Self::Bytes(bytes))
        }
    }
}

impl Answer for Xattr {
    type Reply = ReplyXattr;

    fn describe(&self) -> String {
        match self {
            Self::Length(len) => format!("length={len}"),
            Self::Bytes(bytes) => format!("{} bytes", bytes.len()),
        }
    }

    fn send(self, reply: ReplyXattr) {
        match self {
            Self::Length(len) => reply.size(len),
            Self::Bytes(bytes) => reply.data(&bytes),
        }
    }
}
