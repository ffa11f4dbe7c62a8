//! linux-stub's NBD server, over one of Redox's Unix sockets.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use crate::programs::System;

fn receive<const N: usize>(socket: &mut UnixStream) -> [u8; N] {
    let mut bytes = [0; N];
    socket.read_exact(&mut bytes).unwrap();
    bytes
}

/// It comes last, and leaves its system running: on Redox, one with an export hangs as it stops.
pub fn a_client_reads_an_exported_partition() {
    let _system = System::up("/etc/drops/nbd.toml");
    let socket = &mut UnixStream::connect("/tmp/nbd.sock").unwrap();
    assert!(receive::<18>(socket).starts_with(b"NBDMAGICIHAVEOPT"));
    // The client's flags, and the option EXPORT_NAME with no name.
    let choice = b"\0\0\0\x03IHAVEOPT\0\0\0\x01\0\0\0\0";
    socket.write_all(choice).unwrap();
    assert!(receive::<10>(socket).starts_with(&(4_u64 << 20).to_be_bytes()));

    // Magic, flags and the command READ, cookie, offset and length.
    let read = [&b"\x25\x60\x95\x13"[..], &[0; 20], &512_u32.to_be_bytes()];
    socket.write_all(&read.concat()).unwrap();
    assert!(receive::<16>(socket).starts_with(b"\x67\x44\x66\x98\0\0\0\0"));
    assert_eq!(
        receive::<512>(socket)[..],
        2048_u64.to_le_bytes().repeat(64)
    );
}
