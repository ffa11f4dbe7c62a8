//! The block device: an NBD server over `disk:/`.
//!
//! Each connection has a queue of its own at qasd, and its data goes straight between the socket
//! and that queue's memory. Connections share only an export's reservation and its sector locks, and
//! hold neither while they wait for their client.

mod clients;
mod connection;
mod export;
mod handshake;
mod in_flight;
mod intake;
mod replies;
mod slots;
mod socket;
mod wire;

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use config::nbd::Address;
use platform::{Errno, Namespace, Pool, process};
use serde::{Deserialize, Serialize};
use units::{Bandwidth, Bytes};

use crate::Error;
use clients::{Client, Clients};
use export::Export;
use socket::Listener;

/// How often an export checks whether qasd has been restarted.
const RENEWAL_INTERVAL: Duration = Duration::from_millis(200);
/// At a stop, clients get so long to take their last replies.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

static RENEWAL: Pool = Pool::new("nbd renewal");

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ExportStatus {
    pub name: String,
    pub device: String,
    /// The path of a Unix socket, or an IP address and a port.
    pub address: String,
    pub size: Bytes,
    pub read_only: bool,
    pub connections: usize,
    /// What is reserved, in bytes a second.
    pub bandwidth: Option<Bandwidth>,
    /// Why the reservation did not come back after a restart of qasd.
    pub refusal: Option<String>,
}

/// All of a system's exports.
#[derive(Default)]
pub struct Server {
    /// With the addresses as they have turned out.
    exports: Vec<(config::nbd::Export, Arc<Export>)>,
    endpoints: Vec<Arc<Endpoint>>,
    clients: Arc<Clients>,
}

/// An address leads only to its own exports, so that a port never opens up what is on a socket.
struct Endpoint {
    address: Address,
    listener: Listener,
    exports: Vec<Arc<Export>>,
}

impl Server {
    /// Claims the disks and the addresses. Clients wait until [`serve`](Self::serve).
    pub fn open(namespace: &Namespace, wanted: &[config::nbd::Export]) -> Result<Self, Error> {
        let mut server = Self::default();
        for config in wanted {
            let export = open_export(namespace, config, wanted).map_err(|cause| Error::Export {
                name: config.name.clone(),
                device: config.device.clone(),
                cause,
            })?;
            server.exports.push((config.clone(), export));
        }
        for (index, config::nbd::Export { address, .. }) in wanted.iter().enumerate() {
            if wanted[..index]
                .iter()
                .all(|other| other.address != *address)
            {
                let bound = server.bind(address).inspect_err(|_| server.stop());
                bound.map_err(|cause| cannot_listen(address, cause))?;
            }
        }
        Ok(server)
    }

    fn bind(&mut self, address: &Address) -> io::Result<()> {
        let (listener, bound) = Listener::bind(address)?;
        if matches!(bound, Address::Tcp(tcp) if !tcp.ip().is_loopback()) {
            log::warn!("NBD has no passwords: whoever can reach {bound} has its exports");
        }
        let here = (self.exports.iter_mut()).filter(|(config, _)| config.address == *address);
        let here = here.map(|(config, export)| {
            config.address = bound.clone();
            Arc::clone(export)
        });
        self.endpoints.push(Arc::new(Endpoint {
            exports: here.collect(),
            address: bound,
            listener,
        }));
        Ok(())
    }

    pub fn serve(&self) -> Result<(), Error> {
        self.endpoints.iter().try_for_each(|endpoint| {
            let (own, clients) = (Arc::clone(endpoint), Arc::clone(&self.clients));
            spawn("nbd listener", move || accept(&own, &clients))
                .map_err(|cause| cannot_listen(&endpoint.address, cause))
        })
    }

    pub fn status(&self) -> Vec<ExportStatus> {
        let status = |(config, export): &(config::nbd::Export, Arc<Export>)| ExportStatus {
            name: config.name.clone(),
            device: config.device.clone(),
            address: config.address.to_string(),
            size: export.offer.size,
            read_only: config.read_only,
            connections: self.clients.of_export(&config.name),
            bandwidth: export
                .grant()
                .and_then(|answer| Some(answer.ok()?.bandwidth())),
            refusal: export
                .grant()
                .and_then(|answer| Some(answer.err()?.to_string())),
        };
        self.exports.iter().map(status).collect()
    }

    /// Removes the sockets, and answers what has been asked.
    pub fn stop(&self) {
        self.endpoints
            .iter()
            .for_each(|endpoint| endpoint.listener.withdraw());
        self.clients.stop(DRAIN_TIMEOUT);
    }
}

fn cannot_listen(address: &Address, cause: io::Error) -> Error {
    let address = address.to_string();
    Error::Listen { address, cause }
}

/// Opens one of `all` the exports, and keeps it open across qasd's restarts.
fn open_export(
    namespace: &Namespace,
    config: &config::nbd::Export,
    all: &[config::nbd::Export],
) -> Result<Arc<Export>, String> {
    let export = Export::open(namespace, config).map_err(|error| match error {
        qasd_api::Error::System(Errno::BUSY) => {
            "another program writes to it; add read_only = true, or stop that".into()
        }
        qasd_api::Error::System(Errno::NOT_FOUND) => "the disk has no such partition".into(),
        other => other.to_string(),
    })?;
    if let Some(other) = overlapping(namespace, config, all) {
        return Err(format!(
            "the partition table lets it overlap {other}, which is written too"
        ));
    }
    let export = Arc::new(export);
    let renewed = Arc::clone(&export);
    let renew = move || {
        while !process::stop_requested_within(RENEWAL_INTERVAL) {
            // Until qasd is back, there is nothing to do but to try again.
            _ = renewed.renew();
        }
    };
    RENEWAL.spawn(renew).map_err(|error| error.to_string())?;
    Ok(export)
}

/// qasd keeps processes apart, and the system file names. That leaves a damaged partition table.
fn overlapping<'c>(
    namespace: &Namespace,
    config: &config::nbd::Export,
    all: &'c [config::nbd::Export],
) -> Option<&'c str> {
    let disks = qasd_api::status(namespace).ok()?.disks;
    let written = |export: &config::nbd::Export| {
        disks.iter().find_map(|disk| {
            let part = disk
                .partitions
                .iter()
                .find(|part| part.name == export.device)?;
            (!export.read_only).then_some((&disk.name, part.start, part.start + part.size))
        })
    };
    let (disk, start, end) = written(config)?;
    let overlaps =
        |other| written(other).is_some_and(|it| it.0 == disk && it.1 < end && start < it.2);
    let other = all
        .iter()
        .find(|&other| other.name != config.name && overlaps(other))?;
    Some(&other.device)
}

fn accept(endpoint: &Arc<Endpoint>, clients: &Arc<Clients>) {
    loop {
        let started = endpoint.listener.accept().and_then(|socket| {
            let endpoint = Arc::clone(endpoint);
            clients.enter(socket).map_or(Ok(()), |client| {
                spawn("nbd intake", move || {
                    report(serve(&client, &endpoint.exports))
                })
            })
        });
        if started.is_err() {
            // Out of descriptors, threads or memory, for now.
            thread::sleep(Duration::from_millis(10));
        }
    }
}

fn serve(client: &Client, exports: &[Arc<Export>]) -> io::Result<()> {
    let offers: Vec<_> = exports.iter().map(|export| export.offer.clone()).collect();
    let open = |index: usize| {
        let export = &exports[index];
        let queue = || export.queue().map_err(|error| error.to_string());
        Ok((export, client.choose(&export.offer.name, queue)?))
    };
    match handshake::negotiate(&*client.socket, &offers, open)? {
        Some((export, queue)) => connection::serve(export, &client.socket, queue),
        None => Ok(()),
    }
}

/// A client that simply disconnects is not logged.
fn report(outcome: io::Result<()>) {
    use ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    if let Err(error) = outcome
        && !matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof)
    {
        log::warn!("an NBD client is disconnected: {error}");
    }
}

fn spawn(name: &str, run: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let thread = thread::Builder::new().name(name.into());
    process::without_exit(|| thread.spawn(run)).map(drop)
}
