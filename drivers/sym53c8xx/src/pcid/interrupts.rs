//! An interrupt line, which other devices may share.

use std::convert::Infallible;
use std::io;

use libredox::Fd;
use libredox::flag::{O_CLOEXEC, O_RDWR};
use syscall::{Event, EventFlags};

pub struct Line {
    line: Fd,
    events: Fd,
}

impl Line {
    pub fn open(number: u8) -> io::Result<Self> {
        let line = Fd::open(&format!("/scheme/irq/{number}"), O_RDWR | O_CLOEXEC, 0)?;
        let events = Fd::open("/scheme/event", O_RDWR | O_CLOEXEC, 0)?;
        events.write(&Event {
            id: line.raw(),
            flags: EventFlags::EVENT_READ,
            data: 0,
        })?;
        Ok(Self { line, events })
    }

    /// Calls `handler` for each interrupt. It says whether its device was the cause.
    ///
    /// The kernel masks the line until some driver writes the count back. We always do: an
    /// interrupt that nobody claims, such as one from before the chip's reset, would otherwise
    /// silence every device on the line.
    pub fn serve(&self, handler: impl Fn() -> bool) -> io::Result<Infallible> {
        loop {
            let mut count = [0; size_of::<usize>()];
            if self.line.read(&mut count)? > 0 {
                if !handler() {
                    // Until its own driver has run, the other device would interrupt again.
                    std::thread::yield_now();
                }
                self.line.write(&count)?;
            }
            match self.events.read(&mut Event::default()) {
                Err(error) if !error.is_interrupt() => return Err(error.into()),
                _ => {}
            }
        }
    }
}
