//! Seeded plain bytes, and the encoders that make streams of them.

use std::ffi::{c_int, c_uint, c_void};

use fastrand::Rng;
use libz_sys as z;

/// Words of very different frequency, and phrases that recur, so that some hash chains are long.
pub fn text(len: usize, seed: u64) -> Vec<u8> {
    let mut random = Rng::with_seed(seed);
    let mut word = || -> Vec<u8> {
        (0..random.usize(1..9)).map(|_| b"eeetaoinsrhldcum"[random.usize(..16)]).collect()
    };
    let words: Vec<Vec<u8>> = (0..1024).map(|_| word()).collect();
    let mut text = Vec::new();
    while text.len() < len {
        if text.len() > 400 && random.u8(..30) == 0 {
            let from = random.usize(..text.len() - 300);
            let most = if random.u8(..8) == 0 { 300 } else { 40 };
            text.extend_from_within(from..from + random.usize(..most));
        }
        let choices = 1 << random.u32(..=10);
        text.extend(&words[random.usize(..choices)]);
        text.push(if random.u8(..12) == 0 { b'\n' } else { b' ' });
    }
    text.truncate(len);
    text
}

/// Stretches of text, noise, runs, and bytes that are mostly zero, as in a PNG's rows.
pub fn mixture(len: usize, seed: u64) -> Vec<u8> {
    let mut random = Rng::with_seed(seed);
    let text = text(len, seed);
    let mut data = Vec::new();
    while data.len() < len {
        let part = random.usize(1..=(len - data.len()).min(5000));
        match random.u8(..6) {
            0 => data.extend((0..part).map(|_| random.u8(..))),
            1 => data.resize(data.len() + part, random.u8(..2)),
            2 => data.extend((0..part).map(|_| [0, 0, 0, 0, 0, 1, 2, 255][random.usize(..8)])),
            _ => data.extend(&text[data.len()..][..part]),
        }
    }
    data
}

#[derive(Debug, Clone, Copy)]
pub struct Zlib {
    pub level: c_int,
    pub window_bits: c_int,
    pub mem_level: c_int,
    pub strategy: c_int,
    /// The kind of flush that follows each `flush_len` bytes.
    pub flush: c_int,
    pub flush_len: usize,
}

impl Zlib {
    pub fn level(level: c_int) -> Self {
        Self {
            level,
            window_bits: 15,
            mem_level: 8,
            strategy: z::Z_DEFAULT_STRATEGY,
            flush: z::Z_NO_FLUSH,
            flush_len: usize::MAX,
        }
    }

    pub fn deflate(self, plain: &[u8]) -> Vec<u8> {
        extern "C" fn allocate(_: *mut c_void, count: c_uint, size: c_uint) -> *mut c_void {
            // SAFETY: any sizes may be asked for.
            unsafe { libc::calloc(count as usize, size as usize) }
        }
        unsafe extern "C" fn free(_: *mut c_void, address: *mut c_void) {
            // SAFETY: zlib frees only what `allocate` gave it.
            unsafe { libc::free(address) }
        }

        let mut out = vec![0; 2 * plain.len() + 16 * (plain.len() / self.flush_len) + 64];
        let mut stream = z::z_stream {
            next_in: plain.as_ptr().cast_mut(),
            avail_in: 0,
            total_in: 0,
            next_out: out.as_mut_ptr(),
            avail_out: out.len() as c_uint,
            total_out: 0,
            msg: std::ptr::null_mut(),
            state: std::ptr::null_mut(),
            zalloc: allocate,
            zfree: free,
            opaque: std::ptr::null_mut(),
            data_type: 0,
            adler: 0,
            reserved: 0,
        };
        let stream = &raw mut stream;
        // SAFETY: the stream stays in place until it is ended, and is never offered more than `plain` and `out` hold.
        unsafe {
            let status = z::deflateInit2_(
                stream,
                self.level,
                z::Z_DEFLATED,
                -self.window_bits,
                self.mem_level,
                self.strategy,
                z::zlibVersion(),
                size_of::<z::z_stream>() as c_int,
            );
            assert_eq!(status, z::Z_OK);
            let mut left = plain.len();
            while left > self.flush_len {
                (*stream).avail_in = self.flush_len as c_uint;
                assert_eq!(z::deflate(stream, self.flush), z::Z_OK);
                assert_eq!((*stream).avail_in, 0);
                left -= self.flush_len;
            }
            (*stream).avail_in = left as c_uint;
            assert_eq!(z::deflate(stream, z::Z_FINISH), z::Z_STREAM_END);
            out.truncate((*stream).total_out as usize);
            z::deflateEnd(stream);
        }
        out
    }
}

pub fn libdeflate(plain: &[u8], level: i32) -> Vec<u8> {
    let level = libdeflater::CompressionLvl::new(level).unwrap();
    let mut compressor = libdeflater::Compressor::new(level);
    let mut out = vec![0; compressor.deflate_compress_bound(plain.len())];
    let len = compressor.deflate_compress(plain, &mut out).unwrap();
    out.truncate(len);
    out
}

pub fn miniz(plain: &[u8], level: u8) -> Vec<u8> {
    miniz_oxide::deflate::compress_to_vec(plain, level)
}

pub fn zopfli(plain: &[u8]) -> Vec<u8> {
    let options =
        zopfli::Options { iteration_count: std::num::NonZero::<u64>::MIN, ..Default::default() };
    let mut out = Vec::new();
    zopfli::compress(options, zopfli::Format::Deflate, plain, &mut out).unwrap();
    out
}
