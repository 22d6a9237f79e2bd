//! `speech`: integer samples whose spectrum and loudness change quickly, with silence and doubled channels.

mod channel;
mod lattice;

use super::detect::Search;
use super::layout::{Layout, Number};
use super::predictive::{self, AUDIO};
use super::residual::{Counter, Port, Residuals};
use crate::codec::range::{Decoder, Encoder};
use crate::codec::{Args, Codec, Error, Result};
use channel::Channel;

pub static CODEC: Codec = Codec {
    id: 56,
    name: "speech",
    about: "Linear prediction that is refitted at every sample: for voices, and slower than audio",
    encode_kb_s: |_| 10_000,
    encode,
    decode,
    ..AUDIO
};

/// Each channel has one `Mode` for this many frames.
const BLOCK_FRAMES: usize = 64;

fn encode(data: &[u8], args: &Args) -> Result<Vec<u8>> {
    let mut layout = predictive::find_layout(data, args, Search { row: Some(0), ..Search::AUDIO });
    layout.skip = layout.skip.min(data.len());
    if layout.number == Number::Float {
        layout.number = Number::Signed;
    }
    let (head, rest) = data.split_at(layout.skip);
    let (body, tail) = rest.split_at(rest.len() - rest.len() % layout.frame());
    let mut out = Vec::with_capacity(data.len() / 2);
    layout.put(&mut out);
    out.extend_from_slice(head);
    out.extend_from_slice(tail);
    let mut port = Encoder::new(out);
    let mut model = Model::new(layout);
    let mut block = Vec::new();
    for bytes in body.chunks(BLOCK_FRAMES * layout.frame()) {
        block.clear();
        block.extend(bytes.chunks(layout.width).map(|sample| layout.integer(layout.load(sample))));
        model.code_block(&mut port, &mut block);
    }
    Ok(port.finish())
}

fn decode(mut payload: &[u8], _: &Args, len: usize) -> Result<Vec<u8>> {
    let layout = Layout::take(&mut payload)
        .filter(|layout| layout.skip <= len && layout.row == 0 && layout.number != Number::Float)
        .ok_or(Error::Corrupt("impossible sample layout"))?;
    let mut take = |count| payload.split_off(..count).ok_or(Error::Corrupt("cut short"));
    let (head, tail) = (take(layout.skip)?, take((len - layout.skip) % layout.frame())?);
    let mut out = Vec::with_capacity(len + 8);
    out.extend_from_slice(head);
    let mut port = Decoder::new(payload);
    let mut model = Model::new(layout);
    let mut block = Vec::new();
    let frames = (len - layout.skip) / layout.frame();
    for start in (0..frames).step_by(BLOCK_FRAMES) {
        block.resize(BLOCK_FRAMES.min(frames - start) * layout.channels, 0);
        model.code_block(&mut port, &mut block);
        for sample in &block {
            layout.store(*sample as u64, &mut out);
        }
    }
    out.extend_from_slice(tail);
    Ok(out)
}

/// How one channel is coded in one block.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    /// Every sample equals the channel's last.
    Still,
    /// Every sample equals that of the channel before.
    Doubled,
    Predicted,
}

/// A channel with the state of its block headers.
#[derive(Clone)]
struct Track {
    channel: Channel,
    mode: Mode,
    /// Low bits that are zero in all of the block.
    shift: u32,
    /// By the last mode.
    is_still: [Counter; 3],
    is_doubled: [Counter; 3],
    keeps_shift: Counter,
}

struct Model {
    layout: Layout,
    tracks: Vec<Track>,
    residuals: Residuals,
}

impl Model {
    fn new(layout: Layout) -> Self {
        let track = Track {
            channel: Channel::new(),
            mode: Mode::Predicted,
            shift: 0,
            is_still: [Counter::NEW; 3],
            is_doubled: [Counter::NEW; 3],
            keeps_shift: Counter::NEW,
        };
        Self { layout, tracks: vec![track; layout.channels], residuals: Residuals::new() }
    }

    /// An encoder gives whole frames in `block`; a decoder gives any numbers, and gets the frames.
    fn code_block(&mut self, port: &mut impl Port, block: &mut [i64]) {
        for index in 0..self.tracks.len() {
            self.code_mode(port, block, index);
        }
        for frame in block.chunks_mut(self.tracks.len()) {
            for index in 0..frame.len() {
                match self.tracks[index].mode {
                    Mode::Still => {
                        let channel = &mut self.tracks[index].channel;
                        channel.errors = [0; 2];
                        frame[index] = channel.last;
                    }
                    Mode::Doubled => {
                        frame[index] = frame[index - 1];
                        self.tracks[index].channel.errors = self.tracks[index - 1].channel.errors;
                        self.tracks[index].channel.last = frame[index];
                    }
                    Mode::Predicted => frame[index] = self.code_sample(port, index, frame[index]),
                }
            }
        }
    }

    fn code_mode(&mut self, port: &mut impl Port, block: &[i64], index: usize) {
        let frames = block.chunks(self.tracks.len());
        let track = &mut self.tracks[index];
        let last_mode = track.mode as usize;
        let is_still = frames.clone().all(|frame| frame[index] == track.channel.last);
        let is_doubled = || frames.clone().all(|frame| frame[index] == frame[index - 1]);
        if track.is_still[last_mode].code(port, is_still) {
            track.mode = Mode::Still;
        } else if index > 0 && track.is_doubled[last_mode].code(port, is_doubled()) {
            track.mode = Mode::Doubled;
        } else {
            track.mode = Mode::Predicted;
            let unused = frames.fold(0, |all, frame| all | frame[index]).trailing_zeros() % 64;
            if !track.keeps_shift.code(port, unused == track.shift) {
                track.shift = port.raw(unused.into(), 6) as u32;
            }
        }
    }

    #[inline]
    fn code_sample(&mut self, port: &mut impl Port, index: usize, known: i64) -> i64 {
        let count = self.tracks.len();
        let before = |index: usize| index.checked_sub(1).unwrap_or(count - 1);
        let others = (count > 1).then(|| {
            let [a, b] = self.tracks[before(index)].channel.errors;
            let [c, d] = self.tracks[before(before(index))].channel.errors;
            [a, b, c, d]
        });
        let Track { channel, shift, .. } = &mut self.tracks[index];
        let forecast = channel.predict(others).coarser(*shift);
        let miss = self.layout.wrapped(known.wrapping_sub(forecast.value << *shift)) >> *shift;
        let miss = self.residuals.code(port, &forecast, miss);
        let sample = self.layout.integer((forecast.value.wrapping_add(miss) << *shift) as u64);
        channel.learn(sample, others);
        sample
    }
}
