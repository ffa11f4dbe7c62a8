//! What pcid says of the device.
//!
//! Its client crate is not published, so its messages are spelled out here. They are in bincode's
//! form: little-endian numbers, with four bytes for an enum's variant and one for an option's.

use std::io::{self, Read};

use libredox::call;

const REQUEST_CONFIG: u32 = 1;
const CONFIG: u64 = 1;
/// The first BAR has the registers as I/O ports, and the second has them as memory.
pub const REGISTER_BAR: u64 = 1;

pub struct Function {
    pub channel: usize,
    pub name: String,
    /// The physical address of the registers.
    pub registers: u64,
    pub interrupt: u8,
    /// The vendor's ID, and above it the device's.
    pub ids: u32,
}

impl Function {
    pub fn from_environment() -> io::Result<Self> {
        let variable = std::env::var("PCID_CLIENT_CHANNEL").ok();
        let channel = variable.and_then(|number| number.parse().ok());
        let channel = channel.ok_or(io::Error::other(
            "only pcid can start this driver; it needs a match in /usr/lib/pcid.d",
        ))?;
        call::write(channel, &REQUEST_CONFIG.to_le_bytes())?;
        let mut reply = [0; 1024];
        let size = call::read(channel, &mut reply)?;
        Self::parse(channel, &reply[..size]).ok_or(io::Error::other(
            "pcid's account of the device is in an unknown form, or lacks registers or an interrupt",
        ))
    }

    fn parse(channel: usize, mut reply: &[u8]) -> Option<Self> {
        let whole = reply.len() as u64;
        let mut take = |size: usize| {
            let mut bytes = [0; 8];
            reply.read_exact(&mut bytes[..size]).ok()?;
            Some(u64::from_le_bytes(bytes))
        };
        (take(8)? == whole - 8 && take(4)? == CONFIG).then_some(())?;
        let (segment, bus, device, function) = (take(2)?, take(1)?, take(1)?, take(1)?);

        let mut registers = None;
        for bar in 0..6 {
            let memory = match take(4)? {
                0 => None,
                1 => Some((take(4)?, take(4)?)),
                2 => Some((take(8)?, take(8)?)),
                3 => take(2).map(|_port| None)?,
                _ => return None,
            };
            if bar == REGISTER_BAR {
                registers = memory.map(|(address, _size)| address);
            }
        }
        if take(1)? == 1 {
            let _rom = (take(4)?, take(4)?, take(1)?);
        }
        // There is a line, and no device tree names it.
        let (1, interrupt, 0) = (take(1)?, take(1)?, take(1)?) else {
            return None;
        };
        Some(Self {
            channel,
            name: format!("pci-{segment:04x}-{bus:02x}-{device:02x}.{function}"),
            registers: registers?,
            interrupt: interrupt as u8,
            ids: take(4)? as u32,
        })
    }
}
