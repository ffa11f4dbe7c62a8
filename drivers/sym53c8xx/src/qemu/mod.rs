//! The Linux back end: QEMU's model of the chip, in a machine that runs no software.
//!
//! Registers are reached through QEMU's qtest protocol, and the machine's memory is shared with
//! this process. QEMU ends with the last of the controller and its drives, or with this process.

mod memory;
mod process;
mod qtest;

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use sym53c8xx_core::{Address, CONTROL_SIZE, Model, Register};

use crate::dma::Block;
use crate::{Controller, Patience};
pub(crate) use memory::Dma;
use process::Qemu;
use qtest::Qtest;

/// The adapter's place on the PCI bus, and where we put its registers.
const SLOT: u32 = 4;
const REGISTERS: u32 = 0xe000_0000;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{} is not installed; Debian has it in qemu-system-x86", .0.display())]
    NoQemu(PathBuf),
    #[error(
        "{} lacks the device {device}; use a build that has it, such as Debian's qemu-system-x86",
        program.display()
    )]
    NoDevice { program: PathBuf, device: String },
    #[error("QEMU does not start: {0}")]
    Refused(String),
    #[error("QEMU's {0} is no adapter of the 53C8xx family")]
    WrongDevice(String),
    #[error("cannot run QEMU: {0}")]
    System(#[from] io::Error),
}

/// A machine with one adapter.
#[derive(Clone, Debug)]
pub struct Machine {
    pub program: PathBuf,
    /// `lsi53c895a` or `lsi53c810`.
    pub adapter: String,
    pub disks: Vec<Attachment>,
    pub patience: Patience,
}

/// A disk on the adapter's bus.
#[derive(Clone, Debug)]
pub struct Attachment {
    pub target: u8,
    pub sector_size: u32,
    /// The value of QEMU's `-drive`.
    drive: OsString,
}

impl Attachment {
    /// A raw image or a block device. The caller sees to it that nobody else uses it.
    pub fn new(target: u8, path: &Path) -> Self {
        let mut drive = b"if=none,format=raw,file.locking=off,file=".to_vec();
        // A relative path with a colon would name a protocol, and a single comma ends the value.
        for &byte in Path::new(".").join(path).as_os_str().as_bytes() {
            drive.push(byte);
            drive.extend((byte == b',').then_some(byte));
        }
        Self::with_drive(target, OsString::from_vec(drive))
    }

    /// Whatever QEMU's `-drive` makes of these options.
    pub fn with_drive(target: u8, drive: impl Into<OsString>) -> Self {
        Self {
            target,
            sector_size: 512,
            drive: drive.into(),
        }
    }

    /// Adds an option of QEMU's `-drive`, such as `readonly=on`.
    pub fn option(mut self, option: &str) -> Self {
        self.drive.push(format!(",{option}"));
        self
    }
}

impl Machine {
    pub fn new(disks: Vec<Attachment>) -> Self {
        Self {
            program: "qemu-system-x86_64".into(),
            adapter: "lsi53c895a".into(),
            disks,
            patience: Patience {
                settle: Duration::ZERO,
                ..Patience::default()
            },
        }
    }

    pub fn start(&self) -> Result<Arc<Controller>, Error> {
        let dma = Dma::new(self.disks.len())?;
        let (qemu, socket) = Qemu::start(self, &dma)?;
        let qtest = Arc::new(Qtest::new(socket)?);
        let Some(ids) = configure(&qtest) else {
            return Err(qemu.complaint(self));
        };
        let model = Model::identify(ids).ok_or_else(|| Error::WrongDevice(self.adapter.clone()))?;
        let bus = Bus {
            qtest: Arc::clone(&qtest),
            control: dma.allocate(CONTROL_SIZE)?,
            _qemu: qemu,
        };
        let controller = Controller::new(bus, dma, model, self.patience);
        let served = Arc::downgrade(&controller);
        let thread = std::thread::Builder::new().name("interrupts".into());
        thread.spawn(move || take_interrupts(&qtest, &served))?;
        Ok(controller)
    }
}

/// Does the firmware's part, and returns the adapter's vendor and device IDs.
fn configure(qtest: &Qtest) -> Option<u32> {
    const IDS: u32 = 0x00;
    const COMMAND: u32 = 0x04;
    const MEMORY_AND_BUS_MASTER: u32 = 0b110;
    const SECOND_BAR: u32 = 0x14;
    let choose = |word: u32| qtest.post(format_args!("outl 0xcf8 {}", 1 << 31 | SLOT << 11 | word));
    qtest.post(format_args!("irq_intercept_out /machine/peripheral/lsi"));
    for (word, value) in [(SECOND_BAR, REGISTERS), (COMMAND, MEMORY_AND_BUS_MASTER)] {
        choose(word);
        qtest.post(format_args!("outl 0xcfc {value}"));
    }
    choose(IDS);
    qtest.ask(format_args!("inl 0xcfc"))
}

fn take_interrupts(qtest: &Qtest, controller: &Weak<Controller>) {
    platform::process::raise_priority();
    loop {
        // The end of QEMU counts as an interrupt, in which the adapter finds its chip gone.
        let alive = qtest.wait_for_interrupt();
        let Some(controller) = controller.upgrade() else {
            return;
        };
        // The line rises only once, however many causes follow each other.
        while controller.interrupt() {}
        if !alive {
            return;
        }
    }
}

pub(crate) struct Bus {
    qtest: Arc<Qtest>,
    control: Block,
    _qemu: Qemu,
}

impl Bus {
    fn read(&self, width: char, register: Register) -> u32 {
        let address = REGISTERS + u32::from(register.0);
        (self.qtest.ask(format_args!("read{width} {address}"))).unwrap_or(u32::MAX)
    }

    fn write(&self, width: char, register: Register, value: u32) {
        let address = REGISTERS + u32::from(register.0);
        (self.qtest).post(format_args!("write{width} {address} {value}"));
    }
}

impl sym53c8xx_core::Bus for Bus {
    fn read8(&mut self, register: Register) -> u8 {
        self.read('b', register) as u8
    }

    fn read32(&mut self, register: Register) -> u32 {
        self.read('l', register)
    }

    fn write8(&mut self, register: Register, value: u8) {
        self.write('b', register, value.into());
    }

    fn write32(&mut self, register: Register, value: u32) {
        self.write('l', register, value);
    }

    fn control(&self) -> Address {
        self.control.address()
    }

    fn load(&mut self, from: Address, bytes: &mut [u8]) {
        self.control.load(from, bytes);
    }

    fn store(&mut self, to: Address, bytes: &[u8]) {
        self.control.store(to, bytes);
    }

    fn delay(&mut self, time: Duration) {
        std::thread::sleep(time);
    }
}
