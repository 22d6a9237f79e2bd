//! Copies the bytes of a file between the host and a store, and compares them. Holes are never read.

use std::fs::File;
use std::os::unix::fs::FileExt;

use rustix::io::Errno;

use super::host::Node;
use crate::error::{Damage, Result};
use crate::fs::{Changes, Fs, MAX_WRITE, Seek};
use crate::meta::{Ino, Kind};

const STEP: u64 = MAX_WRITE as u64;

/// Told how far into the file a copy has come.
pub type Advance<'a> = &'a mut dyn FnMut(u64);

pub struct Copier<'a> {
    fs: &'a Fs,
    hosted: Vec<u8>,
    stored: Vec<u8>,
}

impl<'a> Copier<'a> {
    pub fn new(fs: &'a Fs) -> Self {
        Self { fs, hosted: vec![0; MAX_WRITE], stored: Vec::new() }
    }

    /// Fills an empty file of the store.
    pub fn copy_in(&mut self, node: &Node, ino: Ino, advance: Advance) -> Result<()> {
        let mut offset = 0;
        while let Some(run) = node.data_from(offset) {
            offset = run.start;
            while offset < run.end {
                let part = &mut self.hosted[..(run.end - offset).min(STEP) as usize];
                node.read(offset, part)?;
                self.fs.write(ino, offset, part)?;
                offset += part.len() as u64;
                advance(offset);
            }
        }
        if offset < node.status.size {
            let size = Some(node.status.size);
            self.fs.set_attributes(ino, &Changes { size, ..Changes::default() })?;
        }
        Ok(())
    }

    /// Fills an empty file of the host.
    pub fn copy_out(&mut self, ino: Ino, size: u64, file: &File, advance: Advance) -> Result<()> {
        let (mut offset, mut mapped) = (0, 0);
        while let Some(start) = self.fs.seek(ino, offset, Seek::Data)? {
            let end = self.fs.seek(ino, start, Seek::Hole)?.unwrap_or(size);
            if end <= start {
                break;
            }
            for at in (start..end).step_by(MAX_WRITE) {
                self.fs.read(ino, at, (end - at).min(STEP) as usize, &mut self.stored)?;
                file.write_all_at(&self.stored, at)
                    .map_err(|error| Errno::from_io_error(&error).unwrap_or(Errno::IO))?;
                advance(at + self.stored.len() as u64);
            }
            offset = end;
            mapped += end - start;
        }
        // An extent that was lost with its row would otherwise pass for a hole.
        let inode = self.fs.meta().inode(ino)?;
        if mapped != inode.mapped && !inode.is_trimming {
            return Err(Damage::Rows("some of its extents are lost".into()).into());
        }
        if offset < size {
            rustix::fs::ftruncate(file, size)?;
        }
        Ok(())
    }

    /// Whether the two are of one kind, with the same bytes, target or device.
    pub fn is_same(&mut self, node: &Node, ino: Ino) -> Result<bool> {
        let (inode, status) = (self.fs.meta().inode(ino)?, &node.status);
        match inode.kind {
            kind if kind != status.kind => return Ok(false),
            Kind::File if inode.size != status.size => return Ok(false),
            Kind::File => {}
            _ => return Ok(inode.rdev == status.rdev && inode.target == node.target()?),
        }
        let (mut offset, mut run) = (0, node.data_from(0));
        while offset < status.size {
            if run.as_ref().is_some_and(|run| run.end <= offset) {
                run = node.data_from(offset);
            }
            let start = match run.as_ref().map(|run| run.start) {
                Some(start) if start <= offset => Some(offset),
                start => start.into_iter().chain(self.fs.seek(ino, offset, Seek::Data)?).min(),
            };
            let Some(start) = start.filter(|start| *start < status.size) else { break };
            let part = &mut self.hosted[..(status.size - start).min(STEP) as usize];
            node.read(start, part)?;
            self.fs.read(ino, start, part.len(), &mut self.stored)?;
            if *part != self.stored {
                return Ok(false);
            }
            offset = start + part.len() as u64;
        }
        Ok(true)
    }
}
