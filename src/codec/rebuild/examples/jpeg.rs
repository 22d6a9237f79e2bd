//! Writes colour JPEGs from made-up coefficients.

use std::ops::Range;

use fastrand::Rng;

const COMPONENTS: usize = 3;
/// Every symbol of a table has a code of the same length.
const DC_CODE_LEN: u32 = 4;
const AC_CODE_LEN: u32 = 8;
const END_OF_BLOCK: u8 = 0;
const SIXTEEN_ZEROS: u8 = 0xf0;

/// The coefficients of each component's block at one place, in zigzag order.
type Unit = [[i32; 64]; COMPONENTS];

struct Scan {
    components: Range<usize>,
    band: Range<usize>,
}

/// A baseline JPEG with a JFIF segment. It has about a byte for every pixel.
pub fn jpeg(width: usize, height: usize, seed: u64) -> Vec<u8> {
    write(width, height, seed, &[Scan { components: 0..COMPONENTS, band: 0..64 }])
}

pub fn progressive_jpeg(width: usize, height: usize, seed: u64) -> Vec<u8> {
    let mut scans = vec![Scan { components: 0..COMPONENTS, band: 0..1 }];
    for band in [1..6, 6..64] {
        for component in 0..COMPONENTS {
            scans.push(Scan { components: component..component + 1, band: band.clone() });
        }
    }
    write(width, height, seed, &scans)
}

/// `jpeg` with an EXIF segment that holds `block`, right behind its start marker.
pub fn with_exif(jpeg: &[u8], block: &[u8]) -> Vec<u8> {
    [&jpeg[..2], &segment(0xe1, &[b"Exif\0\0", block].concat()), &jpeg[2..]].concat()
}

fn write(width: usize, height: usize, seed: u64, scans: &[Scan]) -> Vec<u8> {
    let mut rng = Rng::with_seed(seed);
    let units: Vec<_> =
        (0..width.div_ceil(8) * height.div_ceil(8)).map(|_| unit(&mut rng)).collect();
    let size = [height as u16, width as u16].map(u16::to_be_bytes).concat();
    let frame = [&[8], &size[..], &[3, 1, 0x11, 0, 2, 0x11, 0, 3, 0x11, 0]].concat();
    let mut out = vec![0xff, 0xd8];
    out.extend(segment(0xe0, b"JFIF\0\x01\x01\0\0\x01\0\x01\0\0"));
    out.extend(segment(0xdb, &[&[0][..], &[4; 64]].concat()));
    out.extend(segment(if scans.len() > 1 { 0xc2 } else { 0xc0 }, &frame));
    out.extend(huffman_table(0x00, DC_CODE_LEN, &Vec::from_iter(0..12)));
    out.extend(huffman_table(0x10, AC_CODE_LEN, &ac_symbols()));
    for scan in scans {
        let mut header = vec![scan.components.len() as u8];
        header.extend(scan.components.clone().flat_map(|component| [component as u8 + 1, 0]));
        header.extend([scan.band.start as u8, scan.band.end as u8 - 1, 0]);
        out.extend(segment(0xda, &header));
        out.extend(scan_bytes(scan, &units));
    }
    out.extend([0xff, 0xd9]);
    out
}

/// Higher frequencies are smaller and more often zero.
fn unit(rng: &mut Rng) -> Unit {
    [(); COMPONENTS].map(|()| {
        std::array::from_fn(|index| {
            let most = 1 + 24 / (index as i32 + 1);
            if rng.usize(..48) >= 8 + index { rng.i32(-most..=most) } else { 0 }
        })
    })
}

fn segment(marker: u8, body: &[u8]) -> Vec<u8> {
    [&[0xff, marker], &(body.len() as u16 + 2).to_be_bytes(), body].concat()
}

fn huffman_table(class: u8, code_len: u32, symbols: &[u8]) -> Vec<u8> {
    let mut counts = [0; 16];
    counts[code_len as usize - 1] = symbols.len() as u8;
    segment(0xc4, &[&[class], &counts[..], symbols].concat())
}

fn ac_symbols() -> Vec<u8> {
    let is_used = |symbol: &u8| (1..=10).contains(&(symbol & 15));
    [END_OF_BLOCK, SIXTEEN_ZEROS].into_iter().chain((0..=255).filter(is_used)).collect()
}

fn scan_bytes(scan: &Scan, units: &[Unit]) -> Vec<u8> {
    let mut writer = ScanWriter { ac_symbols: ac_symbols(), ..ScanWriter::default() };
    let mut previous_dc = [0; COMPONENTS];
    for unit in units {
        for component in scan.components.clone() {
            let block = &unit[component];
            if scan.band.start == 0 {
                writer.dc(block[0] - previous_dc[component]);
                previous_dc[component] = block[0];
            }
            writer.ac(&block[scan.band.start.max(1)..scan.band.end]);
        }
    }
    while writer.pending_len != 0 {
        writer.bits(1, 1);
    }
    writer.out
}

#[derive(Default)]
struct ScanWriter {
    ac_symbols: Vec<u8>,
    out: Vec<u8>,
    pending: u8,
    pending_len: u32,
}

impl ScanWriter {
    fn bits(&mut self, value: u32, len: u32) {
        for shift in (0..len).rev() {
            self.pending = self.pending << 1 | (value >> shift & 1) as u8;
            self.pending_len = (self.pending_len + 1) % 8;
            if self.pending_len == 0 {
                self.out.push(self.pending);
                if self.pending == 0xff {
                    self.out.push(0);
                }
            }
        }
    }

    fn dc(&mut self, difference: i32) {
        self.bits(size_of_value(difference), DC_CODE_LEN);
        self.value(difference);
    }

    fn ac(&mut self, band: &[i32]) {
        let mut zeros = 0;
        for &value in band {
            if value == 0 {
                zeros += 1;
                continue;
            }
            for _ in 0..zeros / 16 {
                self.ac_symbol(SIXTEEN_ZEROS);
            }
            self.ac_symbol((zeros % 16) << 4 | size_of_value(value) as u8);
            self.value(value);
            zeros = 0;
        }
        if zeros > 0 {
            self.ac_symbol(END_OF_BLOCK);
        }
    }

    fn ac_symbol(&mut self, symbol: u8) {
        let code = self.ac_symbols.iter().position(|known| *known == symbol).unwrap();
        self.bits(code as u32, AC_CODE_LEN);
    }

    fn value(&mut self, value: i32) {
        self.bits((value - i32::from(value < 0)) as u32, size_of_value(value));
    }
}

fn size_of_value(value: i32) -> u32 {
    u32::BITS - value.unsigned_abs().leading_zeros()
}
