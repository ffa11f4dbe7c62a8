//! Writing behind a program, whatever the sizes and places of its calls.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use dropsfs_api::protocol::Identity;
use ext2::File;
use platform::clock;
use units::{Bytes, Direction, Time};

use super::recovery::Header;
use super::{Buffer, Slot, State};
use crate::data::{Inode, overlap, within};

/// One where the file grows, and one for a writer that goes back to its header.
const MOST_FILLING: usize = 2;
/// A slot that is not full is queued once it is this old, so that a power cut takes little.
const LONGEST_FILLING: Duration = Duration::from_secs(5);

/// A slot that has been attached, and waits for the commit.
pub struct Uncommitted {
    pub file: Identity,
    /// Unless its memory was needed, or must not be written again.
    pub index: Option<usize>,
    pub accepted: Time,
    pub attached: Time,
}

/// Parts of a file, each with its content.
type Parts = Vec<(Range<Bytes>, Vec<u8>)>;

impl Buffer {
    /// Takes `data` for the writable `file`, and says how much. It waits only while the buffer is full.
    ///
    /// It stops short where the volume cannot promise the space, and if the buffer is retired. The caller
    /// writes the rest through the cache, which gives an error at the very byte that does not fit.
    pub fn write(
        &self,
        inode: &Arc<Inode>,
        file: &File,
        offset: Bytes,
        data: &[u8],
        is_append: bool,
    ) -> usize {
        let mut state = self.state.lock();
        for part in self.cut(offset..offset + Bytes::of(data)) {
            let stretch = part.start.round_down(self.slot_size);
            let is_here = |slot: &Slot| {
                Arc::ptr_eq(&slot.inode, inode)
                    && slot.range.start.round_down(self.slot_size) == stretch
            };
            let is_apart = |slot: &Slot| slot.range.end < part.start || part.end < slot.range.start;
            self.seal(&mut state, |slot| is_here(slot) && is_apart(slot));

            let position = loop {
                if let Some(position) = state.held.iter().position(is_here) {
                    break position;
                } else if state.is_retired {
                    return within(&part, offset).start;
                } else if let Some(index) = state.free_slot() {
                    let slot = Slot::new(index, inode, part.start..part.start);
                    state.held.push_back(slot);
                } else {
                    state = self.state.wait(state);
                }
            };
            let mut slot = state.held.remove(position).expect("it was just found");
            let promise = slot.promise.get_or_insert_with(|| file.promise(part.start));
            if promise.cover(part.clone(), is_append).is_err() {
                match slot.range.is_empty() {
                    true => state.free.push_back(slot.index),
                    false => self.enqueue(&mut state, slot),
                }
                return within(&part, offset).start;
            }

            (self.span(&state, slot.index, &part)).copy_from(&data[within(&part, offset)]);
            let (header, is_new) = (Header(state.queue.memory()), slot.range.is_empty());
            slot.range = slot.range.start.min(part.start)..slot.range.end.max(part.end);
            match is_new {
                true => header.describe(slot.index, inode.identity, &slot.range),
                false => header.widen(slot.index, &slot.range),
            }
            if slot.range.end == stretch + self.slot_size {
                self.enqueue(&mut state, slot);
                continue;
            }
            state.held.push_back(slot);
            if state.held.len() > MOST_FILLING {
                let oldest = state.held[0].index;
                self.seal(&mut state, |slot| slot.index == oldest);
            }
        }
        data.len()
    }

    /// Queues the `chosen` of the slots that are being filled.
    pub(super) fn seal(&self, state: &mut State, chosen: impl Fn(&Slot) -> bool) {
        while self.direction == Direction::Write
            && let Some(position) = state.held.iter().position(&chosen)
            && let Some(slot) = state.held.remove(position)
        {
            self.enqueue(state, slot);
        }
    }

    pub fn seal_all_of(&self, file: Identity) {
        self.seal(&mut self.state.lock(), |slot| slot.inode.identity == file);
    }

    /// Returns once all that it has of `file` is stored. What is written from now on is not waited for.
    pub fn flush(&self, file: Identity) {
        let is_its = |slot: &Slot| slot.inode.identity == file;
        let mut state = self.state.lock();
        self.seal(&mut state, is_its);
        let goal = state.finished
            + state
                .queued
                .iter()
                .rposition(is_its)
                .map_or(0, |last| last as u64 + 1);
        while state.finished < goal {
            state = self.state.wait(state);
        }
    }

    /// Keeps a restart from writing again what has been stored of `file`.
    pub fn forget(&self, file: Identity) {
        let state = &mut *self.state.lock();
        for entry in (state.uncommitted.iter_mut()).filter(|entry| entry.file == file) {
            if let Some(index) = entry.index.take() {
                Header(state.queue.memory()).set_incomplete(true);
                state.free.push_back(index);
            }
        }
        // Oldest first, so that what is left at any moment is the newest.
        (state.free.iter()).for_each(|&index| Header(state.queue.memory()).erase_if(index, file));
    }

    /// Where the last of what it has of `file` ends, if it has any that is not stored.
    pub fn end_of(&self, file: Identity) -> Option<Bytes> {
        let state = self.state.lock();
        state.slots_of(file).map(|slot| slot.range.end).max()
    }

    /// As [`end_of`](Self::end_of), with copies of what it has of `range`. The oldest is first.
    pub fn copy_of(&self, file: Identity, range: &Range<Bytes>) -> Option<(Bytes, Parts)> {
        let state = self.state.lock();
        let end = state.slots_of(file).map(|slot| slot.range.end).max()?;
        let copy = |slot: &Slot| {
            let part = Some(overlap(&slot.range, range)).filter(|part| !part.is_empty())?;
            let mut data = vec![0; (part.end - part.start).as_usize()];
            self.span(&state, slot.index, &part).copy_to(&mut data);
            Some((part, data))
        };
        Some((end, state.slots_of(file).filter_map(copy).collect()))
    }

    /// When the oldest write was accepted that is not known to be durable.
    pub fn oldest_write(&self) -> Option<Time> {
        let state = self.state.lock();
        let unstored = state
            .held
            .iter()
            .chain(&state.queued)
            .map(|slot| slot.since);
        let oldest = unstored
            .chain(state.uncommitted.iter().map(|entry| entry.accepted))
            .min();
        oldest.filter(|_| self.direction == Direction::Write)
    }

    /// Queues the slots that have been filled for too long, and frees those that are durable.
    pub(super) fn age(&self) {
        let (durable, now) = (self.store.volume.durable_before(), clock::now());
        let state = &mut *self.state.lock();
        self.seal(state, |slot| now - slot.since >= LONGEST_FILLING);
        let header = Header(state.queue.memory());
        while (state.uncommitted.front()).is_some_and(|entry| entry.attached < durable) {
            if let Some(index) = state.uncommitted.pop_front().and_then(|entry| entry.index) {
                header.mark_durable(index);
                state.free.push_back(index);
            }
        }
        header.set_incomplete(state.uncommitted.iter().any(|entry| entry.index.is_none()));
    }
}

impl State {
    /// No writer waits for a commit, so this takes a slot that waits for one if there is no other.
    fn free_slot(&mut self) -> Option<usize> {
        let header = Header(self.queue.memory());
        let index = self.free.pop_front().or_else(|| {
            let index = (self.uncommitted.iter_mut()).find_map(|entry| entry.index.take())?;
            header.set_incomplete(true);
            Some(index)
        })?;
        header.erase(index);
        Some(index)
    }

    fn slots_of(&self, file: Identity) -> impl Iterator<Item = &Slot> {
        (self.queued.iter().chain(&self.held)).filter(move |slot| slot.inode.identity == file)
    }
}
