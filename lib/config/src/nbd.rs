//! A system's `[[nbd]]` sections: disks that are offered as block devices.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use units::{Bandwidth, Bytes, Quality};

use crate::Result;
use crate::section::{Section, Value};
use crate::system::{Dropsfs, device};

/// Loopback, and the port that is registered for NBD.
const USUAL: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 10809);

#[derive(Clone, Debug, PartialEq)]
pub struct Export {
    /// No other export has it.
    pub name: String,
    /// One of the system's disks or its partitions, spelt like `disk:/0` or `disk:/0p1`.
    pub device: String,
    /// Exports may share one. The first of them is the default there.
    pub address: Address,
    pub read_only: bool,
    pub reservation: Option<Reservation>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Socket(PathBuf),
    Tcp(SocketAddr),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reservation {
    pub bandwidth: Bandwidth,
    pub quality: Quality,
    pub period: Option<Duration>,
    pub request_size: Option<Bytes>,
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Socket(path) => path.display().fmt(f),
            Self::Tcp(address) => address.fmt(f),
        }
    }
}

pub(crate) fn read(
    file: &Section<'_>,
    disks: usize,
    dropsfs: Option<&Dropsfs>,
) -> Result<Vec<Export>> {
    let mut exports: Vec<Export> = Vec::new();
    for section in file.sections("nbd")? {
        let export = Export::read(&section, disks, exports.last())?;
        let Export { name, device, .. } = &export;
        if exports.iter().any(|other| other.name == *name) {
            return Err(section.error(format!("has the name {name:?} again; give it its own")));
        }
        let volume = dropsfs.map(|dropsfs| ("dropsfs".to_owned(), &dropsfs.device));
        let mut writers = (exports.iter().filter(|other| !other.read_only))
            .map(|other| (format!("export {:?}", other.name), &other.device))
            .chain(volume);
        if let Some((writer, theirs)) = writers.find(|(_, theirs)| overlap(device, theirs))
            && !export.read_only
        {
            return Err(section.error(format!(
                "would write to {device} while {writer} writes to {theirs}; \
                 choose another disk or partition, or add read_only = true"
            )));
        }
        exports.push(export);
    }
    Ok(exports)
}

/// Whether two devices are the same, or one is a partition of the other.
fn overlap(one: &str, other: &str) -> bool {
    let holds = |whole, part: &str| part.split('p').next() == Some(whole);
    one == other || holds(one, other) || holds(other, one)
}

impl Export {
    fn read(section: &Section<'_>, disks: usize, previous: Option<&Self>) -> Result<Self> {
        section.only(&[
            "name",
            "device",
            "socket",
            "listen",
            "read_only",
            "bandwidth",
            "quality",
            "period",
            "request_size",
        ])?;
        let device = device(section.required("device", "\"disk:/0\"")?, disks)?;
        let name = section.optional("name", |value| match value.text()? {
            name if name.len() <= 250 && !name.contains(char::is_control) => Ok(name),
            _ => Err(value.error("use at most 250 bytes, and no control characters")),
        })?;
        let address = match (section.get("socket"), section.get("listen")) {
            (Some(socket), None) => Address::Socket(socket.path()?),
            (None, Some(listen)) => Address::Tcp(tcp_address(listen)?),
            (None, None) => previous.map_or(Address::Tcp(USUAL), |export| export.address.clone()),
            (Some(_), Some(listen)) => {
                return Err(listen.error("socket has set the address; keep one of the two"));
            }
        };
        Ok(Self {
            name: name.map_or_else(|| device.replace(":/", ""), str::to_owned),
            device,
            address,
            read_only: section.optional("read_only", Value::flag)?.unwrap_or(false),
            reservation: Reservation::read(section)?,
        })
    }
}

/// An address and a port, either of which may be left out.
fn tcp_address(value: Value<'_>) -> Result<SocketAddr> {
    let text = value.text()?.to_lowercase();
    let text = text.replacen("localhost", "127.0.0.1", 1);
    let host = || text.trim_matches(['[', ']']).parse().ok();
    let port = || text.strip_prefix(':').unwrap_or(&text).parse().ok();
    (text.parse().ok())
        .or_else(|| Some(SocketAddr::new(host()?, USUAL.port())))
        .or_else(|| Some(SocketAddr::new(USUAL.ip(), port()?)))
        .ok_or_else(|| {
            value.error(format!(
                "{text:?} is no address; write a port, or an IP address and a port like \"{USUAL}\""
            ))
        })
}

impl Reservation {
    fn read(section: &Section<'_>) -> Result<Option<Self>> {
        let Some(bandwidth) = section.get("bandwidth") else {
            let mut details = ["quality", "period", "request_size"].into_iter();
            return match details.find_map(|key| section.get(key)) {
                Some(value) => Err(value.error("it needs a bandwidth, such as \"4 MiB/s\"")),
                None => Ok(None),
            };
        };
        let rates = Bandwidth(1)..=Bandwidth::per_second(Bytes::gib(1024));
        let periods = Duration::from_millis(1)..=Duration::from_secs(3600);
        Ok(Some(Self {
            bandwidth: bandwidth.within(bandwidth.parse()?, rates, Bandwidth::to_string)?,
            quality: (section.optional("quality", Value::parse)?).unwrap_or_default(),
            period: section.optional("period", |value| value.duration(periods))?,
            request_size: section.optional("request_size", crate::workload::request_size)?,
        }))
    }
}
