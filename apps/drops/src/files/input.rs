//! Input that is read on a thread of its own, so that a silent source cannot keep Ctrl-C waiting.

use std::io::{self, ErrorKind, Read};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

const CHUNK: usize = 1 << 20;

/// How often a command that waits looks whether it has been interrupted.
pub const GLANCE: Duration = Duration::from_millis(50);

pub struct Input(Receiver<io::Result<Vec<u8>>>);

pub enum Next {
    Data(Vec<u8>),
    /// Nothing came for a [`GLANCE`].
    Silence,
    End,
}

impl Input {
    pub fn new(mut source: impl Read + Send + 'static) -> Self {
        let (sender, chunks) = mpsc::sync_channel(1);
        std::thread::spawn(move || {
            let mut buffer = vec![0; CHUNK];
            loop {
                let chunk = match source.read(&mut buffer) {
                    Ok(0) => return,
                    Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                    other => other.map(|size| buffer[..size].to_vec()),
                };
                let has_failed = chunk.is_err();
                if sender.send(chunk).is_err() || has_failed {
                    return;
                }
            }
        });
        Self(chunks)
    }

    pub fn next(&self) -> io::Result<Next> {
        match self.0.recv_timeout(GLANCE) {
            Ok(chunk) => chunk.map(Next::Data),
            Err(RecvTimeoutError::Timeout) => Ok(Next::Silence),
            Err(RecvTimeoutError::Disconnected) => Ok(Next::End),
        }
    }
}
