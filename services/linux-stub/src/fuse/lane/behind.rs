//! Writing behind a program, whatever the sizes and places of its calls.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use dropsfs_api::relay::Identity;
use units::{Bytes, Direction};

use super::{Lane, Opened, Piece, State, overlap, wait, within};

/// One where the file grows, and one for a writer that goes back to its header.
const MOST_FILLING: usize = 2;

impl Lane {
    /// Waits only while the buffer is full. Says how much it took, which is less than all if it has been
    /// retired, or if the volume is so full that an error must not come later.
    pub fn write(&self, file: &Arc<Opened>, offset: Bytes, data: &[u8]) -> usize {
        let mut state = self.state();
        for part in self.cut(offset..offset + Bytes::of(data)) {
            let stretch = part.start.round_down(self.slot);
            let is_here = |piece: &Piece| {
                piece.file.identity() == file.identity()
                    && piece.range.start.round_down(self.slot) == stretch
            };
            let is_apart =
                |piece: &Piece| piece.range.end < part.start || part.end < piece.range.start;
            self.seal(&mut state, |piece| is_here(piece) && is_apart(piece));

            let mut piece = loop {
                let found = state.held.iter().position(is_here);
                if let Some(piece) = found.and_then(|index| state.held.remove(index)) {
                    break piece;
                }
                if state.is_retired || !self.volume.has_space_for(self.slot) {
                    return within(&part, offset).start;
                }
                match self.new_piece(&mut state, file, part.clone()) {
                    Some(piece) => break piece,
                    None => state = wait(&self.progress, state, Duration::MAX).0,
                }
            };
            let span = self.span(&state.link, &piece, &part);
            span.copy_from(&data[within(&part, offset)]);
            piece.range = piece.range.start.min(part.start)..piece.range.end.max(part.end);
            if piece.range.end == stretch + self.slot {
                self.send(&mut state, piece);
                continue;
            }
            state.held.push_back(piece);
            if state.held.len() > MOST_FILLING
                && let Some(stalest) = state.held.pop_front()
            {
                self.send(&mut state, stalest);
            }
        }
        data.len()
    }

    /// Sends the `chosen` of the pieces that are being filled.
    pub(super) fn seal(&self, state: &mut State, chosen: impl Fn(&Piece) -> bool) {
        while self.direction == Direction::Write
            && let Some(index) = state.held.iter().position(&chosen)
            && let Some(piece) = state.held.remove(index)
        {
            self.send(state, piece);
        }
    }

    /// Returns once dropsfs has all of `file`, or once no piece has ended for as long as `patience`.
    pub fn drain(&self, file: Identity, patience: Option<Duration>) {
        let is_its = |piece: &Piece| piece.file.identity() == file;
        let mut state = self.state();
        self.seal(&mut state, is_its);
        // What the file's other writers send from now on is not waited for.
        let Some(last) = state.queue.iter().rposition(is_its) else {
            return;
        };
        let (goal, mut gives_up) = (state.ended + last as u64, false);
        while state.ended <= goal && !gives_up {
            (state, gives_up) = wait(&self.progress, state, patience.unwrap_or(Duration::MAX));
        }
    }

    pub fn drain_all(&self) {
        let mut state = self.state();
        while self.direction == Direction::Write && !state.queue.is_empty() {
            state = wait(&self.progress, state, Duration::MAX).0;
        }
    }

    /// From the first byte that it holds of `file` to the last.
    pub fn extent_of(&self, file: Identity) -> Option<Range<Bytes>> {
        let state = self.state();
        let ranges = state.pieces_of(file).map(|piece| piece.range.clone());
        ranges.reduce(|one, other| one.start.min(other.start)..one.end.max(other.end))
    }

    /// Copies of what it holds of a `range` of `file`, each with its offset. The oldest is first.
    pub fn unwritten(&self, file: Identity, range: &Range<Bytes>) -> Vec<(Bytes, Vec<u8>)> {
        let state = self.state();
        let copy = |piece: &Piece| {
            let part = Some(overlap(&piece.range, range)).filter(|part| !part.is_empty())?;
            let mut data = vec![0; (part.end - part.start).as_usize()];
            self.span(&state.link, piece, &part).copy_to(&mut data);
            Some((part.start, data))
        };
        state.pieces_of(file).filter_map(copy).collect()
    }
}

impl State {
    fn pieces_of(&self, file: Identity) -> impl Iterator<Item = &Piece> {
        (self.queue.iter().chain(&self.held)).filter(move |piece| piece.file.identity() == file)
    }
}
