//! Encodes one chunk with its streams, and lets nothing out that has not been rebuilt and compared.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::CODEC;
use super::assemble::assemble;
use super::coding;
use super::limits::Limits;
use super::scan::{More, Part, Scanner};
use super::stream::{Kind, Placed};
use super::take_apart::{TakenApart, take_apart};
use crate::codec::chooser::{Encoded, Plan, reason_for_rebuilt};
use crate::codec::{Error, Pipeline, Policy, Profile, Result};

/// Rebuilding must gain one part in this many, since it slows every read.
const MIN_GAIN: usize = 100;
/// The chooser is tried on the bytes as they are unless rebuilding beats a quick coder by one part in this many.
const CLEAR_GAIN: usize = 10;

/// Encodes at most `MAX_CHUNK` bytes, which hold `streams` in order and any other bytes between them.
/// If rebuilding fails or gains nothing, the chooser codes the bytes as they are.
pub fn encode_chunk(profile: Profile, data: &[u8], streams: &[Placed]) -> Encoded {
    let as_it_is = |profile| Plan::pack(&Policy::Profile(profile)).encode(data);
    if streams.is_empty() {
        return as_it_is(profile);
    }
    let Some(body) = encode_body(profile, data, streams) else {
        tracing::error!("{} bytes could not be rebuilt, so they stay as they are", data.len());
        return as_it_is(profile);
    };
    // The stage's parameter keeps its default, since only an encoder reads it.
    let payload = [&[CODEC.id], &body[..]].concat();
    let gains = |other: &Encoded, part: usize| {
        payload.len() + other.payload.len() / part < other.payload.len()
    };
    if !gains(&as_it_is(Profile::Balanced), CLEAR_GAIN) {
        let other = as_it_is(profile);
        if !gains(&other, MIN_GAIN) {
            return other;
        }
    }
    Encoded { payload, pipeline: Pipeline::of(&CODEC, &[]), reason: reason_for_rebuilt() }
}

/// As a codec in the registry, which finds the streams by itself.
pub fn scan_and_encode(profile: Profile, data: &[u8]) -> Result<Vec<u8>> {
    // Memory is bounded as for the costliest stream of any profile.
    let mut room = Limits::of(Profile::Archive).stream_cost;
    let mut streams = Vec::new();
    let mut offset = 0;
    for part in Scanner::new(profile).scan(data, More::No) {
        match part {
            Part::Plain { len } => offset += len,
            Part::Stream(stream) => {
                let len = stream.len;
                if let Some(left) = room.checked_sub(stream.cost) {
                    room = left;
                    streams.push(Placed { offset, stream });
                }
                offset += len;
            }
        }
    }
    let body = encode_body(profile, data, &streams).or_else(|| encode_body(profile, data, &[]));
    body.ok_or_else(|| Error::Unsupported("the sections do not read back".into()))
}

pub fn encode_body(profile: Profile, data: &[u8], streams: &[Placed]) -> Option<Vec<u8>> {
    let taken_apart = sound_sections(data, streams)?;
    let streams_len: usize = streams.iter().map(|placed| placed.stream.len).sum();
    let streams_cost: usize = streams.iter().map(|placed| placed.stream.cost).sum();
    let cost = data.len().saturating_sub(streams_len) + streams_cost;
    taken_apart.sections.write(&coding::code(profile, &taken_apart, cost), data.len())
}

/// Sections that have been rebuilt and compared. Streams that would spoil that are left in the content.
pub fn sound_sections(data: &[u8], streams: &[Placed]) -> Option<TakenApart> {
    if let Some(sections) = verified_sections(data, streams) {
        return Some(sections);
    }
    verified_sections(data, &sound_streams(data, streams))
}

/// Those that can be rebuilt alone, each without the nested ones that cannot.
fn sound_streams(data: &[u8], streams: &[Placed]) -> Vec<Placed> {
    let sound = |placed: &Placed| {
        let bytes = data.get(placed.offset..placed.end())?;
        let mut alone = Placed { offset: 0, stream: placed.stream.clone() };
        if let Kind::Deflate(piece) = &mut alone.stream.kind {
            let plain = piece.plain(&piece.deflated(bytes)?)?;
            piece.nested = sound_streams(&plain, &piece.nested);
        }
        verified_sections(bytes, std::slice::from_ref(&alone))?;
        Some(Placed { offset: placed.offset, ..alone })
    };
    streams.iter().filter_map(sound).collect()
}

fn verified_sections(data: &[u8], streams: &[Placed]) -> Option<TakenApart> {
    let run = || {
        let taken_apart = take_apart(data, streams)?;
        (assemble(&taken_apart.sections, data.len()).ok()? == data).then_some(taken_apart)
    };
    catch_unwind(AssertUnwindSafe(run)).ok()?
}
