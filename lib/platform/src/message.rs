//! Typed messages over a scheme's `call`.
//!
//! The encoding is positional. A protocol stays compatible by adding variants at the end of its
//! enums, and never by adding fields.

use serde::{Deserialize, Serialize};

use crate::{Errno, Result};

/// The most bytes in one request or reply.
pub const LIMIT: usize = 1 << 20;

pub fn encode(message: &impl Serialize) -> Result<Vec<u8>> {
    postcard::to_stdvec(message).map_err(|_| Errno::BAD_MESSAGE)
}

pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(|_| Errno::BAD_MESSAGE)
}
