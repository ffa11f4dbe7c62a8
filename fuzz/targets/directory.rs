//! A directory block that parses keeps its names through every edit, and an index node its branches.

#![no_main]

use ext2::Ino;
use ext2::parsers::dirent::{self, Link};
use ext2::parsers::index::{self, Node, Root};

fn names(block: &[u8]) -> Vec<Vec<u8>> {
    let links = dirent::links(block).unwrap();
    links.iter().map(|link| link.name.to_vec()).collect()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut block = bytes.to_vec();
    block.resize(1024, 0);
    _ = Root::read(&block);
    for node in [0, 1]
        .into_iter()
        .filter_map(|number| Node::read(number, block[..].into()).ok())
    {
        assert!(node.position(0x8000_0000) < node.branches().len());
        let mut copy = block.clone();
        index::write_node(node.block, &node.branches(), &mut copy);
        let again = Node::read(node.block, copy.into()).unwrap();
        assert_eq!(node.branches(), again.branches());
    }

    let Ok(links) = dirent::links(&block) else {
        return;
    };
    let (before, mut copy) = (names(&block), block.clone());
    let new = Link {
        name: b"a new name",
        ino: Ino(99),
        kind: None,
    };
    if dirent::find(&block, new.name).unwrap().is_none()
        && let Some(gap) = dirent::find_gap(&block, &new).unwrap()
    {
        dirent::insert(&mut copy, &gap, &new);
        assert_eq!(dirent::find(&copy, new.name).unwrap(), Some(new.ino));
        dirent::remove(&mut copy, new.name).unwrap();
        assert_eq!(names(&copy), before);
    }
    for link in &links {
        dirent::redirect(
            &mut copy,
            &Link {
                ino: new.ino,
                ..*link
            },
        )
        .unwrap();
    }
    assert_eq!(names(&copy), before);
    dirent::pack(&mut copy, &links).unwrap();
    assert_eq!(names(&copy), before);
});
