//! Requests and replies of the transmission phase. All numbers are big-endian.

use units::Bytes;

const REQUEST_MAGIC: u32 = 0x2560_9513;
const REPLY_MAGIC: u32 = 0x6744_6698;

pub const REQUEST_SIZE: usize = 28;
pub const REPLY_SIZE: usize = 16;
/// The longest read or write. Clients that do not ask may count on this much.
pub const LARGEST_PAYLOAD: u32 = 32 << 20;

const FORCE_UNIT_ACCESS: u16 = 1 << 0;
const NO_HOLE: u16 = 1 << 1;

/// What a client can know of an export.
#[derive(Clone, Debug)]
pub struct Offer {
    pub name: String,
    pub size: Bytes,
    pub sector: Bytes,
    pub read_only: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Read,
    Write,
    Disconnect,
    Flush,
    WriteZeroes,
    Unknown,
}

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub command: Command,
    pub cookie: u64,
    pub offset: Bytes,
    pub length: u32,
    flags: u16,
}

/// The error numbers that a reply can hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    NotPermitted = 1,
    Io = 5,
    Invalid = 22,
    NoSpace = 28,
}

impl Request {
    /// Fails if there is no telling where the next request begins.
    pub fn parse(bytes: &[u8; REQUEST_SIZE]) -> Result<Self, &'static str> {
        let field = |at: usize, size: usize| {
            let digits = bytes[at..at + size].iter();
            digits.fold(0, |number, &byte| number << 8 | u64::from(byte))
        };
        if field(0, 4) != u64::from(REQUEST_MAGIC) {
            return Err("it sent something that is no request");
        }
        let request = Self {
            flags: field(4, 2) as u16,
            command: match field(6, 2) {
                0 => Command::Read,
                1 => Command::Write,
                2 => Command::Disconnect,
                3 => Command::Flush,
                6 => Command::WriteZeroes,
                _ => Command::Unknown,
            },
            cookie: field(8, 8),
            offset: Bytes(field(16, 8)),
            length: field(24, 4) as u32,
        };
        match request.payload() {
            ..=LARGEST_PAYLOAD => Ok(request),
            _ => Err("it sent a write of more than 32 MiB"),
        }
    }

    /// How many bytes follow it, even if it is refused.
    pub fn payload(&self) -> u32 {
        match self.command {
            Command::Write => self.length,
            _ => 0,
        }
    }

    /// Whether what it writes has to be durable before the reply.
    pub fn is_forced(&self) -> bool {
        self.flags & FORCE_UNIT_ACCESS != 0
    }

    /// A request that passes lies inside the export, and writes only if that is allowed.
    pub fn check(&self, offer: &Offer) -> Result<(), Fault> {
        let end = self.offset.checked_add(Bytes(self.length.into()));
        let fits = end.is_some_and(|end| end <= offer.size);
        let known_flags = match self.command {
            Command::WriteZeroes => FORCE_UNIT_ACCESS | NO_HOLE,
            _ => FORCE_UNIT_ACCESS,
        };
        match self.command {
            _ if self.flags & !known_flags != 0 => Err(Fault::Invalid),
            Command::Write | Command::WriteZeroes if offer.read_only => Err(Fault::NotPermitted),
            Command::Write | Command::WriteZeroes if !fits => Err(Fault::NoSpace),
            Command::Read if !fits || self.length > LARGEST_PAYLOAD => Err(Fault::Invalid),
            Command::Unknown => Err(Fault::Invalid),
            _ => Ok(()),
        }
    }

    pub fn reply(&self, fault: Option<Fault>) -> [u8; REPLY_SIZE] {
        let code = fault.map_or(0, |fault| fault as u128);
        (u128::from(REPLY_MAGIC) << 96 | code << 64 | u128::from(self.cookie)).to_be_bytes()
    }
}
