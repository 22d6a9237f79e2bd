//! Builds files of the formats that the chooser knows.

use crate::codec::signal::layout::{Layout, Number};
use crate::codec::signal::synthetic::{noise, sound};

pub const STEREO: Layout = Layout { channels: 2, ..Layout::new(2, false, Number::Signed) };

pub const BODY: usize = 5760;

/// Files whose last `BODY` bytes have the layout beside them.
pub fn examples() -> Vec<(Vec<u8>, Layout)> {
    let body = &sound(&STEREO, BODY / 4, 1);
    let shaped = |width, big_endian, number, channels, row| Layout {
        channels,
        row,
        ..Layout::new(width, big_endian, number)
    };
    let made = |make: fn(&Layout, &[u8]) -> Vec<u8>, layout| (make(&layout, body), layout);
    let array = |descr, fortran, shape, layout| (npy(descr, fortran, shape, body), layout);
    vec![
        made(wav, STEREO),
        made(wav, shaped(1, false, Number::Unsigned, 1, 0)),
        made(wav, shaped(3, false, Number::Signed, 6, 0)),
        made(wav, shaped(4, false, Number::Float, 2, 0)),
        made(aiff, shaped(3, true, Number::Signed, 2, 0)),
        made(au, shaped(2, true, Number::Signed, 1, 0)),
        made(pnm, shaped(1, false, Number::Unsigned, 3, 90)),
        made(pnm, shaped(2, true, Number::Unsigned, 1, 40)),
        made(bmp, shaped(1, false, Number::Unsigned, 3, 64)),
        made(fits, shaped(2, true, Number::Signed, 1, 48)),
        made(fits, shaped(4, true, Number::Float, 1, 36)),
        array(">i4", "False", "(1440,)", shaped(4, true, Number::Signed, 1, 0)),
        array("<f8", "True", "(24, 30)", shaped(8, false, Number::Float, 1, 24)),
        array("|u1", "False", "(40, 48, 3)", shaped(1, false, Number::Unsigned, 3, 144)),
        array("<c8", "False", "(360, 2)", shaped(4, false, Number::Float, 4, 0)),
    ]
}

fn chunk(name: &[u8], body: &[u8], order: fn(u32) -> [u8; 4]) -> Vec<u8> {
    [name, &order(body.len() as u32), body, &[0][..body.len() % 2]].concat()
}

/// With a chunk of odd length before the format.
pub fn wav(layout: &Layout, samples: &[u8]) -> Vec<u8> {
    let tag = if layout.number == Number::Float { 3 } else { 1 };
    let words = [tag, layout.channels, 48_000, 0, 0, 0, layout.frame(), 8 * layout.width];
    let format = words.map(|word| (word as u16).to_le_bytes());
    let chunk = |name, body| chunk(name, body, u32::to_le_bytes);
    let parts =
        [chunk(b"JUNK", b"odd"), chunk(b"fmt ", format.as_flattened()), chunk(b"data", samples)];
    chunk(b"RIFF", &[b"WAVE", &parts.concat()[..]].concat())
}

pub fn aiff(layout: &Layout, samples: &[u8]) -> Vec<u8> {
    let words = [layout.channels, 0, 0, 8 * layout.width, 0x400e, 0xac44, 0, 0, 0];
    let common = words.map(|word| (word as u16).to_be_bytes());
    let sound = [&[0; 8], samples].concat();
    let chunk = |name, body| chunk(name, body, u32::to_be_bytes);
    let parts =
        [chunk(b"NAME", b"a tune"), chunk(b"COMM", common.as_flattened()), chunk(b"SSND", &sound)];
    chunk(b"FORM", &[b"AIFF", &parts.concat()[..]].concat())
}

pub fn au(layout: &Layout, samples: &[u8]) -> Vec<u8> {
    let words = [24, samples.len(), layout.width + 1, 8000, layout.channels];
    [b".snd", words.map(|word| (word as u32).to_be_bytes()).as_flattened(), samples].concat()
}

pub fn pnm(layout: &Layout, samples: &[u8]) -> Vec<u8> {
    let (kind, max) = (5 + layout.channels / 3, (1 << (8 * layout.width)) - 1);
    let (columns, rows) = (layout.row / layout.channels, samples.len() / layout.period());
    [format!("P{kind}\n# 1 2 3\n{columns} # wide\n\t{rows}\n{max}\n").as_bytes(), samples].concat()
}

/// Top row first; `layout.row` includes the padding.
pub fn bmp(layout: &Layout, samples: &[u8]) -> Vec<u8> {
    let (columns, rows) = (layout.row / layout.channels, samples.len() / layout.row);
    let longs =
        [0, 0, 54, 40, columns, rows.wrapping_neg(), 1 | layout.channels << 19, 0, 0, 0, 0, 0, 0];
    [b"BM", longs.map(|long| (long as u32).to_le_bytes()).as_flattened(), samples].concat()
}

/// An empty primary unit, then the image as an extension.
pub fn fits(layout: &Layout, samples: &[u8]) -> Vec<u8> {
    let unit = |cards: &[String]| {
        let text: String = cards.iter().map(|card| format!("{card:80}")).collect();
        format!("{:2880}", text + "END").into_bytes()
    };
    let card = |key: &str, value: i64| format!("{key:8}= {value:20} / a remark");
    let bits = 8 * layout.width as i64 * if layout.number == Number::Float { -1 } else { 1 };
    let primary = unit(&["SIMPLE  = T".into(), card("BITPIX", 8), card("NAXIS", 0)]);
    let image = unit(&[
        "XTENSION= 'IMAGE   '".into(),
        card("BITPIX", bits),
        card("NAXIS", 2),
        card("NAXIS1", layout.row as i64),
        card("NAXIS2", (samples.len() / layout.period()) as i64),
    ]);
    [&primary, &image, samples].concat()
}

pub fn npy(descr: &str, fortran: &str, shape: &str, samples: &[u8]) -> Vec<u8> {
    let text = format!("{{'descr': '{descr}', 'fortran_order': {fortran}, 'shape': {shape}, }}");
    [b"\x93NUMPY\x01\x00\x76\x00", format!("{text:117}\n").as_bytes(), samples].concat()
}

/// The header lists the tensors last to first.
pub fn safetensors(tensors: &[(&str, Vec<u8>)]) -> Vec<u8> {
    let (mut entries, mut body) = (Vec::new(), Vec::new());
    for (index, (dtype, data)) in tensors.iter().enumerate() {
        let offsets = [body.len(), body.len() + data.len()];
        entries.push(format!(
            r#""t{index}":{{"dtype":"{dtype}","shape":[1],"data_offsets":{offsets:?}}}"#
        ));
        body.extend_from_slice(data);
    }
    entries.reverse();
    let text = format!(r#"{{"__metadata__":{{"dtype":"}}\""}},{}}}"#, entries.join(","));
    [&(text.len() as u64).to_le_bytes(), text.as_bytes(), &body].concat()
}

pub fn jpeg(len: usize, seed: u64) -> Vec<u8> {
    [b"\xff\xd8\xff\xe0", &noise(len - 4, seed)[..]].concat()
}

pub fn tar(members: &[Vec<u8>]) -> Vec<u8> {
    let mut out = Vec::new();
    for member in members {
        let mut header = [0; 512];
        header[..4].copy_from_slice(b"name");
        header[124..135].copy_from_slice(format!("{:011o}", member.len()).as_bytes());
        header[156] = b'0';
        header[257..262].copy_from_slice(b"ustar");
        out.extend(header.iter().chain(member));
        out.resize(out.len().next_multiple_of(512), 0);
    }
    out
}
