//! What all quantities share as text: a number, then a unit.

/// Text that is not the quantity it should be.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not a {expected}: {cause}")]
pub struct ParseError {
    text: String,
    expected: &'static str,
    cause: String,
}

/// Runs `parser` on `text`, and turns the cause that it gives into a whole message.
pub(crate) fn parse<T>(
    text: &str,
    expected: &'static str,
    parser: impl FnOnce(&str) -> Result<T, String>,
) -> Result<T, ParseError> {
    parser(text.trim()).map_err(|cause| ParseError {
        text: text.chars().take(60).collect(),
        expected,
        cause,
    })
}

/// Parses a finite number that is not negative, with a decimal point or comma, or an exponent.
pub fn parse_number(text: &str) -> Result<f64, ParseError> {
    parse(text, "number", |text| number(text, "8 or 1.5"))
}

fn number(text: &str, example: &str) -> Result<f64, String> {
    if let Some((whole, fraction)) = text.split_once(',')
        && fraction.len() == 3
        && (1..=3).contains(&whole.len())
        && !whole.starts_with('0')
        && whole
            .bytes()
            .chain(fraction.bytes())
            .all(|byte| byte.is_ascii_digit())
    {
        return Err(format!(
            "the comma may mark thousands or decimals; write {whole}{fraction} or {whole}.{fraction}"
        ));
    }
    match text.replacen(',', ".", 1).parse::<f64>() {
        Ok(value) if value < 0.0 => Err(format!("it is negative; write one such as {example}")),
        Ok(value) if value.is_finite() => Ok(value.abs()),
        Ok(_) => Err(format!("it is not finite; write one such as {example}")),
        Err(_) => Err(format!("it needs a number, such as {example}")),
    }
}

/// Splits `1.5e3 MiB / s` into its number and its unit, without spaces. `example` is for advice.
pub(crate) fn number_and_unit(text: &str, example: &str) -> Result<(f64, String), String> {
    let in_number = |(at, letter): &(usize, char)| match letter {
        '0'..='9' | '.' | ',' | '+' | '-' => true,
        'e' | 'E' => {
            text[at + 1..].starts_with(|next: char| next.is_ascii_digit() || "+-".contains(next))
        }
        _ => false,
    };
    let end = text.char_indices().find(|letter| !in_number(letter));
    let (digits, unit) = text.split_at(end.map_or(text.len(), |(at, _)| at));
    Ok((number(digits, example)?, unit.split_whitespace().collect()))
}

/// The factor of a lower-case prefix such as `k` or `mi`.
pub(crate) fn prefix_factor(prefix: &str) -> Option<f64> {
    let (letter, base) = match prefix.strip_suffix('i') {
        Some(letter) => (letter, 1024f64),
        None if prefix.is_empty() => return Some(1.0),
        None => (prefix, 1000f64),
    };
    let power = ["k", "m", "g", "t", "p"]
        .iter()
        .position(|known| *known == letter)?;
    Some(base.powi(power as i32 + 1))
}

/// Rounds to a count, leaving room for sums of counts not to overflow.
pub(crate) fn count(value: f64, example: &str) -> Result<u64, String> {
    if value < (1u64 << 62) as f64 {
        Ok(value.round() as u64)
    } else {
        Err(format!("it is too large; write one such as {example}"))
    }
}

/// `value` with at most `decimals` decimals, and no zeros at the end.
pub(crate) fn trimmed(value: f64, decimals: usize) -> String {
    let text = format!("{value:.decimals$}");
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// `text` with every character spelt out that could steer a terminal, or reorder the rest of a line.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for letter in text.chars() {
        let reorders = matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        match letter.is_control() || reorders {
            true => shown.extend(letter.escape_default()),
            false => shown.push(letter),
        }
    }
    shown
}

/// Serialises a quantity as its bare number. Files may give it as text with a unit.
macro_rules! serde_as_number {
    ($quantity:ty, $number:ty, $checked:expr, $example:literal) => {
        impl serde::Serialize for $quantity {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                self.0.serialize(serializer)
            }
        }

        impl<'de> serde::Deserialize<'de> for $quantity {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                use serde::de::Error;

                struct Written;
                impl serde::de::Visitor<'_> for Written {
                    type Value = $quantity;

                    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                        f.write_str($example)
                    }
                    fn visit_str<E: Error>(self, text: &str) -> Result<$quantity, E> {
                        text.parse().map_err(E::custom)
                    }
                    fn visit_u64<E: Error>(self, number: u64) -> Result<$quantity, E> {
                        $checked(number as $number).map_err(E::custom)
                    }
                    fn visit_i64<E: Error>(self, number: i64) -> Result<$quantity, E> {
                        match u64::try_from(number) {
                            Ok(number) => self.visit_u64(number),
                            Err(_) => self.visit_str(&number.to_string()),
                        }
                    }
                    fn visit_f64<E: Error>(self, number: f64) -> Result<$quantity, E> {
                        self.visit_str(&number.to_string())
                    }
                }

                if deserializer.is_human_readable() {
                    deserializer.deserialize_any(Written)
                } else {
                    $checked(<$number>::deserialize(deserializer)?).map_err(D::Error::custom)
                }
            }
        }
    };
}
pub(crate) use serde_as_number;
