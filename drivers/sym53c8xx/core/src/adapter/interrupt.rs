//! What each stop of the program means.

use super::{Activity, Adapter, NO_STATUS, Task};
use crate::assembler::Phase;
use crate::chip::Stop;
use crate::program::{Event, Field, Label, POINTER, Pointer, message};
use crate::registers::{DmaStatus, ScsiStatus};
use crate::{Bus, Fault, Reply, Target};

enum Cause {
    Program(Event),
    PhaseMismatch,
    /// The command is lost, and the bus is free.
    Ended(Fault),
}

/// An error is a fault that only a reset mends.
fn cause(stop: &Stop) -> Result<Cause, Fault> {
    let expected = DmaStatus::PROGRAM_INTERRUPT | DmaStatus::FIFO_EMPTY;
    let has = |status| stop.scsi.contains(status);
    if has(ScsiStatus::RESET) {
        Err(Fault::Reset)
    } else if has(ScsiStatus::PARITY_ERROR) {
        Err(Fault::Parity)
    } else if has(ScsiStatus::GROSS_ERROR) {
        Err(Fault::Protocol)
    } else if !expected.contains(stop.dma) {
        Err(Fault::Dma)
    } else if has(ScsiStatus::SELECTION_TIMEOUT) {
        Ok(Cause::Ended(Fault::NoTarget))
    } else if has(ScsiStatus::UNEXPECTED_DISCONNECT) {
        Ok(Cause::Ended(Fault::Dropped))
    } else if has(ScsiStatus::PHASE_MISMATCH) {
        Ok(Cause::PhaseMismatch)
    } else {
        let interrupted = stop.dma.contains(DmaStatus::PROGRAM_INTERRUPT);
        let event = Event::from_code(stop.operand).filter(|_| interrupted);
        event.map(Cause::Program).ok_or(Fault::Dma)
    }
}

impl<B: Bus> Adapter<B> {
    pub(super) fn interrupted(&mut self, stop: &Stop) {
        self.activity = Activity::Halted;
        let owner = self.memory.owner(stop.next);
        let handled = cause(stop).and_then(|cause| match owner {
            Some(target) => self.stopped_in_connection(target, cause, stop),
            None => self.stopped_while_idle(cause),
        });
        if let Err(fault) = handled {
            let culprit = owner.filter(|&target| self.slot(target).started);
            self.reset(culprit, fault);
        }
    }

    fn stopped_while_idle(&mut self, cause: Cause) -> Result<(), Fault> {
        if let Cause::Program(Event::Signalled) = cause {
            self.schedule();
            return Ok(());
        }
        // When a read fails, QEMU goes to the status phase without reselecting. That can be
        // followed only if there is no doubt whose status it is.
        let sole = self.with_task(true).next();
        match (sole, self.with_task(true).count(), self.chip.phase()) {
            (Some(target), 1, Some(Phase::Status)) => {
                self.run(self.memory.entry(target, Label::Connected));
                Ok(())
            }
            _ => Err(Fault::Protocol),
        }
    }

    fn stopped_in_connection(
        &mut self,
        target: Target,
        cause: Cause,
        stop: &Stop,
    ) -> Result<(), Fault> {
        match cause {
            Cause::Program(Event::Complete) => {
                let moved = self.connected(target)?.moved();
                let outcome = match self.load(target, Field::Status) {
                    NO_STATUS => Err(Fault::Protocol),
                    status => Ok(Reply { status, moved }),
                };
                self.finish(target, outcome);
                self.schedule();
            }
            Cause::Program(Event::Message) => {
                let byte = self.load(target, Field::MessageIn);
                let next = self.connected(target)?.receive(byte);
                if let Label::Reject = next {
                    self.store(target, Field::MessageOut, &[message::REJECT]);
                }
                self.resume(target, next)?;
            }
            Cause::PhaseMismatch => {
                self.count_moved(target, stop)?;
                self.chip.clear_fifos();
                self.resume(target, Label::Dispatch)?;
            }
            Cause::Program(Event::Preempted) => {
                self.slot(target).started = false;
                self.run(self.memory.idle());
            }
            Cause::Ended(fault) => {
                self.started(target)?;
                self.chip.clear_fifos();
                self.finish(target, Err(fault));
                self.schedule();
            }
            Cause::Program(Event::Overrun) => return Err(Fault::Overrun),
            Cause::Program(Event::Violation | Event::Signalled) => return Err(Fault::Protocol),
        }
        Ok(())
    }

    /// The target has changed phase during a move. If that was of data, finds how far it came.
    fn count_moved(&mut self, target: Target, stop: &Stop) -> Result<(), Fault> {
        let direction = self.connected(target)?.direction;
        if let Some(begun) = self.memory.moves_begun(target, stop.next) {
            // Data the other way is not a pause in the transfer, but the wrong transfer.
            if let Some(Phase::DataIn | Phase::DataOut) = self.chip.phase() {
                return Err(Fault::Protocol);
            }
            let left = self.chip.bytes_left(stop, direction);
            self.started(target)?.advance(begun, left);
        }
        Ok(())
    }

    /// Lets the program go on, with the data pointer as the host has it now.
    fn resume(&mut self, target: Target, at: Label) -> Result<(), Fault> {
        let pointer = match self.started(target)?.is_saved() {
            true => Pointer::Saved,
            false => Pointer::Midway,
        };
        self.chip.0.write8(POINTER, pointer as u8);
        self.arm(target);
        self.run(self.memory.entry(target, at));
        Ok(())
    }

    /// The task of the target on the bus, brought up to date with what the program has moved.
    fn connected(&mut self, target: Target) -> Result<&mut Task, Fault> {
        let at_end = self.chip.0.read8(POINTER) == Pointer::AtEnd as u8;
        let task = self.started(target)?;
        if at_end {
            task.advance(usize::MAX, 0);
        }
        Ok(task)
    }

    /// A target that is on the bus without a command of ours has no business there.
    fn started(&mut self, target: Target) -> Result<&mut Task, Fault> {
        let slot = self.slot(target);
        let task = slot.task.as_mut().filter(|_| slot.started);
        task.ok_or(Fault::Protocol)
    }
}
