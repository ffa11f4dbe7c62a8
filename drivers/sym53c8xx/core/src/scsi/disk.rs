//! A disk: its size, its sectors and its write cache.

use core::fmt;

use super::commands::{self, CACHING_PAGE, number};
use super::retry::Link;
use super::{Error, Sense};
use crate::{Data, Direction, Fault, Segment, Transport};

/// In the first byte of an inquiry's reply: a disk, and it is there.
const CONNECTED_DISK: u8 = 0x00;

const MODE_HEADER: usize = 4;
/// In the third byte of the header.
const WRITE_PROTECTED: u8 = 0x80;
/// In the third byte of the caching page.
const WRITE_CACHE: u8 = 0x04;
const PAGE_CODE: u8 = 0x3f;

/// What does not change while a disk is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    /// The vendor's name and the product's.
    name: [u8; 24],
    pub sectors: u64,
    /// In bytes.
    pub sector_size: u32,
    pub write_protected: bool,
}

impl Identity {
    /// In bytes.
    pub fn size(&self) -> u64 {
        self.sectors * u64::from(self.sector_size)
    }
}

/// The disk's name.
impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (vendor, product) = self.name.split_at(8);
        let [vendor, product] = [vendor, product].map(|text| text.trim_ascii().escape_ascii());
        write!(f, "{vendor} {product}")
    }
}

pub struct Disk<T> {
    link: Link<T>,
    identity: Identity,
    write_cache: Option<bool>,
    /// What the write cache was last set to. A reset makes a disk forget it.
    chosen_cache: Option<bool>,
}

impl<T: Transport> Disk<T> {
    /// Finds the disk at a target, if there is one, and waits until it is ready.
    pub fn probe(transport: T) -> Result<Option<Self>, Error> {
        let mut link = Link::new(transport);
        let mut inquiry = [b' '; 36];
        match link.run(commands::inquiry(36), Data::In(&mut inquiry)) {
            Ok(_) if inquiry[0] == CONNECTED_DISK => {}
            Ok(_) | Err(Error::Transport(Fault::NoTarget)) => return Ok(None),
            Err(error) => return Err(error),
        }
        link.run(commands::test_unit_ready(), Data::None)?;
        let (sectors, sector_size) = capacity(&mut link)?;
        let mode = Mode::read(&mut link)?;
        Ok(Some(Self {
            link,
            identity: Identity {
                name: core::array::from_fn(|at| inquiry[8 + at]),
                sectors,
                sector_size,
                write_protected: mode.write_protected(),
            },
            write_cache: mode.write_cache(),
            chosen_cache: None,
        }))
    }

    pub fn identity(&self) -> Identity {
        self.identity
    }

    /// Whether the write cache is on, if the disk says.
    pub fn write_cache(&self) -> Option<bool> {
        self.write_cache
    }

    /// Switches the write cache, now and after every reset. The disk's stored setting stays.
    pub fn set_write_cache(&mut self, on: bool) -> Result<(), Error> {
        self.link.unsettled = false;
        let mut mode = Mode::read(&mut self.link)?;
        if mode.write_cache() == Some(!on) {
            let list = mode.with_write_cache_flipped().ok_or(Error::FixedCache)?;
            let command = commands::mode_select(list.len() as u8);
            unless_unknown(self.link.run(command, Data::Out(list)))?;
            mode = Mode::read(&mut self.link)?;
        }
        self.write_cache = mode.write_cache();
        if self.write_cache != Some(on) {
            return Err(Error::FixedCache);
        }
        self.chosen_cache = Some(on);
        Ok(())
    }

    /// Moves whole sectors, from sector `first` on, with one command.
    pub fn transfer(
        &mut self,
        direction: Direction,
        first: u64,
        data: &[Segment],
    ) -> Result<(), Error> {
        let (asked, sector) = (Segment::total(data), u64::from(self.identity.sector_size));
        let count = u32::try_from(asked / sector).map_err(|_| Error::OutOfRange)?;
        let room = self.identity.sectors.checked_sub(first);
        if !asked.is_multiple_of(sector) || room.is_none_or(|room| room < count.into()) {
            return Err(Error::OutOfRange);
        }
        let command = commands::transfer(direction, first, count);
        let outcome = self.link.run(command, Data::Direct(direction, data));
        self.settle()?;
        match outcome? {
            moved if u64::from(moved) == asked => Ok(()),
            moved => Err(Error::Short { asked, moved }),
        }
    }

    /// Makes every finished write durable.
    pub fn flush(&mut self) -> Result<(), Error> {
        let outcome = self.link.run(commands::synchronize_cache(), Data::None);
        self.settle()?;
        match self.write_cache {
            Some(true) => outcome.map(drop),
            // A disk without a cache need not know the command.
            _ => unless_unknown(outcome),
        }
    }

    /// Sets the write cache again if the disk may have forgotten. A failure shows in `write_cache`,
    /// and is the caller's concern only if it brings news of lost data.
    fn settle(&mut self) -> Result<(), Error> {
        let Some(on) = self.chosen_cache.filter(|_| self.link.unsettled) else {
            return Ok(());
        };
        self.write_cache = None;
        match self.set_write_cache(on) {
            Err(Error::Check(sense)) if sense.deferred => Err(Error::Check(sense)),
            _ => Ok(()),
        }
    }
}

/// The number of sectors, and their size.
fn capacity(link: &mut Link<impl Transport>) -> Result<(u64, u32), Error> {
    let mut reply = [0; 32];
    link.run(commands::read_capacity_10(), Data::In(&mut reply[..8]))?;
    let (mut last, mut size) = (number(&reply[..4]), number(&reply[4..8]) as u32);
    if last == u32::MAX.into() {
        link.run(commands::read_capacity_16(32), Data::In(&mut reply))?;
        (last, size) = (number(&reply[..8]), number(&reply[8..12]) as u32);
    }
    if !matches!(size, 512 | 1024 | 2048 | 4096) {
        return Err(Error::SectorSize(size));
    }
    match last < u64::MAX / u64::from(size) {
        true => Ok((last + 1, size)),
        false => Err(Error::Capacity),
    }
}

/// Lets a command pass that the disk does not know.
fn unless_unknown(outcome: Result<u32, Error>) -> Result<(), Error> {
    match outcome {
        Err(Error::Check(sense)) if sense.key == Sense::ILLEGAL_REQUEST => Ok(()),
        other => other.map(drop),
    }
}

/// The reply to MODE SENSE: a header, block descriptors if the disk insists, and the caching page.
struct Mode([u8; 128]);

impl Mode {
    fn read(link: &mut Link<impl Transport>) -> Result<Self, Error> {
        let mut bytes = [0; 128];
        let command = commands::mode_sense(CACHING_PAGE, bytes.len() as u8);
        unless_unknown(link.run(command, Data::In(&mut bytes)))?;
        Ok(Self(bytes))
    }

    fn write_protected(&self) -> bool {
        self.0[2] & WRITE_PROTECTED != 0
    }

    fn page_start(&self) -> usize {
        MODE_HEADER + usize::from(self.0[3])
    }

    fn write_cache(&self) -> Option<bool> {
        match *self.0.get(self.page_start()..)? {
            [code, 1..=u8::MAX, flags, ..] if code & PAGE_CODE == CACHING_PAGE => {
                Some(flags & WRITE_CACHE != 0)
            }
            _ => None,
        }
    }

    /// The list for MODE SELECT: an empty header, and the page with nothing else changed.
    fn with_write_cache_flipped(&mut self) -> Option<&[u8]> {
        let start = self.page_start();
        let end = start + 2 + usize::from(*self.0.get(start + 1)?);
        let list = self.0.get_mut(start - MODE_HEADER..end)?;
        list[..MODE_HEADER].fill(0);
        list[MODE_HEADER] &= PAGE_CODE;
        list[MODE_HEADER + 2] ^= WRITE_CACHE;
        Some(list)
    }
}
