use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use units::{Bandwidth, Bytes, Quality, parse_duration, parse_number, show_duration};

#[test]
fn sizes_are_read_however_they_are_typed() {
    for written in [
        "64KiB",
        " 64 kib ",
        "64K",
        "65536",
        "0,0625 MiB",
        "6.4e1KiB",
        "65536 bytes",
    ] {
        assert_eq!(written.parse(), Ok(Bytes::kib(64)), "{written}");
    }
    assert_eq!("200 MB".parse(), Ok(Bytes(200_000_000)));
}

#[test]
fn bandwidths_tell_bits_from_bytes() {
    for written in [
        "8 Mbit/s",
        "8mbit/s",
        "8 Mbps",
        "1 MB/s",
        "1MB / sec",
        "1000 kB/s",
        "1 MBps",
    ] {
        assert_eq!(written.parse(), Ok(Bandwidth(1_000_000)), "{written}");
    }
    assert_eq!("2 mib/s".parse(), Ok(Bandwidth(2 << 20)));
}

#[test]
fn text_with_two_meanings_is_refused_with_both() {
    let message = "8mb/s".parse::<Bandwidth>().unwrap_err().to_string();
    assert!(message.contains("8 Mbit/s or 8 MB/s"), "{message}");
    let message = parse_duration("1,500 ms").unwrap_err().to_string();
    assert!(message.contains("1500 or 1.500"), "{message}");
}

#[test]
fn a_percentage_is_the_same_quality_as_its_fraction() {
    for (percent, fraction) in [
        ("95%", 0.95),
        ("99,9 %", 0.999),
        ("100%", 1.0),
        ("0,950", 0.95),
    ] {
        assert_eq!(percent.parse(), Quality::new(fraction));
    }
    for absurd in ["1.5", "95", "0", "-0.5", "NaN", "101%", ""] {
        assert!(absurd.parse::<Quality>().is_err(), "{absurd}");
    }
}

#[test]
fn durations_need_a_unit_and_a_sane_value() {
    assert_eq!(
        parse_duration("30.251ms"),
        Ok(Duration::from_micros(30_251))
    );
    assert_eq!(parse_duration("2 H"), Ok(Duration::from_secs(7200)));
    for (absurd, cause) in [
        ("40", "unit"),
        ("-1s", "negative; write one such as 40ms"),
        ("NaN", "such as 40ms"),
        ("1e30s", "too large; write one such as 40ms"),
        ("1e999s", "finite"),
    ] {
        assert!(
            parse_duration(absurd)
                .unwrap_err()
                .to_string()
                .contains(cause),
            "{absurd}"
        );
    }
}

#[test]
fn quantities_are_shown_in_the_unit_that_suits_them() {
    assert_eq!(Bytes(0).to_string(), "0 B");
    assert_eq!(Bytes(1000).to_string(), "1000 B");
    assert_eq!(Bandwidth(3 << 19).to_string(), "1.5 MiB/s");
    assert_eq!(Quality::HARD.to_string(), "100%");
    assert_eq!(show_duration(Duration::from_micros(30_251)), "30.251 ms");
    assert_eq!(show_duration(Duration::ZERO), "0 s");
}

#[test]
fn files_give_quantities_as_text_or_numbers_and_json_gets_numbers() {
    let read: (Bytes, Bytes, Quality, Quality) =
        serde_json::from_str(r#"["4KiB", 512, "95%", 1]"#).unwrap();
    assert_eq!(serde_json::to_string(&read).unwrap(), "[4096,512,0.95,1.0]");
    assert!(serde_json::from_str::<Quality>("1.5").is_err());
    assert!(serde_json::from_str::<Bytes>("-1").is_err());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(2000) })]

    #[test]
    fn whatever_is_accepted_is_in_range(written in "[-+0-9.,eE]{0,7} ?[kKmMiİbBpsµ/%th]{0,6}") {
        prop_assert!(parse_number(&written).ok().is_none_or(|number| number.is_finite() && number >= 0.0));
        prop_assert!(written.parse::<Quality>().ok().is_none_or(|quality| quality <= Quality::HARD));
        prop_assert!(written.parse::<Bytes>().ok().is_none_or(|size| size.checked_add(size).is_some()));
        prop_assert!(written.parse::<Bandwidth>().ok().is_none_or(|rate| rate.0 <= 1 << 62));
        prop_assert!(parse_duration(&written).ok().is_none_or(|time| time.as_nanos() <= 1 << 62));
    }
}
