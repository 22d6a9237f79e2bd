//! Mounts an open store, serves it until it is unmounted or a signal comes, and closes it.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::{Config, admin, kernel, mounts, process, schedule, unmount};
use crate::disk::Access;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::maintain::Maintenance;
use crate::store::Effort;
use crate::store::Timers;
use crate::text::show;

/// After a signal, how long programs that still have files open get before the store closes.
const GRACE: Duration = Duration::from_secs(2);

enum Event {
    Ended(Result<()>),
    Signal,
    /// Our namespace has lost its last mount, and others still hold copies.
    Unmounted,
}

/// What ends the serving.
pub struct Inbox {
    events: mpsc::Sender<Event>,
    inbox: mpsc::Receiver<Event>,
}

impl Inbox {
    pub fn catch_signals() -> Result<Self> {
        let (events, inbox) = mpsc::channel();
        let signals = events.clone();
        process::on_termination(move || _ = signals.send(Event::Signal))?;
        Ok(Self { events, inbox })
    }
}

pub fn serve(config: &Config, fs: Arc<Fs>, inbox: Inbox, ready: &mut dyn FnMut()) -> Result<()> {
    let Inbox { events, inbox } = inbox;
    let maintenance = Arc::new(Maintenance::new(&fs));
    let device = kernel::mount(config)?;
    let start = || {
        let mount = mounts::at(&config.mountpoint)?
            .ok_or_else(|| Error::Failed("the new mount is not in the mount table".into()))?;
        let session = kernel::start_session(config, &fs, device, &mount)?;
        let timers = Timers::start(fs.store())?;
        let schedule = schedule::Schedule::start(&maintenance, &session.turns, config.cold_after)?;
        let unmounts = events.clone();
        let leave = move || _ = unmounts.send(Event::Unmounted);
        let admin = admin::Admin::start(
            &maintenance,
            &session,
            &schedule,
            &mount,
            config.allow_other,
            leave,
        )?;
        process::spawn("session", move || _ = events.send(Event::Ended(session.run())))?;
        Ok((mount, timers, schedule, admin))
    };
    let (mount, timers, schedule, admin) =
        start().inspect_err(|_: &Error| _ = unmount(&config.mountpoint, true))?;
    tracing::info!("mounted {}", show(&config.store));
    let _ = std::env::set_current_dir("/");
    ready();
    let mut ended = inbox.recv().ok();
    if let Some(Event::Signal) = ended {
        if let Err(error) = admin.flush() {
            tracing::warn!("cannot get the pages that the kernel holds: {error}");
        }
        process::detach_mount(&mount);
        ended = inbox.recv_timeout(GRACE).ok();
    }
    if !matches!(ended, Some(Event::Ended(_))) {
        tracing::info!(
            "cutting off the open files and the other namespaces that still hold the mount"
        );
        admin.wait_for_writes();
    }
    fs.store().refuse_changes();
    admin.stop_jobs();
    drop((schedule, timers));
    let closed = close(&maintenance);
    match &closed {
        Ok(()) => tracing::info!("unmounted"),
        Err(error) => tracing::error!("unmounted, but the last changes may be lost: {error}"),
    }
    admin.finish(&closed);
    if let Some(Event::Ended(result)) = ended { closed.and(result) } else { closed }
}

fn close(maintenance: &Maintenance) -> Result<()> {
    let fs = maintenance.fs();
    if fs.store().access() == Access::ReadWrite {
        // Whatever fails here is done at the next mount; `close` reports what matters.
        let _ = fs
            .release_all()
            .and_then(|()| fs.commit())
            .and_then(|()| maintenance.reclaim(Effort::Closing, &mut |_| Ok(())));
    }
    fs.close()
}
