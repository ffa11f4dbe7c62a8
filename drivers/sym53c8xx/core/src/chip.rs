//! The chips of the family, and what is done to their registers.

use core::fmt;
use core::time::Duration;

use crate::assembler::Phase;
use crate::registers::*;
use crate::{Address, Bus, Direction, Segment};

/// The ID of a device on the SCSI bus.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target(u8);

impl Target {
    /// The adapter's own ID, which wins every arbitration.
    pub(crate) const ADAPTER: Self = Self(7);

    /// Any ID below 16 but the adapter's own, 7.
    pub fn new(id: u8) -> Option<Self> {
        (id < 16 && id != Self::ADAPTER.0).then_some(Self(id))
    }

    pub fn id(self) -> u8 {
        self.0
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A chip of the family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Model {
    pub name: &'static str,
    pub device_id: u16,
    /// How many IDs its bus has.
    ids: u8,
    clock: Clock,
}

/// The fastest crystal that boards give a chip, as its divisor in `SCNTL3`. With a slower one the
/// bus's delays only grow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Clock {
    Mhz40 = 3,
    Mhz80 = 5,
}

impl Model {
    pub const VENDOR_ID: u16 = 0x1000;

    pub const ALL: [Self; 9] = [
        Self::new("53C810", 0x01, 8, Clock::Mhz40),
        Self::new("53C825", 0x03, 16, Clock::Mhz40),
        Self::new("53C815", 0x04, 8, Clock::Mhz40),
        Self::new("53C860", 0x06, 8, Clock::Mhz80),
        Self::new("53C896", 0x0b, 16, Clock::Mhz40),
        Self::new("53C895", 0x0c, 16, Clock::Mhz40),
        Self::new("53C875", 0x0f, 16, Clock::Mhz80),
        Self::new("53C895A", 0x12, 16, Clock::Mhz40),
        Self::new("53C875A", 0x13, 16, Clock::Mhz40),
    ];

    const fn new(name: &'static str, device_id: u16, ids: u8, clock: Clock) -> Self {
        Self {
            name,
            device_id,
            ids,
            clock,
        }
    }

    /// The chip whose PCI configuration begins with this word.
    pub fn identify(ids: u32) -> Option<Self> {
        let word = |model: &Self| u32::from(model.device_id) << 16 | u32::from(Self::VENDOR_ID);
        Self::ALL.into_iter().find(|model| word(model) == ids)
    }

    pub fn targets(self) -> impl Iterator<Item = Target> {
        (0..self.ids).filter_map(Target::new)
    }
}

/// The chip no longer answers.
pub struct Gone;

/// Why the program has stopped, and where.
pub struct Stop {
    pub scsi: ScsiStatus,
    pub dma: DmaStatus,
    pub next: Address,
    pub operand: u32,
}

pub struct Chip<B>(pub B);

/// SCSI asks for a reset of 25 µs, and the chip needs less for anything.
const MOMENT: Duration = Duration::from_micros(100);
/// How many moments the chip is given to stop, and how many interrupts it may have stacked up.
const MOST_POLLS: usize = 100;

impl<B: Bus> Chip<B> {
    /// Forgets what firmware has set up. Transfers are then asynchronous and 8 bits wide.
    pub fn initialise(&mut self, model: Model) {
        self.0.write8(ISTAT, Istat::RESET.bits());
        self.0.delay(MOMENT);
        let [sien0, sien1] = ScsiStatus::all().bits().to_le_bytes();
        for (register, value) in [
            (ISTAT, 0),
            (SCNTL0, FULL_ARBITRATION | CHECK_PARITY),
            (SCNTL3, model.clock as u8),
            (SCID, ANSWER_RESELECTION | Target::ADAPTER.0),
            (RESPID0, 1 << Target::ADAPTER.0),
            (STIME0, SELECTION_256_MS),
            (DMODE, BURSTS_OF_8),
            (DCNTL, NOT_53C700),
            (DIEN, (!DmaStatus::FIFO_EMPTY).bits()),
            (SIEN0, sien0),
            (SIEN1, sien1),
        ] {
            self.0.write8(register, value);
        }
    }

    /// Stops the program wherever it is, and makes every target drop its command.
    ///
    /// The chip itself is not reset: QEMU ends if that is done to it after a failed read.
    pub fn reset_bus(&mut self) -> Result<(), Gone> {
        self.0.write8(ISTAT, Istat::ABORT.bits());
        for _ in 0..MOST_POLLS {
            if self.pending()? {
                break;
            }
            self.0.delay(MOMENT);
        }
        self.0.write8(ISTAT, 0);
        self.0.write8(SCNTL1, ASSERT_RESET);
        self.0.delay(MOMENT);
        self.0.write8(SCNTL1, 0);
        self.clear_fifos();
        for _ in 0..MOST_POLLS {
            if self.take_interrupt()?.is_none() {
                return Ok(());
            }
        }
        Err(Gone)
    }

    fn pending(&mut self) -> Result<bool, Gone> {
        let interrupts = Istat::DMA_INTERRUPT | Istat::SCSI_INTERRUPT;
        match self.0.read8(ISTAT) {
            u8::MAX => Err(Gone),
            bits => Ok(Istat::from_bits_retain(bits).intersects(interrupts)),
        }
    }

    /// Reads the causes of an interrupt, which clears them.
    pub fn take_interrupt(&mut self) -> Result<Option<Stop>, Gone> {
        if !self.pending()? {
            return Ok(None);
        }
        // The status registers need 12 clocks between them, which the other reads provide.
        let sist0 = self.0.read8(SIST0);
        let next = Address(self.0.read32(DSP));
        let sist1 = self.0.read8(SIST1);
        let operand = self.0.read32(DSPS);
        match self.0.read8(DSTAT) {
            u8::MAX => Err(Gone),
            dstat => Ok(Some(Stop {
                scsi: ScsiStatus::from_bits_truncate(u16::from_le_bytes([sist0, sist1])),
                dma: DmaStatus::from_bits_truncate(dstat),
                next,
                operand,
            })),
        }
    }

    pub fn run(&mut self, from: Address) {
        self.0.write8(ISTAT, 0);
        self.0.write32(DSP, from.0);
    }

    /// Makes the program stop when next it has nothing to do but wait.
    pub fn signal(&mut self) {
        self.0.write8(ISTAT, Istat::SIGNAL.bits());
    }

    pub fn phase(&mut self) -> Option<Phase> {
        Phase::from_bits(self.0.read8(SSTAT1))
    }

    /// How many bytes of a move that was cut short have not crossed the SCSI bus.
    pub fn bytes_left(&mut self, stop: &Stop, direction: Direction) -> u32 {
        let mut left = self.0.read32(DBC) & Segment::LARGEST;
        // The chip fetches ahead when it sends. What it has received is in memory before it stops.
        if direction == Direction::Out {
            if !stop.dma.contains(DmaStatus::FIFO_EMPTY) {
                left += u32::from(self.0.read8(DFIFO)).wrapping_sub(left) & FIFO_COUNT_BITS;
            }
            left += u32::from(self.0.read8(SSTAT0) & OUTPUT_LATCH_FULL != 0);
        }
        left
    }

    pub fn clear_fifos(&mut self) {
        self.0.write8(CTEST3, CLEAR_DMA_FIFO);
        self.0.write8(STEST3, CLEAR_SCSI_FIFO);
    }
}
