//! A disk in service: setting it up, finding its parts, and telling how it is doing.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use config::system;
use platform::{Errno, Quota, process};
use qasd_api::{DiskStatus, Partition, SCHEME, StreamStatus};
use units::Bytes;

use crate::admission::Admission;
use crate::device::{self, Device};
use crate::dispatcher::Dispatcher;
use crate::engine::{Engine, INTERNAL_QUEUES, MAX_QUEUES};

use crate::region::Region;
use crate::retained::Retained;
use crate::single_flight::SingleFlight;
use crate::statistics::Faults;
use crate::timing::{self, Timing};
use crate::writers::Writers;
use crate::{Error, Ids, blocking, lock, partition, probe};

/// At a stop, writers that were told to stop at the same moment get so long to finish.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Disk {
    pub name: String,
    pub whole: Region,
    /// The largest request outside a stream.
    pub piece_size: Bytes,
    pub dispatcher: Arc<Dispatcher>,
    pub admission: Admission,
    pub writers: Writers,
    pub retained: Retained,
    pub ids: Ids,
    pub client_queues: Quota,
    pub internal_queues: Quota,
    /// Held from reading a sector to writing it back with some bytes changed.
    pub patching: Mutex<()>,
    device: Arc<dyn Device>,
    path: PathBuf,
    settings: das::Settings,
    timing: String,
    modelled: bool,
    warnings: Vec<String>,
    /// With the count of whole-disk writers as of which they are right.
    partitions: Mutex<(Option<u64>, Vec<Region>)>,
    scans: SingleFlight<Result<Vec<Region>, Errno>>,
    logged: Mutex<Faults>,
}

impl Disk {
    pub fn start(number: usize, config: &system::Disk, ids: &Ids) -> Result<Arc<Self>, Error> {
        let settings = timing::settings(config)?;
        Self::set_up(number, config, settings, ids).map_err(|cause| Error::Disk {
            path: config.path.clone(),
            cause: cause.to_string(),
        })
    }

    fn set_up(
        number: usize,
        config: &system::Disk,
        settings: das::Settings,
        ids: &Ids,
    ) -> Result<Arc<Self>, Box<dyn std::error::Error>> {
        let device = device::open(config)?;
        if device.size() == Bytes::ZERO {
            return Err("it is empty".into());
        }
        let timing = Timing::of(config, device.size(), || probe::profile(number, &*device))?;
        let engine = Engine::new(settings, &timing.disk, timing.estimator, config.user_share);
        let dispatcher = Dispatcher::start(engine, Arc::clone(&device), timing.drive)?;
        let disk = Arc::new(Self {
            name: format!("{SCHEME}:/{number}"),
            whole: Region {
                start: Bytes::ZERO,
                size: device.size(),
                sector: device.sector(),
            },
            piece_size: timing.disk.best_effort_limit(),
            admission: Admission::new(timing.disk, Arc::clone(&dispatcher), config.user_share),
            dispatcher,
            writers: Writers::new(number),
            retained: Retained::default(),
            ids: ids.clone(),
            client_queues: Quota::new(MAX_QUEUES as u64, &[]),
            internal_queues: Quota::new(INTERNAL_QUEUES as u64, &[]),
            patching: Mutex::default(),
            warnings: warnings(config, &*device),
            device,
            path: config.path.clone(),
            settings,
            timing: timing.source,
            modelled: config.model.is_some(),
            partitions: Mutex::default(),
            scans: SingleFlight::at_most_every(Duration::ZERO),
            logged: Mutex::default(),
        });
        if process::is_restart() {
            disk.admission.expect_returners();
        }
        if config.deadline_share > 0.0 {
            disk.admission.keep_share(config.deadline_share)?;
        }
        if let Err(errno) = disk.partitions() {
            log::warn!("{}: cannot read a partition table: {errno}", disk.name);
        }
        if config.model.is_none() && config.profile.is_none() {
            log::info!("{}: service times are from {}", disk.name, disk.timing);
        }
        for warning in &disk.warnings {
            log::warn!("{}: {warning}", disk.name);
        }
        Ok(disk)
    }

    /// The table is read again if it may have been written to.
    pub fn partitions(&self) -> Result<Vec<Region>, Errno> {
        let version = self.writers.version_of_first_sector();
        if let (known, partitions) = &*lock(&self.partitions)
            && version.is_some()
            && version == *known
        {
            return Ok(partitions.clone());
        }
        self.scans.answer(|| self.scan())
    }

    fn scan(&self) -> Result<Vec<Region>, Errno> {
        let (version, sector) = (self.writers.version_of_first_sector(), self.whole.sector);
        let partitions = partition::scan(self.whole, |first, count| {
            let mut bytes = vec![0; (sector * count).as_usize()];
            blocking::read(self, sector * first, &mut bytes).map(|()| bytes)
        })?;
        *lock(&self.partitions) = (version, partitions.clone());
        Ok(partitions)
    }

    pub fn flush(&self) -> Result<(), Errno> {
        match self.flush_beside_model()? {
            true => Ok(()),
            false => blocking::flush(self),
        }
    }

    /// A model has no write cache, so flushing the image behind it takes none of the disk's time.
    /// False if there is no model, and the flush has to be scheduled.
    pub fn flush_beside_model(&self) -> Result<bool, Errno> {
        if self.modelled {
            self.device.flush()?;
        }
        Ok(self.modelled)
    }

    pub fn status(&self) -> (DiskStatus, Vec<StreamStatus>) {
        let (counted, now, mut streams) = self.dispatcher.look(|engine, now| {
            let streams = engine.streams().map(|stream| StreamStatus {
                name: stream.name.clone(),
                disk: self.name.clone(),
                running: stream.running,
                grant: stream.flow.grant,
                account: stream.flow.account,
            });
            (engine.statistics.status(), now, streams.collect::<Vec<_>>())
        });
        streams.sort_by_key(|stream| stream.grant.id);

        let partition = |(number, region): (usize, &Region)| Partition {
            name: format!("{}p{number}", self.name),
            start: region.start,
            size: region.size,
        };
        let warnings = self.warnings.iter().chain(&counted.warnings);
        let disk = DiskStatus {
            name: self.name.clone(),
            device: self.path.display().to_string(),
            size: self.whole.size,
            sector: self.whole.sector,
            partitions: lock(&self.partitions)
                .1
                .iter()
                .enumerate()
                .map(partition)
                .collect(),
            timing: self.timing.clone(),
            scheduler: self.settings.kind.to_string(),
            policy: self.settings.policy().to_string(),
            write_cache: self.device.write_cache(),
            reserved: self.admission.reserved(),
            now,
            warnings: warnings.cloned().collect(),
            ..counted
        };
        (disk, streams)
    }

    /// Logs on behalf of the dispatcher, which must not.
    pub fn log_faults(&self) {
        let faults = self.dispatcher.look(|engine, _| engine.statistics.faults());
        let before = std::mem::replace(&mut *lock(&self.logged), faults);
        for message in faults.since(&before) {
            log::warn!("{}: {message}", self.name);
        }
    }

    pub fn stop(&self) -> Result<(), Error> {
        self.writers.wait_for_none(self.whole, CLOSE_TIMEOUT);
        self.dispatcher.stop();
        self.log_faults();
        self.device.flush().map_err(|errno| Error::Disk {
            path: self.path.clone(),
            cause: format!("the last flush failed: {errno}"),
        })
    }
}

/// What makes the disk's service times less than sure.
fn warnings(config: &system::Disk, device: &dyn Device) -> Vec<String> {
    let real = config.model.is_none();
    let mut warnings = Vec::new();
    if real && device.is_image() {
        warnings
            .push("it is a file, so other users of the host's disk can break any promise".into());
    }
    if real && device.is_cached() {
        warnings
            .push("the page cache cannot be bypassed, so service times are not a disk's".into());
    }
    if real && device.write_cache() == Some(true) {
        warnings
            .push("the write cache is on, so a flush can take longer than any worst case".into());
    }
    if let Some(profile) = config
        .profile
        .as_ref()
        .filter(|it| it.capacity != device.size())
    {
        warnings.push(format!(
            "its profile is of a disk of {}, and this one has {}; run `drops calibrate` on it",
            profile.capacity,
            device.size()
        ));
    }
    warnings
}
