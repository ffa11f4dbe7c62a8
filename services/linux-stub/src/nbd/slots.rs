//! Shares out a queue's tags and memory, which bounds what one connection can have under way.

use std::ops::Range;

use platform::Monitor;

pub struct Slots {
    free: Monitor<Free>,
    depth: usize,
}

struct Free {
    tags: Vec<u32>,
    /// In order, and none touches the next.
    runs: Vec<Range<usize>>,
}

/// A tag and some bytes of the memory, until it is dropped.
pub struct Slot<'a> {
    slots: &'a Slots,
    pub tag: u32,
    pub bytes: Range<usize>,
}

impl Slots {
    pub fn new(depth: u32, memory: usize) -> Self {
        let (tags, runs) = ((0..depth).collect(), Vec::from_iter(Some(0..memory)));
        Self {
            free: Monitor::new(Free { tags, runs }),
            depth: depth as usize,
        }
    }

    pub fn try_take(&self, size: usize) -> Option<Slot<'_>> {
        self.cut(&mut self.free.lock(), size)
    }

    pub fn take(&self, size: usize) -> Slot<'_> {
        let mut free = self.free.lock();
        loop {
            match self.cut(&mut free, size) {
                Some(slot) => return slot,
                None => free = self.free.wait(free),
            }
        }
    }

    pub fn wait_until_all_are_free(&self) {
        drop(self.free.wait_until(|free| free.tags.len() == self.depth));
    }

    /// The first fit is what was used last, and so is still in the processor's cache.
    fn cut(&self, free: &mut Free, size: usize) -> Option<Slot<'_>> {
        let &tag = free.tags.last()?;
        let mut bytes = 0..0;
        if size > 0 {
            let index = free.runs.iter().position(|run| run.len() >= size)?;
            let run = &mut free.runs[index];
            bytes = run.start..run.start + size;
            run.start = bytes.end;
            if Range::is_empty(run) {
                free.runs.remove(index);
            }
        }
        free.tags.pop();
        Some(Slot {
            slots: self,
            tag,
            bytes,
        })
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        let mut free = self.slots.free.lock();
        let Free { tags, runs } = &mut *free;
        tags.push(self.tag);
        if !self.bytes.is_empty() {
            let index = runs.partition_point(|run| run.start < self.bytes.start);
            runs.insert(index, self.bytes.clone());
            runs.dedup_by(|next, run| {
                let touch = run.end == next.start;
                if touch {
                    run.end = next.end;
                }
                touch
            });
        }
        drop(free);
        self.slots.free.notify_all();
    }
}

#[test]
fn slots_never_overlap_and_join_up_again() {
    let (slots, mut random) = (Slots::new(16, 100), fastrand::Rng::with_seed(1));
    let mut held: Vec<Slot<'_>> = Vec::new();
    for _ in 0..10_000 {
        match slots.try_take(random.usize(..20)) {
            Some(new) => {
                let is_apart = |old: &Slot<'_>| {
                    old.tag != new.tag && old.bytes.clone().all(|byte| !new.bytes.contains(&byte))
                };
                assert!(held.iter().all(is_apart) && new.bytes.end <= 100);
                held.push(new);
            }
            None => drop(held.swap_remove(random.usize(..held.len()))),
        }
    }
    held.clear();
    assert!(slots.try_take(100).is_some());
}
