//! One method for each FUSE request, which must share one `impl`.
//! Locks and permission checks are left to the kernel.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use fuser::*;
use rustix::io::Errno as Posix;

use super::listing::list;
use super::setattr::Setattr;
use super::translate::{GENERATION, TTL, absent, caller, contain, file_attr};
use super::turns::BULK;
use super::{CALL, Handler, WriteMode, flags};
use crate::error::Context;
use crate::fs::{Changes, Fs, Growth, MAX_NAME, MAX_WRITE, Name, NewNode, RenameMode, XattrMode};
use crate::meta::Kind;
use crate::threads::blocking;

/// How many large page writes another request can find queued before it.
const MAX_BACKGROUND: usize = 8;
const MAX_COPY: u64 = 1 << 31;
const BLOCK: u32 = 4096;

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

fn node(kind: Kind, mode: u32, umask: u32, owner: Owner) -> NewNode {
    NewNode { umask: umask as u16, ..NewNode::new(kind, mode, owner.uid, owner.gid) }
}

impl Filesystem for Handler {
    fn init(&mut self, request: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_CACHE_SYMLINKS;
        let mut needed =
            wanted | InitFlags::FUSE_NO_OPEN_SUPPORT | InitFlags::FUSE_NO_OPENDIR_SUPPORT;
        needed.set(InitFlags::FUSE_WRITEBACK_CACHE, self.write_mode == WriteMode::Back);
        config.add_capabilities(needed).map_err(|missing| {
            std::io::Error::other(format!(
                "the kernel lacks {missing:?}: Linux 5.11 or later is needed"
            ))
        })?;
        let _ = config.set_max_write(MAX_WRITE as u32);
        // Page writes that have to wait must never occupy all the threads.
        let _ = config.set_max_background(MAX_BACKGROUND.min(self.threads / 2) as u16);
        self.turns.device.decline_interrupts(request.unique().0)
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let work = |fs: &Fs| fs.lookup_and_hold(parent.into(), name.as_bytes());
        self.serve(request, reply, work, |reply, found| {
            reply.entry(&TTL, &found.as_ref().map_or_else(absent, file_attr), GENERATION)
        });
    }

    fn forget(&self, request: &Request, ino: INodeNo, count: u64) {
        self.forget_part(request, ino.into(), count);
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve_attr(request, reply, |fs| fs.attributes(ino.into()));
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        // The kernel holds back a file's pages while it is truncated.
        let must_follow_pages = matches!(mtime, Some(TimeOrNow::SpecificTime(_))) && size.is_none();
        let (atime, mtime, ctime) =
            (atime.map(Into::into), mtime.map(Into::into), ctime.map(Into::into));
        let changes = Changes { mode, uid, gid, size, atime, mtime, ctime, clear_mode: 0 };
        self.change_attributes(
            request,
            ino.into(),
            Setattr { changes, drop_privileges, must_follow_pages },
            reply,
        );
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        self.serve(
            request,
            reply,
            |fs| fs.meta().inode(ino.into()),
            |reply, inode| reply.data(&inode.target),
        );
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.serve_entry(request, reply, |fs| {
            let node = NewNode {
                rdev,
                ..node(Kind::of_mode(mode).ok_or(Posix::INVAL)?, mode, umask, owner)
            };
            fs.create(parent.into(), Some(name.as_bytes()), &node)
        });
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let node = node(Kind::Directory, mode, umask, owner);
        self.serve_entry(request, reply, |fs| {
            fs.create(parent.into(), Some(name.as_bytes()), &node)
        });
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let node = NewNode {
            target: target.as_os_str().as_bytes().into(),
            ..node(Kind::Symlink, 0o777, 0, owner)
        };
        self.serve_entry(request, reply, |fs| {
            fs.create(parent.into(), Some(name.as_bytes()), &node)
        });
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.serve(
            request,
            reply,
            |fs| fs.create(parent.into(), None, &node(Kind::File, mode, umask, owner)),
            |reply, made| {
                // The kernel takes the one link away by itself.
                let attr = FileAttr { nlink: 1, ..file_attr(&made) };
                reply.created(&TTL, &attr, GENERATION, FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE);
            },
        );
    }

    fn link(
        &self,
        request: &Request,
        ino: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        self.serve_entry(request, reply, |fs| fs.link(ino.into(), parent.into(), name.as_bytes()));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve_empty(request, reply, |fs| fs.unlink(parent.into(), name.as_bytes()));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve_empty(request, reply, |fs| fs.rmdir(parent.into(), name.as_bytes()));
    }

    fn rename(
        &self,
        request: &Request,
        from: INodeNo,
        name: &OsStr,
        to: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        self.serve_empty(request, reply, |fs| {
            let mode = match flags.bits() {
                0 => RenameMode::Replace,
                libc::RENAME_NOREPLACE => RenameMode::NoReplace,
                libc::RENAME_EXCHANGE => RenameMode::Exchange,
                _ => Err(Posix::INVAL)?,
            };
            let from = Name { directory: from.into(), name: name.as_bytes() };
            fs.rename(from, Name { directory: to.into(), name: new_name.as_bytes() }, mode)
        });
    }

    // We keep no state for open files. Without `create`, the kernel uses `mknod`.

    fn open(&self, request: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.decline(request, reply);
    }

    fn opendir(&self, request: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.decline(request, reply);
    }

    fn create(
        &self,
        request: &Request,
        _: INodeNo,
        _: &OsStr,
        _: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        self.decline(request, reply);
    }

    fn flush(&self, request: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        self.decline(request, reply);
    }

    // fuser would decline these too, but without a turn.

    fn statx(
        &self,
        request: &Request,
        _: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        self.decline(request, reply);
    }

    fn poll(
        &self,
        request: &Request,
        _: INodeNo,
        _: FileHandle,
        _: PollNotifier,
        _: PollEvents,
        _: PollFlags,
        reply: ReplyPoll,
    ) {
        self.decline(request, reply);
    }

    fn bmap(&self, request: &Request, _: INodeNo, _: u32, _: u64, reply: ReplyBmap) {
        self.decline(request, reply);
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let transfer = self.turns.writeback.begin(0);
        let mut turn = self.turns.take(request.pid());
        turn.is_bulk = size as usize >= BULK;
        BUFFER.with_borrow_mut(|buffer| {
            match contain(|| self.fs.read(ino.into(), offset, size as usize, buffer)) {
                Ok(()) => reply.data(buffer),
                Err(errno) => reply.error(errno),
            }
        });
        // Before the turn, whose end may park this thread.
        drop(transfer);
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            self.write_pages(request, ino.into(), offset, data, reply);
        } else {
            self.write_for_caller(request, ino.into(), offset, data, flags, reply);
        }
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.sync_filesystem(request, reply);
    }

    fn fsync(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve_empty(request, reply, Fs::commit);
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve_empty(request, reply, Fs::commit);
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _turn = self.turns.take(request.pid());
        match contain(|| list(&self.fs, ino.into(), offset, &mut reply)) {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        let work = |fs: &Fs| {
            Ok((
                fs.store().disk().space().context("cannot ask the host for its free space")?,
                fs.meta().totals.inodes,
            ))
        };
        self.serve(request, reply, work, |reply, (space, inodes)| {
            let [total, free, available] =
                [space.total, space.free, space.available].map(|bytes| bytes / u64::from(BLOCK));
            // Inodes are limited only by space, at under 256 bytes each.
            let spare_inodes = space.available / 256;
            reply.statfs(
                total,
                free,
                available,
                inodes + spare_inodes,
                spare_inodes,
                BLOCK,
                MAX_NAME as u32,
                BLOCK,
            );
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let mode = match flags {
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => XattrMode::Any,
        };
        let name = name.as_bytes();
        let needs_groups = name.starts_with(b"system.") && request.uid() != Some(0);
        self.serve_empty(request, reply, |fs| {
            fs.set_xattr(&caller(request, needs_groups), ino.into(), name, Some(value), mode)
        });
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve_empty(request, reply, |fs| {
            self.note_removed_xattr(request, ino.into(), name.as_bytes());
            fs.set_xattr(&caller(request, false), ino.into(), name.as_bytes(), None, XattrMode::Any)
        });
    }

    fn getxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        size: u32,
        reply: ReplyXattr,
    ) {
        self.serve_xattr(request, reply, size, |fs| fs.xattr(ino.into(), name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        self.serve_xattr(request, reply, size, |fs| {
            fs.xattr_names(ino.into(), caller(request, false).uid)
        });
    }

    fn ioctl(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        out_len: u32,
        reply: ReplyIoctl,
    ) {
        if command == CALL {
            let _turn = self.turns.take(request.pid());
            if self.turns.on_call.get().is_none() {
                // The daemon is still starting.
                blocking::announce();
            }
            let answer = Box::new(move |bytes: &[u8]| reply.ioctl(0, bytes));
            return self.turns.on_call.wait()(caller(request, false).uid, input, answer);
        }
        self.serve(
            request,
            reply,
            |fs| {
                flags::ioctl(
                    fs,
                    &caller(request, false),
                    ino.into(),
                    command,
                    input,
                    out_len as usize,
                )
            },
            |reply, out| reply.ioctl(0, &out),
        );
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let zeroing = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
        self.serve_empty(request, reply, |fs| {
            if mode & !(zeroing | libc::FALLOC_FL_KEEP_SIZE) != 0 {
                return Err(Posix::OPNOTSUPP.into());
            }
            self.drop_set_ids_unless_privileged(request, ino.into())?;
            let keeps_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
            let growth = if keeps_size { Growth::KeepSize } else { Growth::Extend };
            if mode & zeroing != 0 {
                fs.make_hole(ino.into(), offset, len, growth)
            } else {
                fs.allocate(ino.into(), offset, len, growth)
            }
        });
    }

    fn lseek(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let mut turn = self.turns.take(request.pid());
        // The answer may have to see this thread asleep.
        turn.may_poll = false;
        self.seek_later(ino.into(), offset, whence, reply);
    }

    fn copy_file_range(
        &self,
        request: &Request,
        source: INodeNo,
        _: FileHandle,
        from: u64,
        target: INodeNo,
        _: FileHandle,
        to: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let len = len.min(MAX_COPY);
        let work = |fs: &Fs| {
            self.note_writer(request, target.into());
            self.drop_set_ids_unless_privileged(request, target.into())?;
            if len > 16 * MAX_WRITE as u64 {
                blocking::announce();
            }
            fs.share(source.into(), from, target.into(), to, len)
        };
        self.serve(request, reply, work, |reply, shared| reply.written(shared as u32));
    }
}
