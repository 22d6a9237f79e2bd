//! Every codec and filter, by name and by stored id.

use super::{Codec, library, lz, mixing, model, rebuild, signal};

pub fn all() -> impl Iterator<Item = &'static Codec> {
    [library::CODECS, lz::CODECS, model::CODECS, mixing::CODECS, signal::CODECS, rebuild::CODECS]
        .into_iter()
        .flatten()
        .copied()
}

pub fn by_name(name: &str) -> Option<&'static Codec> {
    all().find(|codec| codec.name == name)
}

pub fn by_id(id: u8) -> Option<&'static Codec> {
    all().find(|codec| codec.id == id)
}
