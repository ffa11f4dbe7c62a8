//! What real chips and disks do and QEMU's do not, on a mock chip whose targets follow a script.

mod chip;
mod disks;
mod protocol;

use std::time::Duration;

use chip::{Chip, Connection, Phase, Step};
use sym53c8xx_core::{Adapter, Command, Data, Fault, Model, Reply, Target, Transport};

fn target(id: u8) -> Target {
    Target::new(id).unwrap()
}

fn message(bytes: &[u8]) -> Step {
    Step::Send(Phase::MessageIn, bytes.into())
}

/// Target `id` is selected, takes a command, and goes on with `steps`.
fn selected(id: u8, steps: impl IntoIterator<Item = Step>) -> Connection {
    let start = [Step::Take(Phase::MessageOut, 1), Step::TakeCommand];
    Connection::new(id, false, start.into_iter().chain(steps))
}

fn reselects(id: u8, steps: impl IntoIterator<Item = Step>) -> Connection {
    Connection::new(id, true, [message(&[0x80])].into_iter().chain(steps))
}

/// `steps`, and then the end of the command.
fn ending(status: u8, steps: impl IntoIterator<Item = Step>) -> Vec<Step> {
    let end = [Step::Send(Phase::Status, vec![status]), message(&[0])];
    steps.into_iter().chain(end).collect()
}

fn adapter(script: impl IntoIterator<Item = Connection>) -> (Adapter<Chip>, Chip) {
    let chip = Chip::default();
    let model = Model::identify(0x0012_1000).unwrap();
    let adapter = Adapter::new(chip.clone(), model, Duration::ZERO);
    chip.follow(script);
    (adapter, chip)
}

/// Target 0, on virtual time: a command that cannot go on has timed out.
struct Port(Adapter<Chip>, Chip);

impl Port {
    fn new(script: impl IntoIterator<Item = Connection>) -> (Self, Chip) {
        let (adapter, chip) = adapter(script);
        (Self(adapter, chip.clone()), chip)
    }
}

impl Transport for Port {
    fn execute(&mut self, command: Command, data: &mut Data<'_>) -> Result<Reply, Fault> {
        self.0.submit(target(0), command, data);
        while self.0.service() {}
        self.0.abandon(target(0));
        self.0.outcome(target(0), data).unwrap()
    }

    fn pause(&mut self, time: Duration) {
        self.1.state().paused += time;
    }
}
