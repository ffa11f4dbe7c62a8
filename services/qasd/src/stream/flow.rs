//! A stream's requests on their way, and its account of them.

use std::collections::VecDeque;
use std::sync::Arc;

use dsi::Content;
use qasd_api::{Account, Grant, OnMiss};
use units::Bytes;

use super::{Claim, Source};
use crate::engine::{Job, Owner};

/// The most pieces of what one stream has missed that the scheduler sees.
pub const LATE_WINDOW: u32 = 16;
/// The scheduler lets a client with so few go ahead of greedy ones.
const SHORT_WINDOW: u32 = 4;

/// How a request of a period has ended.
pub enum Ending {
    InTime,
    /// It was served, and ended after its period.
    Late,
    Failed,
    /// It was never served.
    Missed,
}

pub struct Flow {
    pub grant: Grant,
    pub account: Account,
    on_miss: OnMiss,
    /// Whether a period first takes what earlier ones have missed.
    pub retries: bool,
    /// Requests of periods that have not ended.
    open: usize,
    /// `due` and `done` are booked for whole periods, since misses show only at the end of one.
    unbooked: Account,
    /// Missed requests. The first is being retried, as best effort and so in pieces.
    late: VecDeque<das::Request<Job>>,
    repair: Repair,
}

#[derive(Default)]
struct Repair {
    issued: Bytes,
    pieces_with_scheduler: u32,
    failed: bool,
}

impl Flow {
    pub fn new(grant: Grant, on_miss: OnMiss) -> Self {
        Self {
            grant,
            account: Account::default(),
            on_miss,
            retries: false,
            open: 0,
            unbooked: Account::default(),
            late: VecDeque::with_capacity(max_unsettled(&grant)),
            repair: Repair::default(),
        }
    }

    /// Takes new terms, and the memory that they need.
    pub fn set_grant(&mut self, grant: Grant) {
        self.grant = grant;
        let unsettled = self.open + self.late.len();
        (self.late).reserve(max_unsettled(&grant).max(unsettled) - self.late.len());
    }

    /// Whether the scheduler and the disk have nothing of it.
    pub fn is_idle(&self) -> bool {
        self.open == 0 && self.repair.pieces_with_scheduler == 0
    }

    /// The next request for a period, if one is ready and could be kept should it be missed.
    pub fn next_request(&mut self, source: &mut dyn Source) -> Option<Claim> {
        let grant = self.grant;
        let has_room = self.open + self.late.len() < max_unsettled(&grant);
        let new = || has_room.then(|| source.claim(&grant))?;
        let claim = self.next_retry().or_else(new)?;
        self.open += usize::from(matches!(claim, Claim::Transfer(_)));
        Some(claim)
    }

    /// The oldest missed request that best effort has not begun.
    fn next_retry(&mut self) -> Option<Claim> {
        let oldest = usize::from(self.is_repairing());
        self.retries
            .then(|| self.late.remove(oldest))?
            .map(Claim::Transfer)
    }

    pub fn is_repairing(&self) -> bool {
        self.repair.issued > Bytes::ZERO
    }

    pub fn finish(&mut self, source: &mut dyn Source, request: das::Request<Job>, ending: Ending) {
        self.open -= 1;
        self.unbooked.due += 1;
        self.unbooked.done += u64::from(matches!(ending, Ending::InTime));
        if self.open == 0 {
            self.book();
        }
        match (ending, self.on_miss) {
            (Ending::InTime | Ending::Late, _) => self.settle(source, &request, Content::Data),
            (Ending::Failed, _) => self.settle(source, &request, Content::Failed),
            (Ending::Missed, OnMiss::Gap) => self.settle(source, &request, Content::Gap),
            (Ending::Missed, OnMiss::Late) => {
                debug_assert!(self.late.len() < self.late.capacity());
                self.late.push_back(request);
            }
        }
    }

    pub fn book(&mut self) {
        let period = std::mem::take(&mut self.unbooked);
        self.account.due += period.due;
        self.account.done += period.done;
    }

    /// The next piece of the first missed request, if the window has room for it.
    pub fn issue_late(&mut self, piece_size: Bytes) -> Option<das::Request<Job>> {
        let (request, skip) = (self.late.front()?, self.repair.issued);
        let size = (request.size - skip).min(piece_size);
        let window = if self.retries {
            SHORT_WINDOW
        } else {
            LATE_WINDOW
        };
        if size == Bytes::ZERO || self.repair.pieces_with_scheduler == window {
            return None;
        }
        self.repair.issued += size;
        self.repair.pieces_with_scheduler += 1;
        Some(das::Request {
            token: Job {
                owner: Owner::LateStream(self.grant.id),
                number: request.token.number,
                memory: Arc::clone(&request.token.memory),
                start: request.token.start + skip.as_usize(),
            },
            position: request.position + skip,
            size,
            direction: request.direction,
        })
    }

    pub fn finish_late_piece(&mut self, source: &mut dyn Source, failed: bool) {
        self.repair.pieces_with_scheduler -= 1;
        self.repair.failed |= failed;
        let all_issued = (self.late.front()).is_some_and(|late| late.size == self.repair.issued);
        if all_issued
            && self.repair.pieces_with_scheduler == 0
            && let Some(request) = self.late.pop_front()
        {
            let content = match std::mem::take(&mut self.repair).failed {
                true => Content::Failed,
                false => Content::Data,
            };
            self.settle(source, &request, content);
        }
    }

    /// Retries nothing any more.
    pub fn give_up(&mut self) {
        self.on_miss = OnMiss::Gap;
        self.late.clear();
    }

    fn settle(&mut self, source: &mut dyn Source, request: &das::Request<Job>, content: Content) {
        match content {
            Content::Gap => self.account.gaps += 1,
            Content::Failed => self.account.errors += 1,
            Content::Data | Content::Zeros => self.account.bytes += request.size,
        }
        source.settle(request.token.number, request.size, content);
    }
}

/// How many requests can be open or late. A miss must find room without allocating.
fn max_unsettled(grant: &Grant) -> usize {
    grant.buffer.packets.max(3 * grant.requests) as usize
}
