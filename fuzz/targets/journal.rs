//! The journal's blocks parse or are refused, and an accepted superblock bounds its log.

#![no_main]

use ext2::parsers::records::{Header, Record};

const BLOCKS: usize = 4096;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut block = bytes.to_vec();
    block.resize(1024, 0);
    if let Ok(header) = Header::read(&block, BLOCKS) {
        let log = |header: &Header| (header.first, header.end, header.start, header.sequence);
        assert!(0 < header.first && header.first < header.end && header.end <= BLOCKS);
        assert_eq!(
            log(&header),
            log(&Header::read(&header.write(1024), BLOCKS).unwrap())
        );
    }
    for wide in [false, true] {
        match Record::read(&block, 0, wide) {
            Some(Record::Descriptor(tags)) => assert!(8 * tags.len() < block.len()),
            Some(Record::Revoke(blocks)) => assert!(4 * blocks.len() < block.len()),
            Some(Record::Commit) | None => {}
        }
    }
});
