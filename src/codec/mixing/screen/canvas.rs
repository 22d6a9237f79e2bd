//! The pixels that have been coded, and the neighbours of the next.

use super::Picture;

/// A pixel's bytes as a little-endian number.
pub type Pixel = u32;

/// Named by the compass: `n` lies above, and `w` to the left. Rows follow each other with no border.
pub struct Neighbours {
    pub w: Pixel,
    pub n: Pixel,
    pub nw: Pixel,
    pub ne: Pixel,
    pub ww: Pixel,
    pub nn: Pixel,
    pub nnw: Pixel,
    pub nne: Pixel,
    pub nww: Pixel,
    pub nee: Pixel,
}

/// All pictures of a chunk, one after another. What has not been coded yet is zero.
pub struct Canvas {
    /// With room to load a whole `Pixel` at the last byte.
    bytes: Vec<u8>,
    /// Where the next pixel goes.
    pub at: usize,
    pub row_len: usize,
    pub pixel_len: usize,
    mask: Pixel,
}

impl Canvas {
    pub fn new(len: usize) -> Self {
        Self { bytes: vec![0; len + size_of::<Pixel>()], at: 0, row_len: 1, pixel_len: 1, mask: 0 }
    }

    pub fn begin(&mut self, picture: &Picture) {
        self.row_len = picture.row_len;
        self.pixel_len = picture.pixel_len;
        self.mask = Pixel::MAX >> (Pixel::BITS as usize - 8 * picture.pixel_len);
    }

    /// The pixel that begins `distance` bytes before the next, or zero if there is none.
    #[inline(always)]
    pub fn back(&self, distance: usize) -> Pixel {
        let bytes = self.bytes.get(self.at.wrapping_sub(distance)..).and_then(<[u8]>::first_chunk);
        bytes.map_or(0, |bytes| Pixel::from_le_bytes(*bytes) & self.mask)
    }

    /// Drops the bytes that this picture's pixels do not have.
    #[inline(always)]
    pub fn fit(&self, pixel: Pixel) -> Pixel {
        pixel & self.mask
    }

    /// `w`, `n`, `nw` and `ne` of the pixel that lies `distance` bytes before the next.
    #[inline(always)]
    pub fn nearest(&self, distance: usize) -> [Pixel; 4] {
        let (above, pixel) = (distance + self.row_len, self.pixel_len);
        [distance + pixel, above, above + pixel, above - pixel].map(|distance| self.back(distance))
    }

    #[inline(always)]
    pub fn neighbours(&self) -> Neighbours {
        let (row, pixel) = (self.row_len, self.pixel_len);
        let [w, n, nw, ne] = self.nearest(0);
        Neighbours {
            w,
            n,
            nw,
            ne,
            ww: self.back(2 * pixel),
            nn: self.back(2 * row),
            nnw: self.back(2 * row + pixel),
            nne: self.back(2 * row - pixel),
            nww: self.back(row + 2 * pixel),
            nee: self.back(row.saturating_sub(2 * pixel)),
        }
    }

    #[inline(always)]
    pub fn push(&mut self, pixel: Pixel) {
        self.bytes[self.at..][..size_of::<Pixel>()].copy_from_slice(&pixel.to_le_bytes());
        self.at += self.pixel_len;
    }

    /// Drops what the last pixel has beyond `end`.
    pub fn end_at(&mut self, end: usize) {
        self.bytes[end..self.at].fill(0);
        self.at = end;
    }

    pub fn into_bytes(mut self) -> Vec<u8> {
        self.bytes.truncate(self.at);
        self.bytes
    }
}
