//! How buffered writes outlive dropsfs.
//!
//! A write buffer's memory is qasd's, and begins with a header that says what each slot holds. When
//! dropsfs dies, qasd keeps that memory. The next generation writes all slots that may not be durable
//! to their files, oldest first, before it serves anyone.
//!
//! dropsfs can die between any two stores, so each one leaves the header true.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use dropsfs_api::protocol::Identity;
use ext2::{Access, Ino, User};
use platform::{Memory, PAGE};
use units::Bytes;

use super::MOST_SLOTS;
use crate::data::{Store, within};
use crate::failure::Result;

/// The bytes before the first slot.
pub const HEADER: usize = ((1 + MOST_SLOTS) * RECORD * 4).next_multiple_of(PAGE);
/// The header is records of so many words: one for the buffer, and one for each slot.
const RECORD: usize = 8;

// The buffer's words.
const SLOT_SIZE: usize = 0;
/// How many slots have been begun. It may wrap.
const BEGUN: usize = 1;
/// Set while something that is not durable has left the memory.
const IS_INCOMPLETE: usize = 2;

// A slot's words.
const STATE: usize = 0;
/// The value of `BEGUN` when it was begun.
const NUMBER: usize = 1;
const INODE: usize = 2;
const GENERATION: usize = 3;
/// Which stretch of the file it holds, and from where to where in that.
const STRETCH: usize = 4;
const START: usize = 5;
const END: usize = 6;

// A slot's states.
const EMPTY: u32 = 0;
const PENDING: u32 = 1;
const DURABLE: u32 = 2;

#[derive(Clone, Copy)]
pub struct Header<'a>(pub &'a Memory);

impl<'a> Header<'a> {
    pub fn begin(self, slot_size: Bytes) {
        self.own(SLOT_SIZE).store(slot_size.0 as u32, SeqCst);
    }

    pub fn set_incomplete(self, is_incomplete: bool) {
        self.own(IS_INCOMPLETE).store(is_incomplete.into(), SeqCst);
    }

    /// The empty slot at `index` has got a `range` of `file`.
    pub fn describe(self, index: usize, file: Identity, range: &Range<Bytes>) {
        let number = self.own(BEGUN).fetch_add(1, SeqCst);
        let stretch = range.start.0 / self.slot_size().0;
        debug_assert!(u32::try_from(stretch).is_ok() && self.get(index, STATE) == EMPTY);
        self.set(index, NUMBER, number);
        self.set(index, INODE, file.inode);
        self.set(index, GENERATION, file.generation);
        self.set(index, STRETCH, stretch as u32);
        self.widen(index, range);
        self.set(index, STATE, PENDING);
    }

    pub fn widen(self, index: usize, range: &Range<Bytes>) {
        let inside = within(range, range.start.round_down(self.slot_size()));
        self.set(index, START, inside.start as u32);
        self.set(index, END, inside.end as u32);
    }

    pub fn mark_durable(self, index: usize) {
        self.set(index, STATE, DURABLE);
    }

    pub fn erase(self, index: usize) {
        self.set(index, STATE, EMPTY);
    }

    pub fn erase_if(self, index: usize, file: Identity) {
        if self.file(index) == file {
            self.erase(index);
        }
    }

    fn slot_size(self) -> Bytes {
        Bytes(self.own(SLOT_SIZE).load(SeqCst).into())
    }

    fn file(self, index: usize) -> Identity {
        let [inode, generation] = [INODE, GENERATION].map(|word| self.get(index, word));
        Identity { inode, generation }
    }

    fn own(self, word: usize) -> &'a AtomicU32 {
        &self.0.words()[word]
    }

    fn get(self, index: usize, word: usize) -> u32 {
        self.own((1 + index) * RECORD + word).load(SeqCst)
    }

    fn set(self, index: usize, word: usize, value: u32) {
        self.own((1 + index) * RECORD + word).store(value, SeqCst);
    }
}

/// Makes all that the last generation's buffers hold durable. Gives the files that have lost none of
/// their buffered writes.
pub fn recover(store: &Arc<Store>) -> Result<Vec<Identity>> {
    let (mut whole, mut harmed) = (Vec::new(), Vec::new());
    let buffers = store.device.disk().recover()?;
    for memory in buffers.iter().filter(|memory| memory.size() >= HEADER) {
        let header = Header(memory);
        let begun = header.own(BEGUN).load(SeqCst);
        let mut slots =
            Vec::from_iter((0..MOST_SLOTS).filter(|&it| header.get(it, STATE) != EMPTY));
        slots.sort_by_key(|&index| header.get(index, NUMBER).wrapping_sub(begun));
        for index in slots {
            let file = header.file(index);
            let is_saved = header.get(index, STATE) == DURABLE
                || (replay(store, header, index))
                    .inspect_err(|cause| {
                        log::warn!("data for inode {} is lost: {cause}", file.inode)
                    })
                    .is_ok();
            match is_saved && header.own(IS_INCOMPLETE).load(SeqCst) == 0 {
                true => whole.push(file),
                false => harmed.push(file),
            }
        }
    }
    store.volume.commit()?;
    whole.sort_by_key(|file| file.inode);
    whole.dedup();
    whole.retain(|file| !harmed.contains(file));
    Ok(whole)
}

fn replay(store: &Store, header: Header<'_>, index: usize) -> ext2::Result {
    let identity = header.file(index);
    let file = (store.volume).open(Ino(identity.inode), Access::WRITE, &User::ROOT)?;
    let stat = file.stat()?;
    let (size, [start, end]) = (
        header.slot_size(),
        [START, END].map(|it| header.get(index, it) as usize),
    );
    let first = HEADER + index * size.as_usize();
    let span = (header.0.span(first + start..first + end))
        .filter(|_| stat.generation == identity.generation);
    let mut data = vec![0; span.ok_or(ext2::Error::Stale)?.size()];
    span.inspect(|span| span.copy_to(&mut data));
    // The restart may have undone that, and who wrote is not known.
    file.drop_privileges(false)?;

    let origin = size * header.get(index, STRETCH).into() + Bytes(start as u64);
    let mut done = 0;
    while done < data.len() {
        let offset = origin + Bytes(done as u64);
        done += match file.write(offset, &data[done..]) {
            // What an append-only file has already cannot have changed.
            Err(ext2::Error::NotPermitted(_)) if offset < stat.size => {
                (stat.size - offset).as_usize()
            }
            written => written?,
        };
    }
    Ok(())
}
