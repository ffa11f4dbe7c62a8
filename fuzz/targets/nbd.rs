//! Whatever an NBD client sends, the server's answers are bounded, and a request that it accepts
//! lies inside the export and respects `read_only`.

#![no_main]

// The two parsers need nothing else of the service.
#[path = "../../services/linux-stub/src/nbd/handshake.rs"]
mod handshake;
#[path = "../../services/linux-stub/src/nbd/wire.rs"]
#[allow(dead_code)]
mod wire;

use std::io::{self, Read, Write};

use units::Bytes;
use wire::{Command, LARGEST_PAYLOAD, Offer, REQUEST_SIZE, Request};

struct Client<'a> {
    says: &'a [u8],
    heard: usize,
}

impl Read for Client<'_> {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        self.says.read(target)
    }
}

impl Write for Client<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.heard += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

libfuzzer_sys::fuzz_target!(|says: &[u8]| {
    let offers = [("a", false), ("b", true), ("c", true)].map(|(name, read_only)| Offer {
        name: name.into(),
        size: Bytes::gib(1),
        sector: Bytes(512),
        read_only,
    });
    let mut client = Client { says, heard: 0 };
    let open = |index| offers[..2].get(index).ok_or("it is busy".to_owned());
    let chosen = handshake::negotiate(&mut client, &offers, open);
    assert!(client.heard <= 18 + 10 * says.len());

    let Ok(Some(offer)) = chosen else {
        return;
    };
    for header in client.says.as_chunks::<REQUEST_SIZE>().0 {
        let Ok(request) = Request::parse(header) else {
            return;
        };
        let fault = request.check(offer).err();
        assert!(request.payload() <= LARGEST_PAYLOAD && request.reply(fault)[8..] == header[8..16]);
        let writes = matches!(request.command, Command::Write | Command::WriteZeroes);
        if fault.is_none() && (writes || request.command == Command::Read) {
            assert!(u128::from(request.offset.0) + u128::from(request.length) <= 1 << 30);
            assert!(!(writes && offer.read_only));
        }
    }
});
