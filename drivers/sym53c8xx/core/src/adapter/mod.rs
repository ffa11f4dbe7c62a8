//! The host's half of the protocol: starts commands, and acts when the program stops.

mod interrupt;
mod task;

use core::time::Duration;

use crate::chip::{Chip, Gone};
use crate::program::{Field, Label, Memory, message};
use crate::{Address, Bus, Command, Data, Direction, Fault, Model, Reply, Segment, Target};
use task::Task;

const SMALL_DATA: usize = 256;
/// No target sends this as a status.
const NO_STATUS: u8 = 0xff;

/// A chip and its bus. Each target has one command at a time, and while it is disconnected the
/// others use the bus. Only a reset blocks.
pub struct Adapter<B> {
    chip: Chip<B>,
    memory: Memory,
    settle: Duration,
    activity: Activity,
    slots: [Slot; 16],
    /// The last target to be selected. The others have their turn before it has another.
    latest: Target,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Activity {
    Halted,
    Running,
    Gone,
}

#[derive(Default)]
struct Slot {
    task: Option<Task>,
    /// The target has been sent the task, or is being sent it.
    started: bool,
    outcome: Option<Result<Reply, Fault>>,
}

impl<B: Bus> Adapter<B> {
    /// Resets the chip and its bus. After each reset, targets are left to `settle`.
    pub fn new(mut bus: B, model: Model, settle: Duration) -> Self {
        let memory = Memory::install(&mut bus, model);
        let mut adapter = Self {
            chip: Chip(bus),
            memory,
            settle,
            activity: Activity::Halted,
            slots: Default::default(),
            latest: Target::ADAPTER,
        };
        adapter.chip.initialise(model);
        adapter.reset(None, Fault::Reset);
        adapter
    }

    /// Gives a command to a target that has none. Memory that `data` names is the chip's until
    /// [`outcome`](Self::outcome) has given one.
    pub fn submit(&mut self, target: Target, command: Command, data: &Data<'_>) {
        assert!(self.slot(target).task.is_none(), "one command at a time");
        let task = match self.activity {
            Activity::Gone => Err(Fault::Gone),
            _ if !self.targets().any(|known| known == target) => Err(Fault::NoTarget),
            _ => self.task(target, data).ok_or(Fault::BadSegments),
        };
        match task {
            Ok(task) => self.slot(target).task = Some(task),
            Err(fault) => return self.slot(target).outcome = Some(Err(fault)),
        }
        (self.memory).set_command(&mut self.chip.0, target, command.bytes());
        let identify = message::IDENTIFY | message::MAY_DISCONNECT;
        self.store(target, Field::MessageOut, &[identify]);
        self.store(target, Field::Status, &[NO_STATUS]);
        match self.activity {
            Activity::Halted => self.schedule(),
            _ => self.chip.signal(),
        }
    }

    /// How the target's command has ended, if it has. `data` is what it was submitted with.
    pub fn outcome(&mut self, target: Target, data: &mut Data<'_>) -> Option<Result<Reply, Fault>> {
        let outcome = self.slot(target).outcome.take()?;
        if let (Ok(reply), Data::In(bytes)) = (outcome, data) {
            let small = self.memory.field(target, Field::Small);
            let moved = bytes.len().min(reply.moved as usize);
            self.chip.0.load(small, &mut bytes[..moved]);
        }
        Some(outcome)
    }

    /// Deals with the chip's interrupts, and says whether it had any: its line may be shared.
    pub fn service(&mut self) -> bool {
        let mut ours = false;
        // A target that interrupts without end must not keep the caller from its time-outs.
        for _ in 0..64 {
            match self.chip.take_interrupt() {
                Ok(Some(stop)) => self.interrupted(&stop),
                Ok(None) => break,
                Err(Gone) => {
                    self.lose_chip();
                    break;
                }
            }
            ours = true;
        }
        ours
    }

    /// Ends a command that has taken too long. The bus is reset unless it turns out to be over.
    pub fn abandon(&mut self, target: Target) {
        self.service();
        if self.slot(target).task.is_some() {
            self.reset(Some(target), Fault::TimedOut);
        }
    }

    fn task(&mut self, target: Target, data: &Data<'_>) -> Option<Task> {
        let (direction, size) = match data {
            Data::None => return Task::new(Direction::In, &[]),
            Data::Direct(direction, segments) => return Task::new(*direction, segments),
            Data::In(bytes) => (Direction::In, bytes.len()),
            Data::Out(bytes) => (Direction::Out, bytes.len()),
        };
        let size = (size <= SMALL_DATA).then_some(size as u32)?;
        if let Data::Out(bytes) = data {
            self.store(target, Field::Small, bytes);
        }
        let start = self.memory.field(target, Field::Small);
        Task::new(direction, &[Segment { start, size }])
    }

    /// Finds the halted chip something to do on a free bus.
    fn schedule(&mut self) {
        let turn = |target: &Target| target.id().wrapping_sub(self.latest.id() + 1);
        if let Some(target) = self.with_task(false).min_by_key(turn) {
            self.latest = target;
            self.slot(target).started = true;
            self.arm(target);
            self.run(self.memory.entry(target, Label::Select));
        } else if self.with_task(true).next().is_some() {
            self.run(self.memory.idle());
        }
    }

    fn run(&mut self, from: Address) {
        self.activity = Activity::Running;
        self.chip.run(from);
        if self.with_task(false).next().is_some() {
            self.chip.signal();
        }
    }

    fn arm(&mut self, target: Target) {
        let task = &self.slots[usize::from(target.id())].task;
        let moves = task.iter().flat_map(Task::moves);
        self.memory.arm(&mut self.chip.0, target, moves);
    }

    fn finish(&mut self, target: Target, outcome: Result<Reply, Fault>) {
        self.memory.disarm(&mut self.chip.0, target);
        let slot = self.slot(target);
        if slot.task.take().is_some() {
            slot.started = false;
            slot.outcome = Some(outcome);
        }
    }

    /// Ends every command that has started: the culprit's with `fault`, or all if none is known.
    fn reset(&mut self, culprit: Option<Target>, fault: Fault) {
        if self.chip.reset_bus().is_err() {
            return self.lose_chip();
        }
        self.activity = Activity::Halted;
        for target in self.targets() {
            match (culprit, self.slot(target).started) {
                (Some(culprit), _) if culprit == target => self.finish(target, Err(fault)),
                (Some(_), true) => self.finish(target, Err(Fault::Reset)),
                (None, true) => self.finish(target, Err(fault)),
                (_, false) => {}
            }
        }
        self.chip.0.delay(self.settle);
        self.schedule();
    }

    fn lose_chip(&mut self) {
        self.activity = Activity::Gone;
        for target in self.targets() {
            self.finish(target, Err(Fault::Gone));
        }
    }

    fn targets(&self) -> impl Iterator<Item = Target> + use<B> {
        self.memory.model.targets()
    }

    /// The targets with a command that has `started`, or with one that has not.
    fn with_task(&self, started: bool) -> impl Iterator<Item = Target> {
        self.targets().filter(move |target| {
            let slot = &self.slots[usize::from(target.id())];
            slot.task.is_some() && slot.started == started
        })
    }

    fn slot(&mut self, target: Target) -> &mut Slot {
        &mut self.slots[usize::from(target.id())]
    }

    fn store(&mut self, target: Target, field: Field, bytes: &[u8]) {
        self.chip.0.store(self.memory.field(target, field), bytes);
    }

    fn load(&mut self, target: Target, field: Field) -> u8 {
        let mut byte = [0];
        (self.chip.0).load(self.memory.field(target, field), &mut byte);
        byte[0]
    }
}
