//! An NBD client that does what it is told, also where no real one would.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use crate::rig::Rig;

pub const READ: u32 = 0;
pub const WRITE: u32 = 1;
pub const DISCONNECT: u32 = 2;
pub const FLUSH: u32 = 3;
pub const ZEROES: u32 = 6;
/// The flags are the upper half of a command.
pub const FUA: u32 = 1 << 16;

pub struct Client(pub UnixStream);

pub fn request(command: u32, cookie: u64, offset: usize, length: usize) -> Vec<u8> {
    let head = [0x2560_9513, command].map(u32::to_be_bytes);
    let middle = [cookie, offset as u64].map(u64::to_be_bytes);
    [
        head.as_flattened(),
        middle.as_flattened(),
        &(length as u32).to_be_bytes(),
    ]
    .concat()
}

pub fn option(number: u32, data: &[u8]) -> Vec<u8> {
    let head = [number, data.len() as u32].map(u32::to_be_bytes);
    [b"IHAVEOPT", head.as_flattened(), data].concat()
}

pub fn go(name: &str) -> Vec<u8> {
    let length = (name.len() as u32).to_be_bytes();
    option(7, &[&length, name.as_bytes(), &[0, 0]].concat())
}

impl Client {
    /// One that has had the greeting, and said nothing.
    pub fn greeted(rig: &Rig) -> Self {
        let socket = UnixStream::connect(rig.path("nbd.sock")).unwrap();
        socket
            .set_read_timeout(Some(Duration::from_secs(120)))
            .unwrap();
        let mut client = Self(socket);
        assert_eq!(client.take(18), b"NBDMAGICIHAVEOPT\0\x03");
        client
    }

    pub fn to(rig: &Rig, export: &str) -> Self {
        let mut client = Self::greeted(rig);
        client.send(&[0, 0, 0, 3]);
        assert_eq!(client.haggle(&go(export)).0, 1);
        client
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).unwrap();
    }

    pub fn take(&mut self, size: usize) -> Vec<u8> {
        let mut bytes = vec![0; size];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }

    fn number(&mut self, size: usize) -> u64 {
        (self.take(size).iter()).fold(0, |number, &byte| number << 8 | u64::from(byte))
    }

    /// The type and the text of an option's last reply.
    pub fn haggle(&mut self, option: &[u8]) -> (u64, String) {
        self.send(option);
        loop {
            assert_eq!(self.number(8), 0x3_e889_0455_65a9);
            assert_eq!(self.take(4), option[8..12]);
            let (kind, size) = (self.number(4), self.number(4));
            let data = self.take(size as usize);
            if !matches!(kind, 2 | 3) {
                return (kind, String::from_utf8(data).unwrap());
            }
        }
    }

    /// The error and the cookie of the next reply.
    pub fn reply(&mut self) -> (u64, u64) {
        assert_eq!(self.number(4), 0x6744_6698);
        (self.number(4), self.number(8))
    }

    /// The error with which a request is answered.
    pub fn ask(&mut self, command: u32, offset: usize, length: usize, payload: &[u8]) -> u64 {
        self.send(&[&request(command, 77, offset, length), payload].concat());
        let (error, cookie) = self.reply();
        assert_eq!(cookie, 77);
        error
    }

    pub fn read(&mut self, offset: usize, length: usize) -> Vec<u8> {
        assert_eq!(self.ask(READ, offset, length, &[]), 0);
        self.take(length)
    }

    pub fn write(&mut self, offset: usize, data: &[u8]) {
        assert_eq!(self.ask(WRITE, offset, data.len(), data), 0);
    }

    /// Whether the server has hung up, with nothing more to say.
    pub fn is_dropped(&mut self) -> bool {
        match self.0.read(&mut [0]) {
            Ok(count) => count == 0,
            Err(error) => error.kind() == std::io::ErrorKind::ConnectionReset,
        }
    }
}
