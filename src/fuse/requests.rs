//! One method for each FUSE request, which traces, delegates and replies. They must share one `impl`.
//! Locks and permission checks are left to the kernel.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use fuser::*;
use rustix::io::Errno as Posix;

use super::active_request::catch_panic;
use super::flags::Ioctl;
use super::replies::{Statx, UnnamedFile, Xattr};
use super::scheduler::Load;
use super::setattr::Setattr;
use super::space::Space;
use super::translate::{Quoted, new_node, xattr_mode};
use super::writing::Position;
use super::{CALL, Handler, handshake, listing};
use crate::fs::{Name, NewNode, XattrMode};
use crate::meta::Kind;

/// Answers ENOSYS, after which the kernel sends no more requests of that kind.
macro_rules! decline {
    ($($name:ident($($argument:ty),*) -> $reply:ty;)*) => {$(
        fn $name(&self, req: &Request, ino: INodeNo, $(_: $argument,)* reply: $reply) {
            let active = self.begin(req, format_args!("{} ino={ino}", stringify!($name)));
            active.fail(reply, Posix::NOSYS.into());
        }
    )*};
}

impl Filesystem for Handler {
    fn init(&mut self, req: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        self.agreed = handshake::configure(config, &self.settings)?;
        self.connection.device.decline_interrupts(req.unique().0)
    }

    // We keep no state for open files. Without `create`, the kernel uses `mknod`.
    // fuser would decline the last two itself, but without telling the scheduler.
    decline! {
        open(OpenFlags, bool) -> ReplyOpen;
        opendir(OpenFlags) -> ReplyOpen;
        create(&OsStr, u32, u32, i32, bool, Owner) -> ReplyCreate;
        flush(FileHandle, LockOwner) -> ReplyEmpty;
        poll(FileHandle, PollNotifier, PollEvents, PollFlags) -> ReplyPoll;
        bmap(u32, u64) -> ReplyBmap;
    }

    fn lookup(&self, req: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let active = self.begin(req, format_args!("lookup dir={dir} name={}", Quoted(name)));
        active.answer(reply, || self.look_up(self.ino(dir), name.as_bytes()));
    }

    fn forget(&self, req: &Request, ino: INodeNo, lookups: u64) {
        self.forget_part(req, self.ino(ino), lookups);
    }

    fn getattr(&self, req: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let active = self.begin(req, format_args!("getattr ino={ino}"));
        active.answer(reply, || self.attributes(self.ino(ino)));
    }

    fn statx(
        &self,
        req: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        let active = self.begin(req, format_args!("statx ino={ino}"));
        active.answer(reply, || self.attributes(self.ino(ino)).map(Statx));
    }

    fn setattr(
        &self,
        req: &Request,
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
        let asked = Setattr { mode, uid, gid, size, atime, mtime, ctime, drop_privileges };
        let active = self.begin(req, format_args!("setattr ino={ino}{asked}"));
        self.change_attributes(active, req, self.ino(ino), &asked, reply);
    }

    fn readlink(&self, req: &Request, ino: INodeNo, reply: ReplyData) {
        let active = self.begin(req, format_args!("readlink ino={ino}"));
        active.answer(reply, || self.read_link(self.ino(ino)));
    }

    fn mknod(
        &self,
        req: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let line = format_args!("mknod dir={dir} name={} mode={mode:#o} rdev={rdev}", Quoted(name));
        self.begin(req, line).answer(reply, || {
            let kind = Kind::of_mode(mode).ok_or(Posix::INVAL)?;
            self.create_entry(
                self.ino(dir),
                name,
                &NewNode { rdev, ..new_node(kind, mode, umask, owner) },
            )
        });
    }

    fn mkdir(
        &self,
        req: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let node = new_node(Kind::Directory, mode, umask, owner);
        let line = format_args!("mkdir dir={dir} name={} mode={mode:#o}", Quoted(name));
        self.begin(req, line).answer(reply, || self.create_entry(self.ino(dir), name, &node));
    }

    fn symlink(
        &self,
        req: &Request,
        dir: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let target = target.as_os_str();
        let line = format_args!("symlink dir={dir} name={} to={}", Quoted(name), Quoted(target));
        self.begin(req, line).answer(reply, || {
            let node = new_node(Kind::Symlink, 0o777, 0, owner);
            self.create_entry(
                self.ino(dir),
                name,
                &NewNode { target: target.as_bytes().into(), ..node },
            )
        });
    }

    fn tmpfile(
        &self,
        req: &Request,
        dir: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let node = new_node(Kind::File, mode, umask, owner);
        let active = self.begin(req, format_args!("tmpfile dir={dir} mode={mode:#o}"));
        active.answer(reply, || self.fs.create(self.ino(dir), None, &node).map(UnnamedFile));
    }

    /// Only `tmpfile` leads to this. fuser's own answer would not tell the scheduler.
    fn release(
        &self,
        req: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.begin(req, format_args!("release ino={ino}")).reply(reply, Ok(()));
    }

    fn link(&self, req: &Request, ino: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let line = format_args!("link ino={ino} dir={dir} name={}", Quoted(name));
        self.begin(req, line).answer(reply, || {
            Ok(self.held_entry(self.fs.link(self.ino(ino), self.ino(dir), name.as_bytes())?))
        });
    }

    fn unlink(&self, req: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let active = self.begin(req, format_args!("unlink dir={dir} name={}", Quoted(name)));
        active.answer(reply, || self.unlink_entry(self.ino(dir), name.as_bytes()));
    }

    fn rmdir(&self, req: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let active = self.begin(req, format_args!("rmdir dir={dir} name={}", Quoted(name)));
        active.answer(reply, || self.fs.rmdir(self.ino(dir), name.as_bytes()));
    }

    fn rename(
        &self,
        req: &Request,
        dir: INodeNo,
        name: &OsStr,
        new_dir: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let line = format_args!(
            "rename dir={dir} name={} new_dir={new_dir} new_name={} flags={flags:#x}",
            Quoted(name),
            Quoted(new_name)
        );
        let from = Name { directory: self.ino(dir), name: name.as_bytes() };
        let to = Name { directory: self.ino(new_dir), name: new_name.as_bytes() };
        self.begin(req, line).answer(reply, || self.rename_entry(from, to, flags, owner));
    }

    fn read(
        &self,
        req: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        flags: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let transfer = self.connection.transfers.begin_read();
        let mut active = self.begin(req, format_args!("read ino={ino} offset={offset} len={len}"));
        active.set_load(Load::of_read(len as usize));
        let at = Position { ino: self.ino(ino), offset };
        let purpose = self.purpose_of_read(len, flags, owner);
        self.read_data(&active, at, len as usize, flags, purpose, reply);
        // The transfer ends first, since the end of the request may park this thread.
        drop(transfer);
    }

    fn write(
        &self,
        req: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        open_flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let at = Position { ino: self.ino(ino), offset };
        let line = format_args!("write ino={ino} offset={offset} len={}", data.len());
        if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            let transfer = self.connection.transfers.begin_page_write(data.len());
            let mut active = self.begin(req, format_args!("{line} from_cache"));
            active.set_load(Load::of_write(data.len()));
            active.answer(reply, || self.write_pages(at, data));
            // The transfer ends first, since the end of the request may park this thread.
            drop(transfer);
        } else {
            let mut active = self.begin(req, line);
            active.set_load(Load::of_write(data.len()));
            active.answer(reply, || self.write_for_caller(req, at, data, flags, open_flags));
        }
    }

    fn syncfs(&self, req: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.forward_sync(self.begin(req, format_args!("syncfs")), req, reply);
    }

    fn fsync(&self, req: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.begin(req, format_args!("fsync ino={ino}")).answer(reply, || self.fs.commit());
    }

    fn fsyncdir(&self, req: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.begin(req, format_args!("fsyncdir ino={ino}")).answer(reply, || self.fs.commit());
    }

    fn readdirplus(
        &self,
        req: &Request,
        dir: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let active = self.begin(req, format_args!("readdirplus dir={dir} offset={offset}"));
        let listed = catch_panic(|| listing::list(&self.fs, self.ino(dir), offset, &mut reply));
        active.reply(reply, listed);
    }

    fn statfs(&self, req: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.begin(req, format_args!("statfs"))
            .answer(reply, || Space::of(&self.fs, &self.settings.shown));
    }

    fn setxattr(
        &self,
        req: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let len = value.len();
        let line = format_args!("setxattr ino={ino} name={} len={len} flags={flags}", Quoted(name));
        let set = || self.change_xattr(req, self.ino(ino), name, Some(value), xattr_mode(flags));
        self.begin(req, line).answer(reply, set);
    }

    fn removexattr(&self, req: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let active = self.begin(req, format_args!("removexattr ino={ino} name={}", Quoted(name)));
        active.answer(reply, || self.change_xattr(req, self.ino(ino), name, None, XattrMode::Any));
    }

    fn getxattr(&self, req: &Request, ino: INodeNo, name: &OsStr, len: u32, reply: ReplyXattr) {
        let line = format_args!("getxattr ino={ino} name={} len={len}", Quoted(name));
        let get = || Xattr::for_buffer(self.fs.xattr(self.ino(ino), name.as_bytes())?, len);
        self.begin(req, line).answer(reply, get);
    }

    fn listxattr(&self, req: &Request, ino: INodeNo, len: u32, reply: ReplyXattr) {
        let list = || Xattr::for_buffer(self.xattr_names(req, self.ino(ino))?, len);
        self.begin(req, format_args!("listxattr ino={ino} len={len}")).answer(reply, list);
    }

    fn ioctl(
        &self,
        req: &Request,
        ino: INodeNo,
        _: FileHandle,
        origin: IoctlFlags,
        command: u32,
        input: &[u8],
        out_len: u32,
        reply: ReplyIoctl,
    ) {
        let active = self.begin(req, format_args!("ioctl ino={ino} command={command:#x}"));
        if command == CALL {
            return self.forward_call(active, req, input, reply);
        }
        let asked = Ioctl { ino: self.ino(ino), command, origin, input, out_len: out_len as usize };
        self.flags_ioctl(active, req, &asked, reply);
    }

    fn fallocate(
        &self,
        req: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let at = Position { ino: self.ino(ino), offset };
        let line = format_args!("fallocate ino={ino} offset={offset} len={len} mode={mode:#x}");
        self.begin(req, line).answer(reply, || self.allocate(req, at, len, mode));
    }

    fn lseek(
        &self,
        req: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let line = format_args!("lseek ino={ino} offset={offset} whence={whence}");
        self.seek(self.begin(req, line), self.ino(ino), offset, whence, reply);
    }

    fn copy_file_range(
        &self,
        req: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        to_ino: INodeNo,
        _: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let line = format_args!(
            "copy_file_range ino={ino} offset={offset} to_ino={to_ino} to_offset={to_offset} len={len}"
        );
        let from = Position { ino: self.ino(ino), offset };
        let to = Position { ino: self.ino(to_ino), offset: to_offset };
        self.begin(req, line).answer(reply, || self.copy(req, from, to, len));
    }
}
