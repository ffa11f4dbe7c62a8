//! Any text is a quantity or gives an error, and a quantity that parses can be shown.

#![no_main]

use units::{Bandwidth, Bytes, Quality};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let shown = [
        text.parse().map(|size: Bytes| size.to_string()),
        text.parse().map(|rate: Bandwidth| rate.to_string()),
        text.parse().map(|quality: Quality| quality.to_string()),
        units::parse_duration(text).map(units::show_duration),
        units::parse_number(text).map(|number| number.to_string()),
    ];
    for value in shown.into_iter().flatten() {
        assert!(!value.contains("NaN") && !value.contains("inf"), "{value}");
    }
});
