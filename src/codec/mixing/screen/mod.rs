//! `screen`: screenshots and drawings, in which most pixels have been seen before in the same surroundings.
//!
//! A chunk may hold several pictures, which learn from each other.

mod canvas;
mod colours;
mod guesses;
mod histories;
#[cfg(test)]
mod tests;

use super::coder::BitCoder;
use super::kernel::{Kernel, Task, run_fastest};
use crate::codec::range::{Decoder, Encoder};
use crate::codec::{Args, Codec, Error, MAX_CHUNK, Param, Result, Role, Values, varint};
use canvas::{Canvas, Pixel};
use colours::Colours;
use guesses::Guesses;

pub const MAX_PIXEL_LEN: usize = size_of::<Pixel>();

pub static CODEC: Codec = Codec {
    id: 57,
    name: "screen",
    about: "Whole pixels from like surroundings, and a mix for the rest: for screenshots and drawings",
    role: Role::Coder,
    params: &[
        Param {
            name: "columns",
            values: Values::Range(1, 65_535),
            default: 1920,
            about: "pixels in a row",
        },
        Param {
            name: "channels",
            values: Values::Range(1, MAX_PIXEL_LEN as u32),
            default: 3,
            about: "bytes in a pixel",
        },
    ],
    own: true,
    encode_kb_s: |_| 3_000,
    encode,
    decode,
};

const COLUMNS_ARG: usize = 0;
const CHANNELS_ARG: usize = 1;

/// The time to decode a pixel, in that of one that takes the shortcut: for asking the guesses, and for each new channel.
const WORK_OF_GUESSES: usize = 16;
const WORK_OF_CHANNEL: usize = 40;

/// All in bytes. It may end within a row, or a pixel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Picture {
    pub len: usize,
    pub row_len: usize,
    pub pixel_len: usize,
}

impl Picture {
    fn is_valid(&self) -> bool {
        (1..=MAX_PIXEL_LEN).contains(&self.pixel_len)
            && (self.pixel_len..=MAX_CHUNK).contains(&self.row_len)
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let mut number = || usize::try_from(varint::take(input)?).ok();
        Some(Self { len: number()?, row_len: number()?, pixel_len: number()? })
    }
}

/// One pass over the pictures, in either direction. A decoder has no `known` bytes.
struct Pass<'a, C> {
    coder: &'a mut C,
    known: &'a [u8],
    pictures: &'a [Picture],
    work_left: &'a mut usize,
}

impl<C: BitCoder> Task for Pass<'_, C> {
    /// `None` if it would be too much work.
    type Output = Option<Vec<u8>>;

    #[inline(always)]
    fn run(mut self, kernel: impl Kernel) -> Option<Vec<u8>> {
        let len = self.pictures.iter().map(|picture| picture.len).sum();
        let mut model = Model { guesses: Guesses::new(len), colours: Colours::new(len), work: 0 };
        let mut canvas = Canvas::new(len);
        for picture in self.pictures {
            canvas.begin(picture);
            let end = canvas.at + picture.len;
            let mut known = self.known.split_off(..picture.len).unwrap_or_default();
            while canvas.at < end {
                let known = take_pixel(&mut known, &canvas);
                let pixel = model.code(kernel, self.coder, &canvas, known);
                model.guesses.follow_copy(&canvas, pixel);
                canvas.push(pixel);
                if model.work > *self.work_left {
                    *self.work_left = 0;
                    return None;
                }
            }
            canvas.end_at(end);
        }
        *self.work_left -= model.work;
        Some(canvas.into_bytes())
    }
}

/// Zeros stand in for bytes that are missing.
#[inline(always)]
fn take_pixel(bytes: &mut &[u8], canvas: &Canvas) -> Pixel {
    let pixel = match bytes.first_chunk() {
        Some(whole) => Pixel::from_le_bytes(*whole),
        None => bytes.iter().rfold(0, |pixel, byte| pixel << 8 | Pixel::from(*byte)),
    };
    *bytes = bytes.get(canvas.pixel_len..).unwrap_or_default();
    canvas.fit(pixel)
}

struct Model {
    guesses: Guesses,
    colours: Colours,
    work: usize,
}

impl Model {
    #[inline(always)]
    fn code(
        &mut self,
        kernel: impl Kernel,
        coder: &mut impl BitCoder,
        canvas: &Canvas,
        known: Pixel,
    ) -> Pixel {
        self.work += 1;
        let mut ruled_out = None;
        if let Some((pixel, counter)) = self.guesses.shortcut(canvas) {
            if self.guesses.code_shortcut(coder, counter, pixel == known) {
                return pixel;
            }
            ruled_out = Some(pixel);
        }
        self.work += WORK_OF_GUESSES;
        let near = canvas.neighbours();
        let offer = self.guesses.offer(canvas, &near);
        let pixel = match self.guesses.code(kernel, coder, (&near, &offer), ruled_out, known) {
            Some(pixel) => pixel,
            None => {
                self.work += WORK_OF_CHANNEL * canvas.pixel_len;
                self.colours.code(kernel, coder, (&near, &offer), canvas.pixel_len, known)
            }
        };
        self.guesses.learn(&offer, pixel);
        pixel
    }
}

/// The body for valid `pictures` that make up `data`. It takes the time to decode them, counted in flat pixels, out of
/// `work_left`, and gives `None` if that runs out.
pub fn encode_pictures(
    data: &[u8],
    pictures: &[Picture],
    work_left: &mut usize,
) -> Option<Vec<u8>> {
    let mut header = Vec::new();
    for picture in pictures.iter().filter(|picture| picture.len > 0) {
        for number in [picture.len, picture.row_len, picture.pixel_len] {
            varint::put(&mut header, number as u64);
        }
    }
    let mut coder = Encoder::new(header);
    run_fastest(Pass { coder: &mut coder, known: data, pictures, work_left })?;
    Some(coder.finish())
}

fn encode(data: &[u8], args: &Args) -> Result<Vec<u8>> {
    let pixel_len = args[CHANNELS_ARG] as usize;
    let picture =
        Picture { len: data.len(), row_len: args[COLUMNS_ARG] as usize * pixel_len, pixel_len };
    let mut work_left = usize::MAX;
    encode_pictures(data, &[picture], &mut work_left)
        .ok_or(Error::Unsupported("too much work".into()))
}

fn decode(mut payload: &[u8], _: &Args, len: usize) -> Result<Vec<u8>> {
    const IMPOSSIBLE: Error = Error::Corrupt("an impossible list of pictures");

    let mut pictures = Vec::new();
    let mut left = len;
    while left > 0 {
        let picture = Picture::take(&mut payload).ok_or(IMPOSSIBLE)?;
        if !picture.is_valid() || !(1..=left).contains(&picture.len) {
            return Err(IMPOSSIBLE);
        }
        left -= picture.len;
        pictures.push(picture);
    }
    let coder = &mut Decoder::new(payload);
    let mut work_left = usize::MAX;
    run_fastest(Pass { coder, known: &[], pictures: &pictures, work_left: &mut work_left })
        .ok_or(IMPOSSIBLE)
}
