//! Runs of neighbouring blocks, and sets of them.

use std::collections::BTreeMap;
use std::ops::Range;

/// The number of a block on the volume.
pub type Block = u64;

/// The blocks from `start` up to, but without, `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub start: Block,
    pub end: Block,
}

impl Run {
    pub fn new(start: Block, len: u64) -> Self {
        let end = start + len;
        Self { start, end }
    }

    pub fn len(self) -> u64 {
        self.end - self.start
    }

    pub fn blocks(self) -> Range<Block> {
        self.start..self.end
    }

    /// Its first `len` blocks at most.
    pub fn first(self, len: u64) -> Self {
        Self::new(self.start, self.len().min(len))
    }

    pub fn intersection(self, other: Self) -> Option<Self> {
        let (start, end) = (self.start.max(other.start), self.end.min(other.end));
        (start < end).then_some(Self { start, end })
    }

    pub fn covers(self, other: Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }
}

/// A set of blocks, stored as maximal runs.
#[derive(Debug, Default)]
pub struct RunSet {
    ends: BTreeMap<Block, Block>,
    len: u64,
}

impl RunSet {
    /// The number of blocks.
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn iter(&self) -> impl Iterator<Item = Run> {
        self.ends.iter().map(|(&start, &end)| Run { start, end })
    }

    /// The parts of `run` that are in the set, in order.
    pub fn within(&self, run: Run) -> impl Iterator<Item = Run> {
        let before = self.ends.range(..run.start).next_back();
        (before.into_iter().chain(self.ends.range(run.blocks())))
            .filter_map(move |(&start, &end)| run.intersection(Run { start, end }))
    }

    /// The parts of `run` that are not in the set, in order.
    pub fn gaps(&self, run: Run) -> impl Iterator<Item = Run> {
        let mut start = run.start;
        let parts = self.within(run).chain([Run::new(run.end, 0)]);
        let gaps = parts.map(move |part| Run {
            start: std::mem::replace(&mut start, part.end),
            end: part.start,
        });
        gaps.filter(|gap| gap.len() > 0)
    }

    pub fn overlaps(&self, run: Run) -> bool {
        self.within(run).next().is_some()
    }

    pub fn insert(&mut self, mut run: Run) {
        self.remove(run);
        self.len += run.len();
        if let Some(end) = self.ends.remove(&run.end) {
            run.end = end;
        }
        match self.ends.range_mut(..run.start).next_back() {
            Some((_, end)) if *end == run.start => *end = run.end,
            _ => drop(self.ends.insert(run.start, run.end)),
        }
    }

    pub fn remove(&mut self, run: Run) {
        while let Some((&start, &end)) = self.ends.range(..run.end).next_back()
            && let Some(common) = run.intersection(Run { start, end })
        {
            self.len -= common.len();
            self.ends.remove(&start);
            if start < run.start {
                self.ends.insert(start, run.start);
            }
            if run.end < end {
                self.ends.insert(run.end, end);
            }
        }
    }
}

impl FromIterator<Run> for RunSet {
    fn from_iter<I: IntoIterator<Item = Run>>(runs: I) -> Self {
        let mut set = Self::default();
        runs.into_iter().for_each(|run| set.insert(run));
        set
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_set_of_runs_holds_what_a_set_of_blocks_holds() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut runs, mut blocks) = (RunSet::default(), BTreeSet::new());
        for _ in 0..5000 {
            let run = Run::new(random.u64(..200), random.u64(1..30));
            let found = runs.within(run).flat_map(Run::blocks);
            assert!(found.eq(blocks.range(run.blocks()).copied()));
            let absent = run.blocks().filter(|block| !blocks.contains(block));
            assert!(runs.gaps(run).flat_map(Run::blocks).eq(absent));
            if random.bool() {
                runs.insert(run);
                blocks.extend(run.blocks());
            } else {
                runs.remove(run);
                blocks.retain(|block| !run.blocks().contains(block));
            }
            assert_eq!(runs.len(), blocks.len() as u64);
            assert!(runs.iter().all(|run| !blocks.contains(&run.end)));
        }
    }
}
