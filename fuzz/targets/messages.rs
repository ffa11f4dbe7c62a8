//! Any bytes from a client are a call or are refused, and a call means the same when it is sent on.

#![no_main]

use platform::message::{decode, encode};

macro_rules! check {
    ($call:ty, $bytes:expr) => {
        if let Ok(call) = decode::<$call>($bytes) {
            let sent = encode(&call).unwrap();
            assert_eq!(encode(&decode::<$call>(&sent).unwrap()).unwrap(), sent);
        }
    };
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    check!(qasd_api::protocol::Call, bytes);
    check!(dropsfs_api::protocol::Call, bytes);
    check!(dropsfs_api::inodes::Call, bytes);
});
