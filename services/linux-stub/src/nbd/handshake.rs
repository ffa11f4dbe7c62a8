//! The fixed newstyle negotiation, in which a client lists the exports and chooses one.

use std::io::{self, Read, Write};

use super::wire::{LARGEST_PAYLOAD, Offer};

const GREETING: &[u8; 8] = b"NBDMAGIC";
const OPTION_MAGIC: &[u8; 8] = b"IHAVEOPT";
const REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;

const FIXED_NEWSTYLE: u32 = 1 << 0;
const NO_ZEROES: u32 = 1 << 1;

/// Twice the longest name that the protocol allows. A longer option is read and turned down.
const LONGEST_OPTION: u64 = 8192;

mod option {
    pub const EXPORT_NAME: u32 = 1;
    pub const ABORT: u32 = 2;
    pub const LIST: u32 = 3;
    pub const INFO: u32 = 6;
    pub const GO: u32 = 7;
}

mod info {
    pub const EXPORT: u16 = 0;
    pub const NAME: u16 = 1;
    pub const BLOCK_SIZE: u16 = 3;
}

#[derive(Clone, Copy)]
#[repr(u32)]
enum Reply {
    Ack = 1,
    Server = 2,
    Info = 3,
    Unsupported = ERROR + 1,
    Invalid = ERROR + 3,
    Unknown = ERROR + 6,
    TooBig = ERROR + 9,
}

const ERROR: u32 = 1 << 31;

/// Talks to a client until it leaves or has chosen. The first offer is the default.
///
/// `open` gets the index of the choice, before the client is told that it can go ahead.
pub fn negotiate<T>(
    mut client: impl Read + Write,
    offers: &[Offer],
    mut open: impl FnMut(usize) -> Result<T, String>,
) -> io::Result<Option<T>> {
    let ours = FIXED_NEWSTYLE | NO_ZEROES;
    client.write_all(&[&GREETING[..], OPTION_MAGIC, &(ours as u16).to_be_bytes()].concat())?;
    let flags = u32::from_be_bytes(next(&mut client)?);
    if flags & !ours != 0 {
        return Err(io::Error::other("it does not speak NBD"));
    }
    loop {
        let (option, data) = read_option(&mut client)?;
        let mut reply = |kind: Reply, fields: &[&[u8]]| {
            let data = fields.concat();
            let header = [option, kind as u32, data.len() as u32].map(u32::to_be_bytes);
            client.write_all(&[&REPLY_MAGIC.to_be_bytes(), header.as_flattened(), &data].concat())
        };
        match (option, data.as_deref()) {
            // This older way has no error reply.
            (option::EXPORT_NAME, name) => {
                let index = find(offers, name.unwrap_or(b"\0")).map_err(io::Error::other)?;
                let opened = open(index).map_err(io::Error::other)?;
                let padding = vec![0; if flags & NO_ZEROES == 0 { 124 } else { 0 }];
                client.write_all(&[size_and_flags(&offers[index]), padding].concat())?;
                return Ok(Some(opened));
            }
            (option::ABORT, _) => return reply(Reply::Ack, &[]).map(|()| None),
            (option::LIST, Some([])) => {
                for name in offers.iter().map(|offer| offer.name.as_bytes()) {
                    reply(Reply::Server, &[&(name.len() as u32).to_be_bytes(), name])?;
                }
                reply(Reply::Ack, &[])?;
            }
            (option::LIST, _) => reply(Reply::Invalid, &[b"a listing takes no data"])?,
            (option::INFO | option::GO, Some(data)) => {
                let Some(name) = name_in(data) else {
                    reply(Reply::Invalid, &[b"the option's lengths do not add up"])?;
                    continue;
                };
                let chosen = find(offers, name).and_then(|index| {
                    let opened = (option == option::GO).then(|| open(index));
                    Ok((&offers[index], opened.transpose()?))
                });
                match chosen {
                    Err(why) => reply(Reply::Unknown, &[why.as_bytes()])?,
                    Ok((offer, opened)) => {
                        for (kind, data) in facts(offer) {
                            reply(Reply::Info, &[&kind.to_be_bytes(), &data])?;
                        }
                        reply(Reply::Ack, &[])?;
                        if opened.is_some() {
                            return Ok(opened);
                        }
                    }
                }
            }
            (option::INFO | option::GO, None) => reply(Reply::TooBig, &[b"the name is too long"])?,
            _ => reply(Reply::Unsupported, &[b"this server lacks the option"])?,
        }
    }
}

fn next<const N: usize>(client: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    client.read_exact(&mut bytes).map(|()| bytes)
}

/// An option's number, and its data unless that is too long.
fn read_option(client: &mut impl Read) -> io::Result<(u32, Option<Vec<u8>>)> {
    if next(client)? != *OPTION_MAGIC {
        return Err(io::Error::other("it sent something that is no option"));
    }
    let option = u32::from_be_bytes(next(client)?);
    let length = u32::from_be_bytes(next(client)?);
    if length > LARGEST_PAYLOAD {
        return Err(io::Error::other("it sent an option of more than 32 MiB"));
    }
    let mut data = vec![0; LONGEST_OPTION.min(length.into()) as usize];
    client.read_exact(&mut data)?;
    let excess = u64::from(length) - data.len() as u64;
    io::copy(&mut client.take(excess), &mut io::sink())?;
    Ok((option, (excess == 0).then_some(data)))
}

/// The name in an INFO or a GO. The list of questions behind it is only checked: all get answered.
fn name_in(data: &[u8]) -> Option<&[u8]> {
    let (length, rest) = data.split_first_chunk()?;
    let (name, rest) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
    let (count, questions) = rest.split_first_chunk()?;
    (questions.len() == 2 * usize::from(u16::from_be_bytes(*count))).then_some(name)
}

fn find(offers: &[Offer], name: &[u8]) -> Result<usize, String> {
    let is_meant = |offer: &Offer| name.is_empty() || offer.name.as_bytes() == name;
    offers.iter().position(is_meant).ok_or_else(|| {
        let names: Vec<_> = offers.iter().take(12).map(|offer| &*offer.name).collect();
        format!("no export has that name; try {}", names.join(", "))
    })
}

fn facts(offer: &Offer) -> [(u16, Vec<u8>); 3] {
    let (least, best) = (1, offer.sector.0.max(4096) as u32);
    let block_sizes = [least, best, LARGEST_PAYLOAD].map(u32::to_be_bytes);
    [
        (info::EXPORT, size_and_flags(offer)),
        (info::NAME, offer.name.clone().into_bytes()),
        (info::BLOCK_SIZE, block_sizes.concat()),
    ]
}

fn size_and_flags(offer: &Offer) -> Vec<u8> {
    const HAS_FLAGS: u16 = 1 << 0;
    const READ_ONLY: u16 = 1 << 1;
    const FLUSH: u16 = 1 << 2;
    const FORCE_UNIT_ACCESS: u16 = 1 << 3;
    const WRITE_ZEROES: u16 = 1 << 6;
    const SEVERAL_CONNECTIONS: u16 = 1 << 8;
    let access = match offer.read_only {
        true => READ_ONLY,
        false => FORCE_UNIT_ACCESS | WRITE_ZEROES,
    };
    let flags = HAS_FLAGS | FLUSH | SEVERAL_CONNECTIONS | access;
    [&offer.size.0.to_be_bytes()[..], &flags.to_be_bytes()].concat()
}
