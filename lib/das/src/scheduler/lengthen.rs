//! Joining the pieces of a large best-effort request again, while there is slack for it.
//!
//! Pieces keep a stream from waiting long, but on a disk that writes through, each costs most of a
//! revolution.

use std::time::Duration;

use units::Bytes;

use super::Scheduler;
use crate::queue::Source;
use crate::{Kind, Request};

/// Whoever arrives meanwhile waits no longer than this.
const LONGEST: Duration = Duration::from_millis(100);

impl<T> Scheduler<T> {
    /// Lets [`Self::lengthen`] go up to these sizes: see [`qas::Disk::larger_worst_cases`].
    pub fn with_larger_worst_cases(mut self, by_size: Vec<(Bytes, Duration)>) -> Self {
        self.larger_worst_cases = by_size;
        self.larger_worst_cases.retain(|&(_, time)| time <= LONGEST);
        self
    }

    /// Extends the `request` that [`Self::next`] has just returned, if it is best effort, over the same
    /// client's requests that adjoin it on the disk, as far as no promise suffers.
    ///
    /// `joins(earlier, later)` says whether one transfer can serve both. It keeps the earlier's token.
    pub fn lengthen(
        &mut self,
        request: &mut Request<T>,
        joins: impl Fn(&Request<T>, &Request<T>) -> bool,
    ) {
        let Some(source @ Source::Client(client)) = self.running.as_ref().map(|it| it.source)
        else {
            return;
        };
        let adjoin = |earlier: &Request<T>, later: &Request<T>| {
            earlier.position.checked_add(earlier.size) == Some(later.position)
                && earlier.direction == later.direction
                && earlier.size.min(later.size) > Bytes::ZERO
                && joins(earlier, later)
        };
        let mut worst_case = None;
        loop {
            let end = Bytes(request.position.0.saturating_add(request.size.0));
            let (after, before) = (
                self.queue.index_from(end),
                self.queue.index_from(request.position),
            );
            let neighbour = [after, before.wrapping_sub(1)]
                .into_iter()
                .find_map(|index| {
                    let entry = self
                        .queue
                        .entries
                        .get(index)
                        .filter(|it| it.source == source)?;
                    let other = self.queue.request(entry);
                    let size = request.size.checked_add(other.size)?;
                    (adjoin(request, other) || adjoin(other, request)).then_some((index, size))
                });
            let Some((index, size)) = neighbour else {
                break;
            };
            let fitting = self
                .larger_worst_cases
                .iter()
                .find(|&&(most, _)| size <= most);
            match fitting.map(|&(_, time)| time) {
                Some(time) if worst_case == Some(time) || self.can_spare(time) => {
                    worst_case = Some(time)
                }
                _ => break,
            }
            let (other, ..) = self.queue.remove(index);
            self.clients.dispatched(client);
            if other.position < request.position {
                *request = other;
            }
            request.size = size;
        }

        if let (Some(worst_case), Some(running)) = (worst_case, &mut self.running) {
            let Request {
                position,
                size,
                direction,
                ..
            } = *request;
            running.worst_case = running.worst_case.max(worst_case);
            running.target =
                (self.estimators.as_ref()).map(|[it, _]| it.locate(position, size, direction));
            self.head = Bytes(position.0.saturating_add(size.0));
            self.prepared = None;
        }
    }

    fn can_spare(&self, time: Duration) -> bool {
        match self.timetable.settings.kind {
            Kind::Drops => self.timetable.can_wait_until(self.now + time),
            Kind::Thesis | Kind::Priority => false,
            Kind::None => true,
        }
    }
}
