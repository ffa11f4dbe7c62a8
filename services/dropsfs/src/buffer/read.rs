//! Reading ahead of a program, whatever the sizes and places of its calls.

use std::ops::Range;
use std::sync::Arc;

use dropsfs_api::inodes::Lent;
use platform::Mapping;
use units::Bytes;

use super::{Buffer, Slot, State};
use crate::data::{Inode, overlap, within};

/// A file whose stored content has this size.
#[derive(Clone, Copy)]
struct Source<'a> {
    inode: &'a Arc<Inode>,
    size: Bytes,
    slot_size: Bytes,
}

impl Source<'_> {
    /// Whether `slot` has, or will have, a current part of it. One that ended with the file serves until
    /// the file has outgrown its stretch.
    fn is_in(self, slot: &Slot) -> bool {
        let end = slot.range.start + self.slot_size;
        slot.is_current(self.inode) && (slot.range.end == end || self.size < end)
    }
}

impl Slot {
    fn is_current(&self, inode: &Arc<Inode>) -> bool {
        Arc::ptr_eq(&self.inode, inode) && self.watch.as_ref().is_some_and(|it| !it.has_changed())
    }
}

impl Buffer {
    /// Fills `data` with the stored content from `offset` on, of a file that has this `size`, and has the
    /// disk go on from there towards `horizon`. Says how much it filled.
    ///
    /// It stops short at the file's end, at an error, where the file changes, and if the buffer is retired.
    /// The caller reads the rest through the cache, and so learns which it was.
    pub fn read(
        &self,
        inode: &Arc<Inode>,
        size: Bytes,
        horizon: Bytes,
        offset: Bytes,
        data: &mut [u8],
    ) -> usize {
        let slot_size = self.slot_size;
        let source = Source {
            inode,
            size,
            slot_size,
        };
        let (mut state, mut done) = (self.state.lock(), 0);
        for part in self.cut(offset..size.clamp(offset, offset + Bytes::of(data))) {
            let start = part.start.round_down(slot_size);
            // Of two slots that are left over, one keeps the stretch before for a step back.
            let reach = start + slot_size * (self.slots as u64 - 2);
            let window = start..horizon.min(size).min(reach).max(part.end);
            let is_it = |slot: &Slot| source.is_in(slot) && slot.range.start == start;
            let mut is_on_its_way = false;
            let slot = loop {
                let has_gone = is_on_its_way && !state.queued.iter().chain(&state.held).any(is_it);
                if has_gone || state.is_retired {
                    return done;
                }
                self.read_ahead(&mut state, source, &window);
                if let Some(slot) = state.held.iter().find(|slot| is_it(slot)) {
                    break slot;
                }
                is_on_its_way = state.queued.iter().any(is_it);
                state = self.state.wait(state);
            };
            let found = overlap(&part, &slot.range);
            if !found.is_empty() {
                (self.span(&state, slot.index, &found)).copy_to(&mut data[within(&found, offset)]);
                done = (found.end - offset).as_usize();
            }
            if found != part {
                break;
            }
        }
        done
    }

    /// What it holds of the file from `offset` on, in one slot.
    pub fn lend(&self, inode: &Arc<Inode>, offset: Bytes) -> Option<Lent> {
        let is_all_stored = (inode.buffer()).is_none_or(|it| it.end_of(inode.identity).is_none());
        let state = self.state.lock();
        let is_it = |slot: &&Slot| slot.is_current(inode) && slot.range.contains(&offset);
        let slot = state.held.iter().find(is_it).filter(|_| is_all_stored)?;
        Some(Lent {
            range: slot.range.clone(),
            at: self.place(slot.index, &slot.range).start,
            size: state.queue.memory().size(),
            memory: state.connected,
        })
    }

    /// Gives up what was read ahead, which would keep a removed file's space from coming free.
    pub fn release(&self, inode: &Arc<Inode>) {
        let state = &mut *self.state.lock();
        let is_its = |slot: &Slot| Arc::ptr_eq(&slot.inode, inode);
        (state.free).extend(state.held.iter().filter(|it| is_its(it)).map(|it| it.index));
        state.held.retain(|slot| !is_its(slot));
        (state.queued.iter_mut().filter(|it| is_its(it))).for_each(|it| it.watch = None);
    }

    pub fn mapping(&self) -> Mapping {
        Mapping::of(self.state.lock().queue.memory())
    }

    /// Asks for the stretches of `window` that are neither here nor on their way, as far as slots go.
    fn read_ahead(&self, state: &mut State, source: Source<'_>, window: &Range<Bytes>) {
        let kept = window.start.saturating_sub(self.slot_size)..window.end;
        let is_kept = |slot: &Slot| source.is_in(slot) && kept.contains(&slot.range.start);
        let slots = (state.held.iter().chain(&state.queued)).filter(|slot| source.is_in(slot));
        let mut known = Vec::from_iter(slots.map(|slot| slot.range.start));
        known.sort_unstable();

        for start in self.cut(window.clone()).map(|part| part.start) {
            if known.binary_search(&start).is_ok() {
                continue;
            }
            let index = state.free.pop_front().or_else(|| {
                let oldest = state.held.iter().position(|slot| !is_kept(slot))?;
                Some(state.held.remove(oldest)?.index)
            });
            let Some(index) = index else {
                return;
            };
            let range = start..source.size.min(start + self.slot_size);
            let mut slot = Slot::new(index, source.inode, range.clone());
            slot.watch = Some(source.inode.watch(range));
            self.enqueue(state, slot);
        }
    }
}
