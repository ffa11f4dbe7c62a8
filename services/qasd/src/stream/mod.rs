//! An admitted stream: its requests, and its account.

mod layout;
pub mod pump;

use std::collections::VecDeque;
use std::sync::Arc;

use dsi::Content;
use qasd_api::{Account, Demand, Grant, OnMiss, Progress};
use units::Bytes;

use crate::engine::{Job, Owner};
use pump::Pump;

/// The most pieces of one stream's late packets that the scheduler sees.
pub const LATE_WINDOW: u32 = 16;

/// How a request of a period has ended.
pub enum Fate {
    InTime,
    /// It was served, and ended after its period.
    Late,
    Failed,
    /// It was never served.
    Missed,
}

/// A missed packet that is being made good, as best effort and so in pieces.
struct Late {
    request: das::Request<Job>,
    packet: u64,
    issued: Bytes,
}

pub struct Stream {
    pub name: String,
    pub grant: Grant,
    /// Its name with the scheduler.
    pub slot: das::StreamId,
    pub running: bool,
    pub pump: Pump,
    /// The process that may start it together with another.
    pub pid: u32,
    on_miss: OnMiss,
    account: Account,
    /// Requests of periods that have not met their fate.
    open: u32,
    /// `due` and `done` are booked for whole periods, since misses show only at the end of one.
    unbooked: Account,
    late: VecDeque<Late>,
    /// Of the first late packet: the pieces with the scheduler, and whether any has failed.
    late_pieces: u32,
    late_failed: bool,
}

impl Stream {
    pub fn new(demand: &Demand, grant: Grant, slot: das::StreamId, pump: Pump, pid: u32) -> Self {
        let usual = if demand.quality.is_hard() {
            OnMiss::Late
        } else {
            OnMiss::Gap
        };
        Self {
            name: demand.name.clone(),
            grant,
            slot,
            running: false,
            pump,
            pid,
            on_miss: demand.on_miss.unwrap_or(usual),
            account: Account::default(),
            open: 0,
            unbooked: Account::default(),
            late: VecDeque::with_capacity(grant.buffer.packets as usize),
            late_pieces: 0,
            late_failed: false,
        }
    }

    pub fn account(&self) -> Account {
        self.account
    }

    pub fn progress(&mut self) -> Progress {
        self.pump.report(self.account)
    }

    /// Whether the scheduler and the disk have nothing of it.
    pub fn is_idle(&self) -> bool {
        self.open == 0 && self.late_pieces == 0
    }

    /// The next request for a period, if a packet is ready for one.
    pub fn next_request(&mut self) -> Option<das::Request<Job>> {
        let transfer = self.pump.claim()?;
        self.open += 1;
        Some(das::Request {
            token: Job {
                owner: Owner::Stream(self.grant.id, transfer.packet),
                memory: Arc::clone(self.pump.buffer().data()),
                start: transfer.data.start,
            },
            position: transfer.at,
            size: Bytes(transfer.data.len() as u64),
            direction: self.grant.direction,
        })
    }

    pub fn conclude(&mut self, request: das::Request<Job>, packet: u64, fate: Fate) {
        self.open -= 1;
        self.unbooked.due += 1;
        self.unbooked.done += u64::from(matches!(fate, Fate::InTime));
        if self.open == 0 {
            self.book();
        }
        match (fate, self.on_miss) {
            (Fate::InTime | Fate::Late, _) => self.settle(packet, request.size, Content::Data),
            (Fate::Failed, _) => self.settle(packet, request.size, Content::Failed),
            (Fate::Missed, OnMiss::Gap) => self.settle(packet, request.size, Content::Gap),
            (Fate::Missed, OnMiss::Late) => {
                let issued = Bytes::ZERO;
                self.late.push_back(Late {
                    request,
                    packet,
                    issued,
                });
            }
        }
    }

    pub fn book(&mut self) {
        let period = std::mem::take(&mut self.unbooked);
        self.account.due += period.due;
        self.account.done += period.done;
    }

    /// The next piece of the first late packet, if the window has room for it.
    pub fn issue_late(&mut self, piece_size: Bytes) -> Option<das::Request<Job>> {
        let Late {
            request, issued, ..
        } = self.late.front_mut()?;
        let size = (request.size - *issued).min(piece_size);
        if size == Bytes::ZERO || self.late_pieces == LATE_WINDOW {
            return None;
        }
        let skip = std::mem::replace(issued, *issued + size);
        self.late_pieces += 1;
        Some(das::Request {
            token: Job {
                owner: Owner::LateStream(self.grant.id),
                memory: Arc::clone(&request.token.memory),
                start: request.token.start + skip.as_usize(),
            },
            position: request.position + skip,
            size,
            direction: request.direction,
        })
    }

    pub fn finish_late_piece(&mut self, failed: bool) {
        self.late_pieces -= 1;
        self.late_failed |= failed;
        if let Some(late) = self.late.front()
            && (late.issued, self.late_pieces) == (late.request.size, 0)
        {
            let failed = std::mem::take(&mut self.late_failed);
            let content = if failed {
                Content::Failed
            } else {
                Content::Data
            };
            self.settle(late.packet, late.issued, content);
            self.late.pop_front();
        }
    }

    /// Makes nothing good any more, for a stream that is leaving.
    pub fn give_up(&mut self) {
        (self.running, self.on_miss) = (false, OnMiss::Gap);
        self.late.clear();
        self.pump.close();
    }

    fn settle(&mut self, packet: u64, size: Bytes, content: Content) {
        match content {
            Content::Gap => self.account.gaps += 1,
            Content::Failed => self.account.errors += 1,
            Content::Data | Content::Zeros => self.account.bytes += size,
        }
        self.pump.settle(packet, content);
    }
}
