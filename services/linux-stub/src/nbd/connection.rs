//! The transmission phase: one client, one queue, and a thread for each direction.

use std::{io, thread};

use platform::process;
use qasd_api::Queue;
use units::Bytes;

use super::export::Export;
use super::in_flight::InFlight;
use super::intake::Intake;
use super::replies::Replies;
use super::slots::Slots;
use super::socket::Socket;

/// Longer requests are done in segments, so that they need no more memory than a connection has.
pub const MAX_SEGMENT: Bytes = Bytes::mib(2);

/// What the two threads share.
pub struct Connection<'a> {
    pub export: &'a Export,
    pub socket: &'a Socket,
    pub slots: &'a Slots,
    pub in_flight: InFlight<'a>,
}

pub fn serve(export: &Export, socket: &Socket, queue: Queue) -> io::Result<()> {
    let slots = Slots::new(export.depth, queue.memory().size());
    let connection = Connection {
        export,
        socket,
        slots: &slots,
        in_flight: InFlight::new(queue.submitter(), export.depth),
    };
    socket.limit_sends();
    thread::scope(|scope| {
        let replies = thread::Builder::new().name("nbd replies".into());
        let reply = || Replies::run(&connection, queue);
        let replies = process::without_exit(|| replies.spawn_scoped(scope, reply))?;
        let asking = Intake::run(&connection);
        slots.wait_until_all_are_free();
        connection.end();
        let answering = replies.join().unwrap_or(Ok(()));
        answering.and(asking)
    })
}

impl Connection<'_> {
    /// Makes both threads finish.
    pub fn end(&self) {
        self.in_flight.close();
        self.socket.hang_up();
    }
}
