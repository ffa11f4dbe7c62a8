//! Recovery: finding the committed transactions in a log, whoever wrote it, and applying them.

use std::collections::BTreeMap;
use std::io;

use super::Journal;
use super::records::{MAGIC, Record};
use crate::Result;
use crate::device::{Blocks, Buf};
use crate::error::{damaged, ensure};
use crate::runs::{Block, Run, RunSet};

/// For each block of the volume that is to be restored, its newest image in the log.
#[derive(Default)]
pub struct Replay(BTreeMap<Block, Image>);

#[derive(Clone, Copy)]
struct Image {
    place: Block,
    escaped: bool,
}

impl Journal {
    /// Reads the log of a volume that has `blocks` blocks. It writes nothing.
    pub fn scan(&mut self, disk: &Blocks, blocks: u64) -> Result<Replay> {
        let mut replay = Replay::default();
        let Some(start) = self.header.start else {
            return Ok(replay);
        };
        // Once around the ring at most, whatever the records say.
        let ring = (start..self.header.end).chain(self.header.first..start);
        let mut places = ring.map(|index| Block::from(self.places[index]));
        let (mut images, mut revoked) = (Vec::new(), Vec::new());
        while let Some(place) = places.next() {
            let block = disk.read_one(place)?;
            match Record::read(&block, self.sequence, self.header.wide_blocks) {
                None => break,
                Some(Record::Descriptor(tags)) => {
                    for (tag, place) in tags.into_iter().zip(&mut places) {
                        images.push((
                            tag.block,
                            Image {
                                place,
                                escaped: tag.escaped,
                            },
                        ));
                    }
                }
                Some(Record::Revoke(blocks)) => revoked.extend(blocks),
                Some(Record::Commit) => {
                    replay.0.extend(images.drain(..));
                    for block in revoked.drain(..) {
                        replay.0.remove(&block);
                    }
                    self.sequence = self.sequence.wrapping_add(1);
                }
            }
        }
        // Pieces of an unfinished transaction may remain, so its number is never used again.
        self.sequence = self.sequence.wrapping_add(1);

        let own: RunSet = (self.places.iter())
            .map(|&place| Run::new(place.into(), 1))
            .collect();
        for &block in replay.0.keys() {
            ensure!(
                block < blocks && !own.overlaps(Run::new(block, 1)),
                damaged!("the journal would overwrite block {block}, which it must not")
            );
        }
        Ok(replay)
    }
}

impl Replay {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn apply(self, disk: &Blocks) -> io::Result<()> {
        for part in Vec::from_iter(self.0).chunks(1024) {
            let places = part.iter().map(|(_, image)| image.place);
            let mut restored = Vec::new();
            for (&(block, image), mut content) in part.iter().zip(disk.read(places)?) {
                if image.escaped {
                    Buf::make_mut(&mut content)[..MAGIC.len()].copy_from_slice(&MAGIC);
                }
                restored.push((block, content));
            }
            disk.write(&restored)?;
        }
        disk.flush()
    }
}
