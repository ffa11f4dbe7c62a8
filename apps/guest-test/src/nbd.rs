//! linux-stub's NBD server, over Redox's Unix sockets and its TCP.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;
use std::{fs, thread};

use crate::data::noise;
use crate::programs::{System, find, signal};
use crate::say;

/// The system files export the first partition of the MBR disk, each at one of these.
const SOCKET: &str = "/tmp/nbd.sock";
const PORT: &str = "127.0.0.1:10809";
const FIRST_SECTOR: u64 = 2048;
const SIZE: u64 = 4 << 20;

const READ: u32 = 0;
const WRITE: u32 = 1;
const FLUSH: u32 = 3;

struct Client<S>(S);

impl<S: Read + Write> Client<S> {
    /// Tries again for as long as nobody listens.
    fn new(connect: impl Fn() -> io::Result<S>) -> Self {
        let mut greeting = [0; 18];
        let mut greeted = || connect().and_then(|mut it| it.read_exact(&mut greeting).map(|()| it));
        let mut client = loop {
            match greeted() {
                Ok(socket) => break Self(socket),
                Err(_) => thread::sleep(Duration::from_millis(20)),
            }
        };
        assert!(greeting.starts_with(b"NBDMAGICIHAVEOPT"));
        // The client's flags, and the option EXPORT_NAME with no name.
        client.send(&[b"\0\0\0\x03IHAVEOPT\0\0\0\x01\0\0\0\0"]);
        assert!(client.take(10).starts_with(&SIZE.to_be_bytes()));
        client
    }

    fn send(&mut self, fields: &[&[u8]]) {
        self.0.write_all(&fields.concat()).unwrap();
    }

    fn take(&mut self, size: usize) -> Vec<u8> {
        let mut bytes = vec![0; size];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }

    fn begin(&mut self, command: u32, offset: u64, length: usize, payload: &[u8]) {
        self.send(&[
            b"\x25\x60\x95\x13",
            &command.to_be_bytes(),
            b"a cookie",
            &offset.to_be_bytes(),
            &(length as u32).to_be_bytes(),
            payload,
        ]);
    }

    /// Makes a request that must succeed.
    fn ask(&mut self, command: u32, offset: u64, length: usize, payload: &[u8]) {
        self.begin(command, offset, length, payload);
        assert_eq!(self.take(16), b"\x67\x44\x66\x98\0\0\0\0a cookie");
    }

    fn read(&mut self, offset: u64, length: usize) -> Vec<u8> {
        self.ask(READ, offset, length, &[]);
        self.take(length)
    }

    fn write_and_flush(&mut self, offset: u64, data: &[u8]) {
        self.ask(WRITE, offset, data.len(), data);
        self.ask(FLUSH, 0, 0, &[]);
    }

    fn is_dropped(&mut self) -> bool {
        !matches!(self.0.read(&mut [0]), Ok(1))
    }
}

/// Two clients share the export, and a third finds their data after each service has been killed.
fn use_export<S: Read + Write>(file: &str, seed: u64, connect: impl Fn() -> io::Result<S>) {
    let system = System::up(file);
    let [mut one, mut other] = [(); 2].map(|()| Client::new(&connect));
    assert_eq!(one.read(0, 512), FIRST_SECTOR.to_le_bytes().repeat(64));
    let (offset, data) = (1_000_001, noise(seed, 2_500_000));
    one.write_and_flush(offset, &data);
    assert!(other.read(offset, data.len()) == data);

    signal(find("qasd").0, libc::SIGKILL);
    assert!(one.read(offset, data.len()) == data);

    // It dies in the middle of a reply, and of a request.
    one.ask(READ, 0, SIZE as usize, &[]);
    other.begin(WRITE, 512, 500_000, &data[..100_000]);
    signal(find("linux-stub").0, libc::SIGKILL);
    let mut third = Client::new(&connect);
    assert!(third.read(offset, data.len()) == data);
    assert_eq!(find("linux-stub").1, 2);
    let partition = fs::read("disk:/0p0").unwrap();
    assert!(partition[offset as usize..].starts_with(&data));
    system.stop();
}

pub fn an_export_on_a_socket_serves_and_outlives_its_services() {
    use_export("/etc/drops/nbd.toml", 1, || UnixStream::connect(SOCKET));
    assert!(!Path::new(SOCKET).exists());
    let mut schemes = fs::read_dir("/scheme").unwrap().flatten();
    assert!(schemes.any(|scheme| scheme.file_name() == "confined+disk+event"));
}

pub fn an_export_on_a_port_serves_and_outlives_its_services() {
    if fs::File::open("/scheme/tcp").is_err() {
        return say!("SKIPPED: NBD over TCP needs an image with the network stack");
    }
    use_export("/etc/drops/nbd-tcp.toml", 2, || TcpStream::connect(PORT));
}

pub fn a_system_with_an_export_stops_with_or_without_clients() {
    for clients in 0..3 {
        let system = System::up("/etc/drops/nbd.toml");
        let connect = |_| Client::new(|| UnixStream::connect(SOCKET));
        let mut clients: Vec<_> = (0..clients).map(connect).collect();
        system.stop();
        assert!(clients.iter_mut().all(Client::is_dropped));
    }
}
