//! Makes a damaged store whole again, keeping each file that it replaces.
//!
//! Data that cannot be read stays mapped to a chunk marked as lost, so it reads as EIO and never as a hole.

use std::sync::Arc;

use super::Watch;
use super::check::{Report, check};
use super::mend::{Mender, step};
use crate::disk::header::{self, Found};
use crate::disk::{self, Access, Disk};
use crate::error::{Context, Damage, Error, Result};
use crate::fs::{Fs, Options, REPAIR_MARK};
use crate::meta::{FILES, Tables, Time};

/// Checks a store that is not in use. Metadata too damaged to open is a finding, not an error.
pub fn check_store(disk: &Arc<dyn Disk>, watch: Watch) -> Result<Report> {
    match Fs::open(
        Arc::clone(disk),
        Options { access: Access::ReadOnly, workers: 0, ..Options::default() },
    ) {
        Err(Error::Damaged(damage)) => Ok(Report {
            problems: vec![damage.to_string()],
            inconsistent: true,
            ..Report::default()
        }),
        fs => check(&*fs?, watch),
    }
}

/// Gives what was found, with what was done about it.
pub fn repair(disk: &Arc<dyn Disk>, watch: Watch) -> Result<Report> {
    let Found::Store(header, bad_headers) = header::probe(&**disk, true)? else {
        return Err(Error::Refused("it is not a crimpfs store".into()));
    };
    let (stamp, mut repairs) = (Time::now().secs, Vec::new());
    let kept_name = |name: &str| format!("replaced-{stamp}-{name}");
    for name in &bad_headers {
        keep(&**disk, name, &kept_name(name), &mut repairs)?;
        header.write(&**disk, name)?;
        repairs.push(format!("rewrote {name} from its twin"));
    }
    let mut report = check_store(disk, watch)?;
    if !report.is_clean() {
        let only_data = !report.inconsistent && !report.metadata_is_damaged;
        let mut has_losses = report.has_lost_commits;
        repairs.extend(
            has_losses.then(|| "lost the changes of the damaged commit and those after it".into()),
        );
        for name in FILES.into_iter().filter(|_| !only_data) {
            keep(&**disk, name, &kept_name(name), &mut repairs)?;
        }
        disk.create(REPAIR_MARK).context(REPAIR_MARK)?;
        disk::sync(disk.sync(), "the store's directory")?;
        let open = || {
            let fs = Fs::open(
                Arc::clone(disk),
                Options { repair: true, workers: 0, ..Options::default() },
            )?;
            fs.tables.verify().map(|_| fs)
        };
        let fs = match open() {
            Err(Error::Damaged(_)) => {
                repairs.push("both copies of the metadata were damaged: rows were salvaged, and some files may be older or missing".into());
                has_losses = true;
                Tables::salvage(Arc::clone(disk), header.salt)?;
                open()?
            }
            fs => fs?,
        };
        let mut found = check(&fs, watch)?;
        let unused = |fs: &Fs| {
            fs.segments
                .sizes()
                .into_iter()
                .filter(|(id, size)| *size > 0 && fs.meta().live(*id).is_ok_and(|live| live == 0))
                .collect::<Vec<_>>()
        };
        if found.inconsistent || report.inconsistent {
            let before = repairs.len();
            Mender { fs: &fs, repairs: &mut repairs }.rebuild()?;
            has_losses |= repairs.len() > before;
            found = check(&fs, watch)?;
        }
        for id in &found.damaged_chunks {
            step(&fs, |txn| txn.update_chunk(*id, |chunk| chunk.lost = true).map(drop))?;
        }
        // Reclaim would delete these, and they may hold the data of whatever the metadata has lost.
        let orphaned = if only_data { Vec::new() } else { unused(&fs) };
        let tail = fs.segments.sizes().into_keys().next_back();
        fs.force_commit()?;
        fs.close()?;
        for (id, _) in orphaned.into_iter().filter(|(id, _)| Some(*id) != tail) {
            let name = id.file_name();
            disk.rename(&name, &kept_name(&name)).context(&name)?;
            repairs.push(format!("kept the unreferenced {name} as {}", kept_name(&name)));
        }
        let after = check(&fs, watch)?;
        if !after.is_clean() {
            return Err(Damage::Rows(format!(
                "the repair did not succeed: {}",
                after.problems.join("; ")
            ))
            .into());
        }
        disk.remove(REPAIR_MARK).context(REPAIR_MARK)?;
        disk::sync(disk.sync(), "the store's directory")?;
        repairs.extend((!only_data).then(|| "restored both copies of the metadata".into()));
        let newly_lost = after.lost_files.iter().filter(|path| !report.lost_files.contains(path));
        has_losses |= newly_lost.clone().next().is_some();
        report = Report {
            has_losses,
            problems: report.problems,
            damaged_files: newly_lost.cloned().collect(),
            lost_files: report.lost_files,
            ..after
        };
        repairs.extend(report.damaged_files.iter().map(|path| {
            format!("lost data of {path}, which reads as an I/O error until it is overwritten")
        }));
    }
    report.problems.extend(bad_headers.iter().map(|name| format!("{name} is damaged or missing")));
    Ok(Report { repairs, ..report })
}

fn keep(disk: &dyn Disk, name: &str, kept: &str, repairs: &mut Vec<String>) -> Result<()> {
    let Some(from) = disk.open(name).ok().filter(|file| file.size().is_ok_and(|size| size > 0))
    else {
        return Ok(());
    };
    disk::write_whole(disk, kept, |to| disk::copy(&*from, to).context(name))?;
    repairs.push(format!("kept the old {name} as {kept}"));
    Ok(())
}
