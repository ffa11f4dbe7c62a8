//! An adapter, shared by the threads that wait for its commands and the one that takes interrupts.

use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use platform::{clock, lock};
use sym53c8xx_core::{Adapter, Command, Data, Disk, Fault, Model, Reply, Target, Transport};

use crate::Drive;
use crate::back_end::{Bus, Dma};

#[derive(Clone, Copy, Debug)]
pub struct Patience {
    /// How long a command may take before the bus is reset.
    pub command: Duration,
    /// How long targets are left alone after a reset.
    pub settle: Duration,
}

impl Default for Patience {
    /// Time for a disk's own error recovery, and the pause that SCSI-2 recommends.
    fn default() -> Self {
        Self {
            command: Duration::from_secs(30),
            settle: Duration::from_millis(250),
        }
    }
}

pub struct Controller {
    adapter: Mutex<Adapter<Bus>>,
    /// Some command may have ended.
    news: Condvar,
    pub(crate) dma: Dma,
    model: Model,
    patience: Patience,
}

impl Controller {
    pub(crate) fn new(bus: Bus, dma: Dma, model: Model, patience: Patience) -> Arc<Self> {
        Arc::new(Self {
            adapter: Mutex::new(Adapter::new(bus, model, patience.settle)),
            news: Condvar::new(),
            dma,
            model,
            patience,
        })
    }

    pub fn model(&self) -> Model {
        self.model
    }

    /// Asks every target in turn. One that is no disk is left out, and one that fails is listed.
    ///
    /// Scan once: a target can have only one [`Drive`], whose memory for DMA is never given back.
    pub fn scan(self: &Arc<Self>) -> Vec<(Target, std::io::Result<Drive>)> {
        let found = |target| Some((target, self.probe(target).transpose()?));
        self.model.targets().filter_map(found).collect()
    }

    fn probe(self: &Arc<Self>, target: Target) -> std::io::Result<Option<Drive>> {
        let disk = Disk::probe(self.port(target)).map_err(std::io::Error::other)?;
        (disk.map(|disk| Drive::new(Arc::clone(self), target, disk))).transpose()
    }

    pub(crate) fn port(self: &Arc<Self>, target: Target) -> Port {
        let controller = Arc::clone(self);
        Port { controller, target }
    }

    /// Takes an interrupt, and says whether it was this adapter's.
    pub(crate) fn interrupt(&self) -> bool {
        let ours = lock(&self.adapter).service();
        self.news.notify_all();
        ours
    }
}

/// The way to one target.
pub struct Port {
    controller: Arc<Controller>,
    target: Target,
}

impl Transport for Port {
    fn execute(&mut self, command: Command, data: &mut Data<'_>) -> Result<Reply, Fault> {
        let Self { controller, target } = self;
        let mut adapter = lock(&controller.adapter);
        adapter.submit(*target, command, data);
        let limit = clock::now() + controller.patience.command;
        loop {
            if let Some(outcome) = adapter.outcome(*target, data) {
                return outcome;
            }
            let left = limit - clock::now();
            if left.is_zero() {
                adapter.abandon(*target);
                controller.news.notify_all();
            } else {
                let woken = controller.news.wait_timeout(adapter, left);
                adapter = woken.unwrap_or_else(PoisonError::into_inner).0;
            }
        }
    }

    fn pause(&mut self, time: Duration) {
        std::thread::sleep(time);
    }
}
