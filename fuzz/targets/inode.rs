//! An inode and its attributes read back the same after they are written.

#![no_main]

use ext2::Ino;
use ext2::parsers::inode::Inode;
use ext2::parsers::xattr::{self, Attribute};

fn sorted<'a>(attributes: &[Attribute<'a>]) -> Vec<(u8, &'a [u8], &'a [u8])> {
    let parts = attributes
        .iter()
        .map(|each| (each.namespace, each.name, each.value));
    let mut parts: Vec<_> = parts.collect();
    parts.sort();
    parts
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut block = bytes.to_vec();
    block.resize(1024, 0);
    for slot in [&block[..128], &block[..256]] {
        let mut copy = slot.to_vec();
        if let Ok(inode) = Inode::read(Ino::ROOT, slot) {
            inode.write(&mut copy);
            let again = Inode::read(Ino::ROOT, &copy).unwrap();
            assert_eq!(format!("{inode:?}"), format!("{again:?}"));
        }
        if let Ok(attributes) = xattr::read_inode(slot)
            && xattr::write_inode(&mut copy, &attributes)
        {
            assert_eq!(
                sorted(&attributes),
                sorted(&xattr::read_inode(&copy).unwrap())
            );
        }
    }
    let mut copy = [0; 1024];
    if let Ok(attributes) = xattr::read_block(&block)
        && xattr::write_block(&mut copy, &attributes)
    {
        assert_eq!(
            sorted(&attributes),
            sorted(&xattr::read_block(&copy).unwrap())
        );
    }
});
