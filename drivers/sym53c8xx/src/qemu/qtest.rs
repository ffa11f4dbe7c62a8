//! QEMU's qtest protocol: a line for each access, a line in reply, and lines about interrupts.

use std::fmt::Arguments;
use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::sync::Mutex;
use std::time::Duration;

use platform::lock;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use rustix::net::{self, RecvFlags, SendFlags, Shutdown};

/// QEMU does not answer while a reset waits for the host's disk. After this long it counts as gone.
const SILENCE: Duration = Duration::from_secs(120);

pub struct Qtest {
    socket: UnixStream,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    request: Vec<u8>,
    /// The start of a line that has not come in full.
    line: Vec<u8>,
    unanswered: usize,
    /// The number in the latest reply.
    answer: Option<u32>,
    raised: bool,
    gone: bool,
}

impl Qtest {
    pub fn new(socket: UnixStream) -> io::Result<Self> {
        socket.set_read_timeout(Some(SILENCE))?;
        socket.set_write_timeout(Some(SILENCE))?;
        let state = Mutex::default();
        Ok(Self { socket, state })
    }

    /// Sends a request and does not wait for its reply, as PCI does with writes.
    pub fn post(&self, request: Arguments<'_>) {
        self.send(&mut lock(&self.state), request);
    }

    /// Waits for the number in a request's reply. There is none if QEMU is gone.
    pub fn ask(&self, request: Arguments<'_>) -> Option<u32> {
        let state = &mut *lock(&self.state);
        self.send(state, request);
        while state.unanswered > 0 && !state.gone {
            if self.receive(state, RecvFlags::empty()).is_err() {
                self.give_up(state);
            }
        }
        state.answer.filter(|_| !state.gone)
    }

    /// Returns true when the interrupt line has risen, and false when QEMU is gone.
    pub fn wait_for_interrupt(&self) -> bool {
        loop {
            let mut state = lock(&self.state);
            _ = self.receive(&mut state, RecvFlags::DONTWAIT);
            if std::mem::take(&mut state.raised) || state.gone {
                return !state.gone;
            }
            drop(state);
            _ = poll(&mut [PollFd::new(&self.socket, PollFlags::IN)], None);
        }
    }

    fn send(&self, state: &mut State, request: Arguments<'_>) {
        state.request.clear();
        _ = writeln!(state.request, "{request}");
        state.unanswered += 1;
        let sent = rustix::io::retry_on_intr(|| {
            net::send(&self.socket, &state.request, SendFlags::NOSIGNAL)
        });
        if sent != Ok(state.request.len()) {
            self.give_up(state);
        }
    }

    /// Takes in what has come. An error means that nothing has.
    fn receive(&self, state: &mut State, flags: RecvFlags) -> Result<(), Errno> {
        let mut bytes = [0; 512];
        match rustix::io::retry_on_intr(|| net::recv(&self.socket, &mut bytes, flags)) {
            Err(Errno::AGAIN) => return Err(Errno::AGAIN),
            Err(_) | Ok((0, _)) => self.give_up(state),
            Ok((count, _)) => bytes[..count].iter().for_each(|&byte| state.take(byte)),
        }
        Ok(())
    }

    /// Also wakes the thread that waits for interrupts.
    fn give_up(&self, state: &mut State) {
        state.gone = true;
        _ = net::shutdown(&self.socket, Shutdown::Both);
    }
}

impl State {
    fn take(&mut self, byte: u8) {
        if byte != b'\n' {
            return self.line.push(byte);
        }
        let line = str::from_utf8(&self.line).unwrap_or_default();
        if let Some(reply) = line.strip_prefix("OK") {
            self.unanswered = self.unanswered.saturating_sub(1);
            self.answer = u32::from_str_radix(reply.trim_start_matches(" 0x"), 16).ok();
        } else if let Some(change) = line.strip_prefix("IRQ ") {
            self.raised |= change.starts_with("raise");
        } else {
            log::error!("QEMU answers {line:?}");
            self.gone = true;
        }
        self.line.clear();
    }
}
