use fastrand::Rng;

use super::*;
use crate::disk::simulated::{Fault, Simulated};

fn new_store() -> (Simulated, Header) {
    let disk = Simulated::default();
    let header = Header::create(&disk, |_| Ok(())).unwrap();
    (disk, header)
}

fn twins(disk: &Simulated) -> Twins {
    match probe(disk).unwrap() {
        Found::Store(twins) => twins,
        other => panic!("found {other:?}"),
    }
}

fn assert_both_hold(disk: &Simulated, header: &Header) {
    for name in NAMES {
        assert_eq!(read_twin(disk, name).unwrap(), header.text(), "{name}");
    }
}

#[test]
fn a_new_header_has_only_the_lines_of_the_first_release() {
    let text = Header::new(0x1234).text();
    let lines = "crimpfs store\nformat 1\nfeatures\nsalt 0000000000001234\n";
    assert_eq!(text, format!("{lines}checksum {:016x}\n", xxh3_64(lines.as_bytes())));
}

#[test]
fn newer_formats_and_unknown_features_are_refused_by_name() {
    let refusal = |fields: &str| {
        let text = with_checksum(&format!("{MAGIC}{fields}salt 1\n"));
        parse(&text, Believe::SoundTwins).unwrap_err().to_string()
    };
    assert!(refusal("format 2\nfeatures\n").contains("format 2"));
    assert!(refusal("format 1\nfeatures unheard-of\n").contains("\"unheard-of\""));
}

#[test]
fn every_flipped_bit_is_noticed() {
    let header = Header::new(0x1234);
    let text = header.text();
    assert_eq!(parse(&text, Believe::AnyTwin).unwrap(), Some(header));
    for bit in 0..text.len() * 8 {
        let mut bytes = text.clone().into_bytes();
        bytes[bit / 8] ^= 1 << (bit % 8);
        let parsed = parse(&String::from_utf8_lossy(&bytes), Believe::SoundTwins);
        assert_eq!(parsed.unwrap(), None, "bit {bit}");
    }
}

#[test]
fn an_unknown_line_outlives_a_change_and_the_loss_of_either_twin() {
    let (disk, mut header) = new_store();
    header.change(&disk, "label", "holiday pictures").unwrap();
    let mut header = twins(&disk).header;
    header.change(&disk, "note", "later").unwrap();
    assert!(header.body.ends_with("\nlabel holiday pictures\nsequence 2\nnote later\n"));
    for name in NAMES {
        disk.remove(name).unwrap();
        let found = twins(&disk);
        assert_eq!(found.damaged, [name]);
        found.restore(&disk).unwrap();
        assert_both_hold(&disk, &header);
    }
}

#[test]
fn the_higher_sequence_number_wins_in_either_twin() {
    for name in NAMES {
        let (disk, old) = new_store();
        let mut new = old.clone();
        new.change(&disk, "label", "new").unwrap();
        old.write_twin(&disk, name).unwrap();
        let found = twins(&disk);
        assert_eq!(found.header, new);
        assert!(found.damaged.is_empty());
        found.restore(&disk).unwrap();
        assert_both_hold(&disk, &new);
    }
}

#[test]
fn the_twin_of_another_store_never_wins() {
    let (disk, header) = new_store();
    let (other_disk, mut other) = new_store();
    other.change(&other_disk, "label", "other").unwrap();
    other.write_twin(&disk, NAMES[1]).unwrap();
    assert_eq!(twins(&disk).header, header);
}

#[test]
fn a_build_that_lacks_an_added_feature_refuses_either_twin() {
    for lost in NAMES {
        let (disk, mut header) = new_store();
        header.change(&disk, "features", "unheard-of").unwrap();
        disk.remove(lost).unwrap();
        assert!(matches!(probe_leniently(&disk), Err(Error::Refused(_))));
    }
}

#[test]
fn a_change_that_no_build_could_read_is_refused() {
    let (disk, mut header) = new_store();
    let result = header.change(&disk, "label", &"x".repeat(MAX_LEN));
    assert!(matches!(result, Err(Error::Refused(_))));
    assert_eq!(header.sequence, 0);
    assert_both_hold(&disk, &header);
}

#[test]
fn a_power_cut_at_any_step_of_a_change_leaves_the_old_header_or_the_new() {
    let mut rng = Rng::with_seed(1);
    let mut cuts_between_twins = 0;
    for steps in 0.. {
        let (disk, old) = new_store();
        let mut new = old.clone();
        disk.set_fault(Fault::Stop, steps);
        let is_done = new.change(&disk, "label", "new").is_ok();
        for _ in 0..50 {
            let disk = disk.after_power_cut(&mut rng);
            let found = twins(&disk);
            assert!(found.damaged.is_empty(), "after {steps} steps");
            assert!(found.header == new || (found.header == old && !is_done));
            cuts_between_twins += u32::from(found.outdated.is_some());

            // The opening that brings the twin up to date may lose its power too.
            disk.set_fault(Fault::Stop, rng.u64(..6));
            let is_restored = found.restore(&disk).is_ok();
            let disk = disk.after_power_cut(&mut rng);
            let again = twins(&disk);
            assert!(again.damaged.is_empty() && again.header == found.header);
            if is_restored {
                assert_both_hold(&disk, &found.header);
            }
        }
        if is_done {
            break;
        }
    }
    assert!(cuts_between_twins > 0);
}

#[test]
fn a_known_feature_does_not_hide_an_unknown_one() {
    let (disk, mut header) = new_store();
    header.change(&disk, "features", "protection unheard-of").unwrap();
    assert!(probe(&disk).unwrap_err().to_string().contains("\"unheard-of\""));
}

#[test]
fn adding_a_feature_again_writes_only_if_a_twin_lacks_it() {
    let (disk, old) = new_store();
    let mut header = old.clone();
    for _ in 0..2 {
        header.add_feature(&disk, Feature::Protection).unwrap();
        assert_eq!(header.sequence, 1);
    }
    old.write_twin(&disk, NAMES[1]).unwrap();
    header.add_feature(&disk, Feature::Protection).unwrap();
    assert_both_hold(&disk, &header);
    assert!(header.body.contains("\nfeatures protection\n"));
    assert!(twins(&disk).header.has_feature(Feature::Protection));
}
