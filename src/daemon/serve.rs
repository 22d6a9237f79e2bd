//! Mounts an open store, serves it until it is unmounted or a signal comes, and closes it.

use std::os::fd::OwnedFd;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::admin::{Admin, Served};
use super::events::{Event, Events};
use super::mounts::{self, Mount};
use super::schedule::Schedule;
use super::snapshot_mount::SnapshotMount;
use super::{Config, channel, kernel, process};
use crate::disk::Access;
use crate::error::{Context, Error, Result};
use crate::fs::Fs;
use crate::fuse::Shown;
use crate::maintain::Maintenance;
use crate::store::{Effort, Timers};
use crate::text::show;

/// After a signal, how long programs that still have files open get before the store closes.
const GRACE: Duration = Duration::from_secs(2);

/// A store that is mounted, with all the threads that serve it.
pub struct Server {
    maintenance: Arc<Maintenance>,
    mount: Mount,
    timers: Timers,
    schedule: Schedule,
    admin: Arc<Admin>,
    events: mpsc::Receiver<Event>,
}

impl Server {
    /// Returns once the mount is usable.
    pub fn start(config: &Config, fs: Arc<Fs>, events: Events) -> Result<Self> {
        // `.snapshots` is there as soon as the mount is.
        let snapshot_mount = Arc::new(SnapshotMount::new(config, &fs));
        snapshot_mount.mount_if_needed();
        let device = kernel::mount(config).inspect_err(|_| snapshot_mount.end())?;
        match Self::start_threads(config, fs, device, &snapshot_mount, events) {
            Ok(server) => {
                tracing::info!("mounted {}", show(&config.store));
                let _ = std::env::set_current_dir("/");
                Ok(server)
            }
            Err(error) => {
                let _ = kernel::unmount_lazily(&config.mountpoint);
                snapshot_mount.end();
                Err(error)
            }
        }
    }

    fn start_threads(
        config: &Config,
        fs: Arc<Fs>,
        device: OwnedFd,
        snapshot_mount: &Arc<SnapshotMount>,
        events: Events,
    ) -> Result<Self> {
        let Some(mount) = mounts::at(&config.mountpoint)? else {
            return Err(Error::Failed("the new mount is not in the mount table".into()));
        };
        // Once the mount answers, a command must find the socket.
        let socket = channel::listen(&mount).context("cannot open the admin channel")?;
        let (forward, forwarded) = mpsc::channel();
        let shown = Shown::LiveTree { link: Arc::clone(&snapshot_mount.link) };
        let session = kernel::start_session(config, &fs, device, &mount, shown, forward)?;
        let timers = Timers::start(fs.store())?;
        let maintenance = Arc::new(Maintenance::with_cold_profile(&fs, config.cold_profile));
        let schedule = Schedule::start(&maintenance, &session.connection, config.cold_after)?;
        let admin = Admin::start(
            config,
            &maintenance,
            Served { session: &session, mount: &mount, snapshot_mount },
            &schedule,
            socket,
            events.sender.clone(),
        )?;
        admin.serve_forwarded(forwarded)?;
        let Events { sender, receiver } = events;
        process::spawn("session", move || {
            let _ = sender.send(Event::SessionEnded(session.wait_until_unmounted()));
        })?;
        Ok(Self { maintenance, mount, timers, schedule, admin, events: receiver })
    }

    /// Returns once the mount is gone and the store is closed.
    pub fn run(self) -> Result<()> {
        let session_result = self.wait_for_end();
        self.admin.stop_changes();
        self.admin.snapshot_mount.end();
        drop(self.schedule);
        drop(self.timers);
        let closed = close(&self.maintenance);
        match &closed {
            Ok(()) => tracing::info!("unmounted"),
            Err(error) => tracing::error!("unmounted, but the last changes may be lost: {error}"),
        }
        self.admin.report_closed(&closed);
        closed.and(session_result)
    }

    /// Returns once no more writes are to be accepted. An error is the session's.
    fn wait_for_end(&self) -> Result<()> {
        let mut event = self.events.recv().ok();
        if let Some(Event::TerminationSignal) = event {
            self.fetch_dirty_pages();
            process::detach_mount(&self.mount);
            event = self.events.recv_timeout(GRACE).ok();
        }
        if let Some(Event::SessionEnded(result)) = event {
            return result;
        }
        tracing::info!(
            "cutting off the open files and the other namespaces that still hold the mount"
        );
        self.admin.connection.wait_for_queued_writes();
        Ok(())
    }

    fn fetch_dirty_pages(&self) {
        let is_detached_or_covered = mounts::open_directory(&self.mount.device).is_none();
        if is_detached_or_covered {
            self.admin.connection.fetch_all_dirty_pages(self.maintenance.fs());
        } else if let Err(error) = self.admin.flusher.flush() {
            tracing::warn!("cannot get the pages that the kernel holds: {error}");
        }
    }
}

fn close(maintenance: &Maintenance) -> Result<()> {
    let fs = maintenance.fs();
    if fs.store().access() == Access::ReadWrite {
        // Whatever fails here is done at the next mount; `close` reports what matters.
        let _ = free_deleted_files(maintenance);
    }
    fs.close()
}

fn free_deleted_files(maintenance: &Maintenance) -> Result<()> {
    maintenance.fs().release_all()?;
    maintenance.fs().commit()?;
    maintenance.reclaim(Effort::Closing, &mut |_| Ok(()))
}
