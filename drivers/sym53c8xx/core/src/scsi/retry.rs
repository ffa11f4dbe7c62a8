//! Which failures are tried again, and for how long.

use core::time::Duration;

use super::{Error, Sense, commands};
use crate::{Command, Data, Fault, Transport};

const GOOD: u8 = 0x00;
const CHECK_CONDITION: u8 = 0x02;
const BUSY: u8 = 0x08;
const RESERVATION_CONFLICT: u8 = 0x18;
const TASK_SET_FULL: u8 = 0x28;

const BECOMING_READY: (u8, u8) = (0x04, 0x01);
const NEEDS_START: (u8, u8) = (0x04, 0x02);

const MOST_RETRIES: u32 = 8;
const MOST_TIMEOUTS: u32 = 2;
/// Pauses double from the first to the longest. All of them together let a disk spin up.
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
const ALL_PAUSES: Duration = Duration::from_secs(30);

/// A transport that tries again where that can help.
pub struct Link<T> {
    transport: T,
    /// The disk has told of a reset or a change, after which its settings may be lost.
    pub unsettled: bool,
}

impl<T: Transport> Link<T> {
    pub fn new(transport: T) -> Self {
        Self {
            transport,
            unsettled: false,
        }
    }

    /// Returns how many bytes the attempt that succeeded has moved.
    pub fn run(&mut self, command: Command, mut data: Data<'_>) -> Result<u32, Error> {
        let (mut retries, mut timeouts, mut paused) = (0, 0, Duration::ZERO);
        loop {
            let error = match self.attempt(command, &mut data) {
                Ok(moved) => return Ok(moved),
                Err(error) => error,
            };
            match remedy(error) {
                Remedy::None => return Err(error),
                Remedy::Repeat => retries += 1,
                Remedy::RepeatOnce => timeouts += 1,
                remedy @ (Remedy::Wait | Remedy::Start) => {
                    if let Remedy::Start = remedy {
                        // If this fails, the command's next attempt says why.
                        _ = self.attempt(commands::start_unit(), &mut Data::None);
                    }
                    let pause = paused.clamp(FIRST_PAUSE, LONGEST_PAUSE);
                    self.transport.pause(pause);
                    paused += pause;
                }
            }
            if retries > MOST_RETRIES || timeouts >= MOST_TIMEOUTS || paused > ALL_PAUSES {
                return Err(error);
            }
        }
    }

    fn attempt(&mut self, command: Command, data: &mut Data<'_>) -> Result<u32, Error> {
        let reply = self.transport.execute(command, data)?;
        match reply.status {
            GOOD => Ok(reply.moved),
            BUSY | TASK_SET_FULL => Err(Error::Busy),
            RESERVATION_CONFLICT => Err(Error::Reserved),
            CHECK_CONDITION => {
                let sense = self.sense()?;
                self.unsettled |= sense.key == Sense::UNIT_ATTENTION;
                match sense.key {
                    Sense::RECOVERED_ERROR if !sense.deferred => Ok(reply.moved),
                    Sense::DATA_PROTECT => Err(Error::WriteProtected),
                    _ => Err(Error::Check(sense)),
                }
            }
            status => Err(Error::Status(status)),
        }
    }

    fn sense(&mut self) -> Result<Sense, Error> {
        let mut bytes = [0; 32];
        let command = commands::request_sense(bytes.len() as u8);
        let reply = self.transport.execute(command, &mut Data::In(&mut bytes))?;
        let sense = Sense::parse(&bytes).filter(|sense| reply.status == GOOD && sense.key != 0);
        sense.ok_or(Error::Status(CHECK_CONDITION))
    }
}

enum Remedy {
    None,
    Repeat,
    /// Each attempt holds up the caller for a whole time-out, and resets the bus.
    RepeatOnce,
    Wait,
    Start,
}

fn remedy(error: Error) -> Remedy {
    match error {
        Error::Transport(Fault::NoTarget | Fault::Gone | Fault::BadSegments) => Remedy::None,
        Error::Transport(Fault::TimedOut) => Remedy::RepeatOnce,
        Error::Transport(_) | Error::Status(_) => Remedy::Repeat,
        Error::Busy => Remedy::Wait,
        Error::Check(sense) => match (sense.key, sense.code) {
            (Sense::RECOVERED_ERROR, _) => Remedy::Repeat,
            // Data that we had called written is lost, and a retry that succeeds would hide that.
            _ if sense.deferred => Remedy::None,
            (Sense::UNIT_ATTENTION | Sense::ABORTED_COMMAND, _) => Remedy::Repeat,
            (Sense::NOT_READY, BECOMING_READY) => Remedy::Wait,
            (Sense::NOT_READY, NEEDS_START) => Remedy::Start,
            // A disk that reports a medium error has made its own retries.
            _ => Remedy::None,
        },
        _ => Remedy::None,
    }
}
