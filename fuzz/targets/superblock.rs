//! A superblock that is accepted describes groups and zones that tile the volume.

#![no_main]

use ext2::parsers::{geometry::Geometry, superblock::Superblock};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut head = [&[0; 1024], bytes].concat();
    head.resize(2048, 0);
    let superblock = Superblock::read(&head);
    _ = superblock.check_features();
    let Ok(geometry) = Geometry::new(&superblock) else {
        return;
    };
    for group in [0, geometry.groups / 2, geometry.groups - 1] {
        let blocks = geometry.group(group);
        assert!(blocks.len() > 0 && blocks.end <= geometry.blocks);
        assert_eq!(geometry.header(group).start, blocks.start);
        let mut next = blocks.start;
        for (zone, part) in geometry.split(blocks) {
            assert_eq!((zone.group, part.start), (group, next));
            assert_eq!(geometry.zone_of(part.end - 1), zone);
            next = part.end;
        }
        assert_eq!(next, blocks.end);
    }
    assert!(geometry.locate(ext2::Ino(geometry.inodes)).0 < geometry.groups);
});
