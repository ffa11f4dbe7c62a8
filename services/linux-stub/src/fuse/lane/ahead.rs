//! Reading ahead of a program, whatever the sizes and places of its calls.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use units::Bytes;

use super::{Lane, Opened, Piece, State, wait};

/// A file up to `end`, where nothing is on its way to the disk, until its version changes.
#[derive(Clone, Copy, Default)]
pub struct View {
    pub version: u64,
    pub end: Bytes,
}

#[derive(Clone, Copy)]
struct Reader<'a> {
    file: &'a Arc<Opened>,
    view: View,
}

impl Reader<'_> {
    fn has(self, piece: &Piece) -> bool {
        Arc::ptr_eq(&piece.file, self.file)
            && piece.view.version == self.view.version
            && piece.view.end >= self.view.end.min(piece.range.end)
    }
}

impl Lane {
    /// Shows `take` the `range` of the file part by part, and has the disk go on from there towards `horizon`.
    ///
    /// It stops short at the file's end, at an error, and if the lane has been retired. The caller asks
    /// dropsfs for the rest, and so learns which it was.
    pub fn read(
        &self,
        file: &Arc<Opened>,
        view: View,
        range: Range<Bytes>,
        horizon: Bytes,
        mut take: impl FnMut(&[u8]),
    ) {
        let reader = Reader { file, view };
        let mut state = self.state();
        for part in self.cut(range) {
            let start = part.start.round_down(self.slot);
            // Of two slots that are left over, one keeps the piece before for a step back.
            let reach = start + self.memory.round_down(self.slot) - self.slot * 2;
            let window = start..horizon.clamp(part.end, reach);
            let is_it = |piece: &Piece| reader.has(piece) && piece.range.start == start;
            let piece = loop {
                if state.is_retired {
                    return;
                }
                self.request(&mut state, reader, &window);
                match state.held.iter().position(is_it) {
                    Some(index) => break &state.held[index],
                    None => state = wait(&self.progress, state, Duration::MAX).0,
                }
            };
            let end = start + Bytes(piece.outcome.unwrap_or(0) as u64);
            let there = part.start..end.clamp(part.start, part.end);
            let span = self.span(&state.link, piece, &there);
            #[allow(unsafe_code)]
            // SAFETY: the disk has done with a piece that is held, and the lock keeps it so.
            take(unsafe { std::slice::from_raw_parts(span.as_ptr(), span.size()) });
            if there != part {
                return;
            }
        }
    }

    /// Asks for the pieces of `window` that are neither here nor on their way, as far as slots go.
    fn request(&self, state: &mut State, reader: Reader<'_>, window: &Range<Bytes>) {
        let kept = window.start.saturating_sub(self.slot)..window.end;
        let is_kept = |piece: &Piece| reader.has(piece) && kept.contains(&piece.range.start);
        let pieces = (state.held.iter().chain(&state.queue)).filter(|piece| reader.has(piece));
        let mut known = Vec::from_iter(pieces.map(|piece| piece.range.start));
        known.sort_unstable();

        for start in self.cut(window.clone()).map(|part| part.start) {
            if known.binary_search(&start).is_ok() {
                continue;
            }
            if state.free.is_empty() {
                let stalest = state.held.iter().position(|piece| !is_kept(piece));
                let stalest = stalest.and_then(|index| state.held.remove(index));
                state.free.extend(stalest.map(|piece| piece.slot));
            }
            let Some(piece) = self.new_piece(state, reader.file, start..start + self.slot) else {
                return;
            };
            let view = reader.view;
            self.send(state, Piece { view, ..piece });
        }
    }
}
