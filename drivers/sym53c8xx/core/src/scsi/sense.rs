//! A target's account of why a command failed.

use core::fmt;

use super::commands::number;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sense {
    pub key: u8,
    /// The additional sense code and its qualifier.
    pub code: (u8, u8),
    /// Where a medium error lies, if the disk says.
    pub sector: Option<u64>,
    /// It concerns an earlier write, which the disk had cached.
    pub deferred: bool,
}

impl Sense {
    pub const RECOVERED_ERROR: u8 = 0x1;
    pub const NOT_READY: u8 = 0x2;
    pub const MEDIUM_ERROR: u8 = 0x3;
    pub const HARDWARE_ERROR: u8 = 0x4;
    pub const ILLEGAL_REQUEST: u8 = 0x5;
    pub const UNIT_ATTENTION: u8 = 0x6;
    pub const DATA_PROTECT: u8 = 0x7;
    pub const ABORTED_COMMAND: u8 = 0xb;

    /// Reads either format. What the target has not sent is zero.
    pub(super) fn parse(bytes: &[u8; 32]) -> Option<Self> {
        const VALID: u8 = 0x80;
        let (key, code, information) = match bytes[0] & !VALID {
            0x70 | 0x71 => {
                let information = (bytes[0] & VALID != 0).then_some(&bytes[3..7]);
                (bytes[2], (bytes[12], bytes[13]), information)
            }
            0x72 | 0x73 => {
                let information = (bytes[8..11] == [0, 10, VALID]).then_some(&bytes[12..20]);
                (bytes[1], (bytes[2], bytes[3]), information)
            }
            _ => return None,
        };
        let key = key & 0x0f;
        Some(Self {
            key,
            code,
            sector: (information.map(number)).filter(|_| key == Self::MEDIUM_ERROR),
            deferred: bytes[0] & 1 != 0,
        })
    }
}

impl fmt::Display for Sense {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.key {
            Self::NOT_READY => "that it is not ready",
            Self::MEDIUM_ERROR => "a medium error",
            Self::HARDWARE_ERROR => "a hardware error",
            Self::ILLEGAL_REQUEST => "an illegal request",
            Self::UNIT_ATTENTION => "one change after another",
            Self::ABORTED_COMMAND => "that it has aborted the command",
            _ => "an error",
        })?;
        if let Some(sector) = self.sector {
            write!(f, " at sector {sector}")?;
        }
        if self.deferred {
            f.write_str(" in an earlier write")?;
        }
        let (code, qualifier) = self.code;
        write!(f, " (sense {:x}/{code:02x}/{qualifier:02x})", self.key)
    }
}
