//! The fuzz target for the two header files.

use xxhash_rust::xxh3::xxh3_64;

use super::Disk;
use super::headers::{self, Found, NAMES};
use super::simulated::Simulated;

/// The input is the text of one header, or of two with a zero byte between them. Each is tried as it
/// stands, and with its checksum added.
pub fn check_header(input: &[u8]) {
    let mut bodies = input.splitn(2, |byte| *byte == 0);
    let first = bodies.next().unwrap_or_default();
    let second = bodies.next().unwrap_or(first);
    check_pair([first, second]);
    check_pair([&sealed(first), second]);
    check_pair([&sealed(first), &sealed(second)]);
}

fn sealed(body: &[u8]) -> Vec<u8> {
    [body, format!("checksum {:016x}\n", xxh3_64(body)).as_bytes()].concat()
}

fn is_sealed(content: &[u8]) -> bool {
    let text = String::from_utf8_lossy(content);
    text.rsplit_once("checksum ")
        .is_some_and(|(body, _)| sealed(body.as_bytes()) == text.as_bytes())
}

fn check_pair(contents: [&[u8]; 2]) {
    let disk = Simulated::default();
    for (name, content) in NAMES.into_iter().zip(contents) {
        disk.create(name).and_then(|file| file.write_at(content, 0)).expect("cannot write");
    }
    if let Err(error) = headers::probe(&disk) {
        assert!(!error.to_string().contains(char::is_control), "{error:?}");
    }
    match headers::probe_leniently(&disk) {
        Ok(Found::Store(twins)) => {
            for (name, content) in NAMES.into_iter().zip(contents) {
                assert!(twins.damaged.contains(&name) || is_sealed(content), "{name} is not sound");
            }
            twins.restore(&disk).expect("cannot write");
            let Ok(Found::Store(restored)) = headers::probe(&disk) else {
                panic!("the restored headers cannot be read");
            };
            assert!(restored.header == twins.header && restored.damaged.is_empty());
        }
        Ok(Found::Empty) => panic!("a directory with header files passes for empty"),
        Ok(Found::Foreign) | Err(_) => {}
    }
}

pub fn seeds_for_header() -> Vec<Vec<u8>> {
    let body = |lines: &str| format!("crimpfs store\n{lines}\n");
    let plain = body("format 1\nfeatures\nsalt 0123456789abcdef");
    let later = body("format 1\nfeatures\nsalt 0123456789abcdef\nsequence 2");
    let seeds = [
        format!("{plain}\0{later}"),
        plain,
        body("format 1\nfeatures protection\nsalt 1"),
        body("format 2\nfeatures\nsalt 1"),
        body("format 1\nfeatures unheard-of\nsalt 1"),
    ];
    seeds.map(String::into_bytes).into()
}
