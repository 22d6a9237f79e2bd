//! The few lines of text that make a directory a store: format version, features and a secret salt.
//!
//! They are kept in two files, the twins, so that damage to one costs nothing. A twin is only ever replaced
//! whole, by a rename. Where both are sound and differ, the one with the higher sequence number counts.

#[cfg(test)]
mod tests;

use std::io::ErrorKind;

use rustix::rand::{GetRandomFlags, getrandom};
use xxhash_rust::xxh3::xxh3_64;

use super::{Disk, read_all, write_whole, writer_lock};
use crate::error::{Context, Damage, Error, Result, unless_unreadable};
use crate::text::escape;

pub const NAMES: [&str; 2] = ["header", "header.copy"];
/// Marks a store whose creation has begun; it becomes the header when the rest exists.
const UNFINISHED: &str = "header.unfinished";
/// What an empty directory may hold: the root of a fresh ext4 has the first, and a store begins with the second.
const HARMLESS: [&str; 2] = ["lost+found", writer_lock::NAME];
const MAGIC: &str = "crimpfs store\n";
const VERSION: u64 = 1;
/// No build reads more of a twin than this.
const MAX_LEN: usize = 4096;

/// Something that a build which does not know it would misread or destroy.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Feature {
    /// Inodes may be immutable or append-only.
    Protection,
    /// Chunks and policies may name the codecs that format 1 did not begin with, and the profile `tight`.
    MoreCodecs,
    /// Chunks may be coded against other chunks.
    Bases,
    /// There may be snapshots, the rows that are saved for them, and removed directories that still have entries.
    Snapshots,
}

impl Feature {
    const ALL: [Self; 4] = [Self::Protection, Self::MoreCodecs, Self::Bases, Self::Snapshots];

    fn word(self) -> &'static str {
        match self {
            Self::Protection => "protection",
            Self::MoreCodecs => "more-codecs",
            Self::Bases => "bases",
            Self::Snapshots => "snapshots",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Header {
    salt: u64,
    /// How often the header has been changed.
    sequence: u64,
    /// All lines above the checksum, also those that this build does not know.
    body: String,
}

/// What the two header files of a store hold.
#[derive(Debug)]
pub struct Twins {
    /// The one that counts.
    pub header: Header,
    /// The names of those that are damaged or missing.
    pub damaged: Vec<&'static str>,
    /// The name of one that a change has not reached, which is no damage.
    outdated: Option<&'static str>,
}

/// What a directory turned out to hold.
#[derive(Debug)]
pub enum Found {
    /// Nothing, or only the remains of a creation that was cut short.
    Empty,
    Store(Twins),
    Foreign,
}

/// Whose claim to a newer format or an unknown feature is believed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Believe {
    /// A newer format may have another kind of checksum.
    AnyTwin,
    SoundTwins,
}

/// Refuses a store if either twin claims a newer format or an unknown feature.
pub fn probe(disk: &dyn Disk) -> Result<Found> {
    read_twins(disk, Believe::AnyTwin)
}

/// As `probe`, but a twin that fails its checksum is damaged, whatever it claims.
pub fn probe_leniently(disk: &dyn Disk) -> Result<Found> {
    read_twins(disk, Believe::SoundTwins)
}

fn read_twins(disk: &dyn Disk, believe: Believe) -> Result<Found> {
    let names = disk.list().context_of_read("cannot list the store")?;
    let mut sound = Vec::new();
    let mut damaged = Vec::new();
    let mut has_magic = false;
    let [first, second] = [read_twin(disk, NAMES[0])?, read_twin(disk, NAMES[1])?];
    for (name, text, other) in [(NAMES[0], &first, &second), (NAMES[1], &second, &first)] {
        has_magic |= text.starts_with(MAGIC);
        let believe = if may_have_rotted_from(text, other) { Believe::SoundTwins } else { believe };
        match parse(text, believe)? {
            Some(header) => sound.push(header),
            None => damaged.push(name),
        }
    }
    if let Some(first) = sound.first() {
        return Ok(Found::Store(match sound.get(1) {
            Some(second) => Twins::of_sound(first, second),
            None => Twins { header: first.clone(), damaged, outdated: None },
        }));
    }
    if has_magic {
        return Err(Damage::BothHeaders.into());
    }
    let is_unfinished = names.iter().any(|name| name == UNFINISHED);
    let is_empty = names.iter().all(|name| HARMLESS.contains(&name.as_str()));
    Ok(if is_unfinished || is_empty { Found::Empty } else { Found::Foreign })
}

/// A feature's word that is cut short or has a flipped bit must not pass for an unknown one, which would have made the
/// text longer.
fn may_have_rotted_from(text: &str, twin: &str) -> bool {
    verified_body(twin).is_some()
        && version_in(text) == version_in(twin)
        && (twin.starts_with(text) || text.chars().count() == twin.chars().count())
}

/// Empty if the file is missing, or if the disk cannot read it.
fn read_twin(disk: &dyn Disk, name: &str) -> Result<String> {
    let content = match read_all(disk, name, MAX_LEN) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            return Err(error).context(name);
        }
        Err(error) if error.kind() == ErrorKind::ReadOnlyFilesystem => {
            let advice = "it is on read-only media: mount it with --read-only";
            return Err(Error::Refused(advice.into()));
        }
        content => unless_unreadable(content.context_of_read(name))?.unwrap_or_default(),
    };
    Ok(String::from_utf8_lossy(&content).into_owned())
}

/// `None` if the text is damaged.
fn parse(text: &str, believe: Believe) -> Result<Option<Header>> {
    if !text.starts_with(MAGIC) {
        return Ok(None);
    }
    let body = verified_body(text);
    if body.is_some() || believe == Believe::AnyTwin {
        refuse_if_newer(text)?;
    }
    Ok(body.and_then(Header::of_body))
}

fn refuse_if_newer(text: &str) -> Result<()> {
    if let Some(version) = version_in(text)
        && version > VERSION
    {
        return Err(Error::Refused(format!(
            "the store has format {version}, and this crimpfs reads up to {VERSION}: upgrade crimpfs"
        )));
    }
    let is_known = |word: &str| Feature::ALL.iter().any(|feature| feature.word() == word);
    if let Some(feature) = features_in(text).find(|word| !is_known(word)) {
        let feature = escape(feature.as_bytes());
        return Err(Error::Refused(format!(
            "the store needs the unknown feature \"{feature}\": upgrade crimpfs"
        )));
    }
    Ok(())
}

/// What follows `key` and a space, on the first line that begins so.
fn value_in<'a>(text: &'a str, key: &str) -> Option<&'a str> {
    let value = text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(' '))?;
    Some(value.trim())
}

fn features_in(text: &str) -> impl Iterator<Item = &str> {
    value_in(text, "features").unwrap_or_default().split_whitespace()
}

fn version_in(text: &str) -> Option<u64> {
    value_in(text, "format")?.parse().ok()
}

/// Replaces the line that begins with the word `key`, or adds one at the end.
fn with_line(body: &str, key: &str, value: &str) -> String {
    let new_line = format!("{key} {value}\n");
    let mut lines: Vec<&str> = body.split_inclusive('\n').collect();
    match lines.iter().position(|line| line.split_whitespace().next() == Some(key)) {
        Some(index) => lines[index] = &new_line,
        None => lines.push(&new_line),
    }
    lines.concat()
}

fn with_checksum(body: &str) -> String {
    format!("{body}checksum {:016x}\n", xxh3_64(body.as_bytes()))
}

fn verified_body(text: &str) -> Option<&str> {
    let (body, _checksum) = text.rsplit_once("checksum ")?;
    (with_checksum(body) == text).then_some(body)
}

impl Twins {
    fn of_sound(first: &Header, second: &Header) -> Self {
        // A twin with another salt comes from another store, so its sequence number means nothing here.
        let (header, outdated) = if first.salt != second.salt || first.sequence == second.sequence {
            (first, None)
        } else if first.sequence > second.sequence {
            (first, Some(NAMES[1]))
        } else {
            (second, Some(NAMES[0]))
        };
        Self { header: header.clone(), damaged: Vec::new(), outdated }
    }

    /// Writes the header over a twin that is damaged or outdated. Every writable opening does so.
    pub fn restore(&self, disk: &dyn Disk) -> Result<()> {
        for name in self.damaged.iter().chain(&self.outdated) {
            self.header.write_twin(disk, name)?;
        }
        Ok(())
    }
}

impl Header {
    fn new(salt: u64) -> Self {
        let body = format!("{MAGIC}format {VERSION}\nfeatures\nsalt {salt:016x}\n");
        Self { salt, sequence: 0, body }
    }

    fn of_body(body: &str) -> Option<Self> {
        if version_in(body)? != VERSION {
            return None;
        }
        let salt = u64::from_str_radix(value_in(body, "salt")?, 16).ok()?;
        let sequence = match value_in(body, "sequence") {
            Some(number) => number.parse().ok()?,
            None => 0,
        };
        Some(Self { salt, sequence, body: body.to_owned() })
    }

    /// Makes a store in a directory that `probe` found empty; `fill` writes all but the header.
    pub fn create(disk: &dyn Disk, fill: impl FnOnce(&Header) -> Result<()>) -> Result<Self> {
        let mut salt = [0; 8];
        getrandom(&mut salt, GetRandomFlags::empty()).context("no random numbers")?;
        let header = Self::new(u64::from_le_bytes(salt));
        let file = disk.create(UNFINISHED).context("cannot create the store")?;
        file.write_at(header.text().as_bytes(), 0).context(UNFINISHED)?;
        super::sync(file.sync(), UNFINISHED)?;
        super::sync(disk.sync(), UNFINISHED)?;
        fill(&header)?;
        disk.rename(UNFINISHED, NAMES[0]).context(UNFINISHED)?;
        header.write_twin(disk, NAMES[1])?;
        Ok(header)
    }

    /// Seeds every checksum, so that file content can never pass for the store's own structures.
    pub fn salt(&self) -> u64 {
        self.salt
    }

    /// Replaces one of the two files, durably.
    pub fn write_twin(&self, disk: &dyn Disk, name: &str) -> Result<()> {
        write_whole(disk, name, |file| file.write_at(self.text().as_bytes(), 0).context(name))
    }

    pub fn has_feature(&self, feature: Feature) -> bool {
        features_in(&self.body).any(|word| word == feature.word())
    }

    /// The feature may be used once this has succeeded. It writes nothing if both twins have the word.
    pub fn add_feature(&mut self, disk: &dyn Disk, feature: Feature) -> Result<()> {
        let mut words: Vec<_> = features_in(&self.body).collect();
        if !self.has_feature(feature) {
            words.push(feature.word());
        } else if self.is_in_both_twins(disk)? {
            return Ok(());
        }
        let line = words.join(" ");
        self.change(disk, "features", &line)
    }

    fn is_in_both_twins(&self, disk: &dyn Disk) -> Result<bool> {
        Ok(read_twin(disk, NAMES[0])? == self.text() && read_twin(disk, NAMES[1])? == self.text())
    }

    /// Sets one line in both twins, and keeps all others. A power cut leaves the old header or the new.
    ///
    /// What the line stands for, such as a feature, may be used only after this has succeeded: until then the
    /// loss of one twin could bring the old header back. After a failure the call may be repeated.
    pub fn change(&mut self, disk: &dyn Disk, key: &str, value: &str) -> Result<()> {
        let sequence = self.sequence.saturating_add(1);
        let body = with_line(&self.body, key, value);
        let body = with_line(&body, "sequence", &sequence.to_string());
        let changed = Self { salt: self.salt, sequence, body };
        if changed.text().len() > MAX_LEN {
            return Err(Error::Refused(format!("the header has no room for its {key} line")));
        }
        // A write that fails may still have replaced a twin, so this number must not be given out again.
        *self = changed;
        for name in NAMES {
            self.write_twin(disk, name)?;
        }
        Ok(())
    }

    fn text(&self) -> String {
        with_checksum(&self.body)
    }
}
