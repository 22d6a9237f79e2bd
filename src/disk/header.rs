//! The few lines of text that make a directory a store: format version, features and a secret salt.

use xxhash_rust::xxh3::xxh3_64;

use super::{Disk, read_all, write_whole, writer_lock};
use crate::error::{Context, Damage, Error, Result, unless_unreadable};

/// Two equal files, so that damage to one costs nothing.
pub const NAMES: [&str; 2] = ["header", "header.copy"];
/// Marks a store whose creation has begun; it becomes the header when the rest exists.
const UNFINISHED: &str = "header.unfinished";
/// What an empty directory may hold: the root of a fresh ext4 has the first, and a store begins with the second.
const HARMLESS: [&str; 2] = ["lost+found", writer_lock::NAME];
const MAGIC: &str = "crimpfs store\n";
const VERSION: u64 = 1;
const MAX_LEN: usize = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    /// Seeds every checksum, so that file content can never pass for the store's own structures.
    pub salt: u64,
}

/// What a directory turned out to hold.
#[derive(Debug)]
pub enum Found {
    /// Nothing, or only the remains of a creation that was cut short.
    Empty,
    /// A store, with the names of its header files that are damaged.
    Store(Header, Vec<&'static str>),
    Foreign,
}

/// `lenient` takes a header that fails its checksum for damaged even if it claims a newer format.
pub fn probe(disk: &dyn Disk, lenient: bool) -> Result<Found> {
    let names = disk.list().context("cannot list the store")?;
    let (mut header, mut damaged, mut recognised) = (None, Vec::new(), false);
    for name in NAMES {
        let content = match read_all(disk, name, MAX_LEN) {
            Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => {
                Err(error).context(name)?
            }
            Err(error) if error.kind() == std::io::ErrorKind::ReadOnlyFilesystem => {
                return Err(Error::Refused(
                    "it is on read-only media: mount it with --read-only".into(),
                ));
            }
            content => unless_unreadable(content.context_of_read(name))?.unwrap_or_default(),
        };
        recognised |= content.starts_with(MAGIC.as_bytes());
        match parse(&String::from_utf8_lossy(&content), lenient)? {
            Some(found) => header = header.or(Some(found)),
            None => damaged.push(name),
        }
    }
    let has = |wanted: &str| names.iter().any(|name| name == wanted);
    match header {
        Some(header) => Ok(Found::Store(header, damaged)),
        None if recognised => Err(Damage::BothHeaders.into()),
        None if has(UNFINISHED) || names.iter().all(|name| HARMLESS.contains(&name.as_str())) => {
            Ok(Found::Empty)
        }
        None => Ok(Found::Foreign),
    }
}

fn parse(text: &str, lenient: bool) -> Result<Option<Header>> {
    let field = |key: &str| text.lines().find_map(|line| line.strip_prefix(key)).map(str::trim);
    let sound = text.rsplit_once("checksum ").is_some_and(|(body, _)| seal(body) == text);
    if !text.starts_with(MAGIC) || (lenient && !sound) {
        return Ok(None);
    }
    let version = field("format ").and_then(|version| version.parse::<u64>().ok());
    if let Some(version) = version.filter(|version| *version > VERSION) {
        let text = format!(
            "the store has format {version}, and this crimpfs reads up to {VERSION}: upgrade crimpfs"
        );
        return Err(Error::Refused(text));
    }
    if let Some(feature) =
        field("features ").and_then(|features| features.split_whitespace().next())
    {
        let feature = crate::text::escape(feature.as_bytes());
        return Err(Error::Refused(format!(
            "the store needs the unknown feature \"{feature}\": upgrade crimpfs"
        )));
    }
    let salt = field("salt ").and_then(|salt| u64::from_str_radix(salt, 16).ok());
    Ok(salt.filter(|_| sound && version == Some(VERSION)).map(|salt| Header { salt }))
}

fn seal(body: &str) -> String {
    format!("{body}checksum {:016x}\n", xxh3_64(body.as_bytes()))
}

impl Header {
    /// Makes a store in a directory that `probe` found empty; `fill` writes all but the header.
    pub fn create(disk: &dyn Disk, fill: impl FnOnce(Header) -> Result<()>) -> Result<Self> {
        let mut salt = [0; 8];
        rustix::rand::getrandom(&mut salt, rustix::rand::GetRandomFlags::empty())
            .context("no random numbers")?;
        let header = Self { salt: u64::from_le_bytes(salt) };
        let file = disk.create(UNFINISHED).context("cannot create the store")?;
        file.write_at(header.text().as_bytes(), 0).context(UNFINISHED)?;
        super::sync(file.sync().and_then(|()| disk.sync()), UNFINISHED)?;
        fill(header)?;
        disk.rename(UNFINISHED, NAMES[0]).context(UNFINISHED)?;
        header.write(disk, NAMES[1])?;
        Ok(header)
    }

    pub fn write(&self, disk: &dyn Disk, name: &str) -> Result<()> {
        write_whole(disk, name, |file| file.write_at(self.text().as_bytes(), 0).context(name))
    }

    fn text(&self) -> String {
        seal(&format!("{MAGIC}format {VERSION}\nfeatures\nsalt {:016x}\n", self.salt))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn newer_formats_and_unknown_features_are_refused_by_name() {
        let refusal = |fields: &str| {
            parse(&seal(&format!("{MAGIC}{fields}salt 1\n")), true).unwrap_err().to_string()
        };
        assert!(refusal("format 2\nfeatures\n").contains("format 2"));
        assert!(refusal("format 1\nfeatures snapshots\n").contains("\"snapshots\""));
    }

    #[test]
    fn every_flipped_bit_is_noticed() {
        let text = Header { salt: 0x1234 }.text();
        assert_eq!(parse(&text, false).unwrap(), Some(Header { salt: 0x1234 }));
        for bit in 0..text.len() * 8 {
            let mut bytes = text.clone().into_bytes();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(parse(&String::from_utf8_lossy(&bytes), true).unwrap(), None, "bit {bit}");
        }
    }
}
