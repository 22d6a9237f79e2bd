//! What needs more input than the registry-wide tests give: full models, and every mix of settings.

use super::CODECS;
use crate::codec::{Pipeline, Values, decode};

/// Too skewed to be stored as noise, and varied enough to fill a mebibyte of model several times.
fn varied(len: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(7);
    (0..len).map(|_| rng.u8(..) & rng.u8(..)).collect()
}

fn round_trip(spec: &str, data: &[u8]) -> Vec<u8> {
    let mut payload = spec.parse::<Pipeline>().unwrap().encode(data).unwrap();
    assert!(decode(&payload, data.len()).unwrap() == data, "{spec}");
    // The end alone, since the header names the settings.
    payload.split_off(payload.len().saturating_sub(100))
}

#[test]
fn models_that_reach_their_limit_still_round_trip() {
    let data = varied(150_000);
    for spec in [
        "context:order=3,",
        "dhpc:",
        "dmc:threshold=1,",
        "ppm:",
        "ppm:full=freeze,",
        "ppm:escape=b,order=16,exclusion=off,",
        "ppm:escape=b,full=freeze,",
        "ppmstar:",
        "ppmd:",
    ] {
        let [tight, roomy] = [1, 192].map(|mib| round_trip(&format!("{spec}memory={mib}"), &data));
        assert_ne!(tight, roomy, "{spec} never reached its limit");
    }
}

#[test]
fn any_settings_round_trip_and_survive_a_damaged_payload() {
    let mut rng = fastrand::Rng::with_seed(3);
    for codec in CODECS {
        for _ in 0..24 {
            let args = codec.params.iter().map(|param| match param.values {
                Values::Range(low, high) => [low, high, rng.u32(low..=high)][rng.usize(..3)],
                Values::Words(words) => rng.u32(..words.len() as u32),
            });
            let args: Vec<u32> = args.collect();
            let data = varied(rng.usize(1..3000)).repeat(2);
            let mut payload = (codec.encode)(&data, &args).unwrap();
            let decode = |payload: &[u8]| (codec.decode)(payload, &args, data.len());
            assert!(decode(&payload).unwrap() == data, "{} {args:?}", codec.name);
            let from = rng.usize(1..payload.len());
            rng.fill(&mut payload[from..]);
            assert!(decode(&payload).map_or(true, |out| out.len() == data.len()));
        }
    }
}
