//! The sizes of a film's frames, one a line.

use std::path::Path;

use units::Bytes;

use crate::Result;
use crate::source::Source;

const LARGEST_FRAME: Bytes = Bytes::gib(4);

/// Reads the sizes in playing order. At least one of them is above zero.
pub fn load_frames(path: &Path) -> Result<Vec<Bytes>> {
    let source = Source::read(path)?;
    let in_bits = |unit: &str| {
        unit.to_lowercase()
            .trim_end_matches('s')
            .ends_with("bit")
            .then_some(())
    };
    if let Some(((), line)) = source.unit(in_bits) {
        return Err(source.error_on(line, "it counts bits; give each frame's size in bytes"));
    }
    let is_multiple = |unit: &str| {
        let one: Bytes = format!("1 {unit}").parse().ok()?;
        (Bytes(2)..=Bytes::mib(1))
            .contains(&one)
            .then(|| unit.to_owned())
    };
    let unit = source.unit(is_multiple).map(|(unit, _)| unit);
    let frames = source.rows().skip_while(|row| row.is_heading()).map(|row| {
        let size = match &unit {
            Some(unit) if !row.text.ends_with(char::is_alphabetic) => {
                size(&format!("{} {unit}", row.text))
            }
            _ => size(row.text),
        };
        size.map_err(|fault| source.error_on(row.line, fault))
    });
    let frames = frames.collect::<Result<Vec<_>>>()?;
    match frames.iter().all(|frame| *frame == Bytes::ZERO) {
        true => Err(source.error("it has no frames; give each frame's size in bytes, one a line")),
        false => Ok(frames),
    }
}

fn size(text: &str) -> std::result::Result<Bytes, String> {
    let mut groups = text.split([',', '.', ' ', '\'', '’']);
    let digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    let first = groups
        .next()
        .filter(|first| first.len() <= 3 && !first.starts_with('0'));
    // No frame has a fraction of a byte, so 12,345 and 12.345 both have their thousands marked.
    let size =
        match first.is_some_and(digits) && groups.all(|group| group.len() == 3 && digits(group)) {
            true => text
                .replace(|letter: char| !letter.is_ascii_digit(), "")
                .parse(),
            false => text.parse::<Bytes>(),
        };
    match size.map_err(|error| format!("{error}; each line holds one frame's size in bytes"))? {
        size if size <= LARGEST_FRAME => Ok(size),
        size => Err(format!(
            "no frame has {size}; give sizes in bytes, up to {LARGEST_FRAME}"
        )),
    }
}
