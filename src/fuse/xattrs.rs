//! The xattr requests whose answer can depend on the caller. Finding the caller out is slow, and seldom needed.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::Request;

use super::{Handler, callers};
use crate::error::Result;
use crate::fs::{Caller, XattrMode};
use crate::meta::Ino;

impl Handler {
    /// `None` removes it.
    pub fn change_xattr(
        &self,
        request: &Request,
        ino: Ino,
        name: &OsStr,
        value: Option<&[u8]>,
        mode: XattrMode,
    ) -> Result<()> {
        let name = name.as_bytes();
        // The kernel would have the daemon's own truncation, which changes nothing, drop the file's capabilities.
        if value.is_none() && callers::is_own_thread(request) {
            return Ok(());
        }
        if value.is_none() {
            self.note_removed_xattr(request, ino, name);
        }
        let caller = if self.fs.xattr_depends_on_caller(ino, name)? {
            callers::identify(request)
        } else {
            Caller { uid: callers::UNKNOWN_USER, groups: Vec::new() }
        };
        self.fs.set_xattr(&caller, ino, name, value, mode)
    }

    pub fn xattr_names(&self, request: &Request, ino: Ino) -> Result<Vec<u8>> {
        let for_root = self.fs.xattr_names(ino, 0)?;
        let mut names = for_root.split(|byte| *byte == 0);
        if names.any(|name| name.starts_with(b"trusted.")) {
            return self.fs.xattr_names(ino, callers::uid(request));
        }
        Ok(for_root)
    }
}
