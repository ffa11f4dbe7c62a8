//! Names on a volume are bytes, and paths in a scheme are text.
//!
//! A byte that is not part of UTF-8 is spelt as a private-use character, U+10FE00 plus the byte, so
//! that every file can be listed and opened.

const BASE: u32 = 0x10_FE00;

fn byte_behind(letter: char) -> Option<u8> {
    let byte = u8::try_from(u32::from(letter).checked_sub(BASE)?).ok()?;
    (!byte.is_ascii()).then_some(byte)
}

fn spell(bytes: &[u8]) -> impl Iterator<Item = char> {
    (bytes.iter()).filter_map(|&byte| char::from_u32(BASE + u32::from(byte)))
}

/// The text that stands for a name or a path.
pub fn to_text(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for letter in chunk.valid().chars() {
            match byte_behind(letter) {
                Some(_) => text.extend(spell(letter.encode_utf8(&mut [0; 4]).as_bytes())),
                None => text.push(letter),
            }
        }
        text.extend(spell(chunk.invalid()));
    }
    text
}

/// The inverse of [`to_text`].
pub fn to_bytes(text: &str) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(text.len());
    for letter in text.chars() {
        match byte_behind(letter) {
            Some(byte) => bytes.push(byte),
            None => bytes.extend(letter.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_comes_back_and_plain_text_is_unchanged() {
        let lookalike = "\u{10FEE9}".as_bytes();
        for name in [&b"caf\xe9"[..], b"\xff\xfe", b"\xf0\x9f", lookalike] {
            assert_eq!(to_bytes(&to_text(name)), name);
        }
        assert_eq!(to_text("café/🎬".as_bytes()), "café/🎬");
    }
}
