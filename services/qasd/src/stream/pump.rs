//! qasd's end of a stream buffer: it turns packets into requests, and results into packets.
//!
//! A packet takes one request for each of its runs on the disk. Requests finish in any order and
//! packets must not. So a packet is first claimed, then settled run by run, and handed over once all
//! before it have been. Nothing here blocks or allocates.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use dsi::{Buffer, Content, Packet, Receiver, Sender};
use platform::Span;
use qasd_api::protocol::LOSSES_PER_REPORT;
use qasd_api::{Account, Grant, Progress};
use units::{Bytes, Direction};

use super::layout::{Layout, Place};
use super::{Claim, Source};
use crate::engine::{Job, Owner};
use crate::region::Region;

/// A recording's last packet is filled up with zeros to this, the largest block of a file system.
const PADDING: Bytes = Bytes::kib(4);

enum End {
    Playback(Sender),
    Recording(Receiver),
}

struct Claimed {
    offset: Bytes,
    packet: Packet,
    /// Where in the buffer's data it begins.
    start: usize,
    unsettled_runs: usize,
}

pub struct Pump {
    end: End,
    buffer: Buffer,
    pub layout: Layout,
    claimed: VecDeque<Claimed>,
    /// The part of the newest claimed packet for which no request has been made.
    unissued: Range<Bytes>,
    sector: Bytes,
    /// Where in the stream the next packet to be claimed begins. There is none after the last.
    next: Option<Bytes>,
    settled: Bytes,
    ended: bool,
    lost: Vec<Range<Bytes>>,
}

impl Pump {
    pub fn new(buffer: Buffer, region: Region, direction: Direction) -> Self {
        let shape = buffer.shape();
        Self {
            end: match direction {
                Direction::Read => End::Playback(Sender::new(buffer.clone())),
                Direction::Write => End::Recording(Receiver::new(buffer.clone())),
            },
            buffer,
            layout: Layout::new(region, direction, Bytes(shape.packet_size.into())),
            claimed: VecDeque::with_capacity(shape.packets as usize),
            unissued: Range::default(),
            sector: region.sector,
            next: Some(Bytes::ZERO),
            settled: Bytes::ZERO,
            ended: false,
            lost: Vec::with_capacity(LOSSES_PER_REPORT),
        }
    }

    /// Claims a packet if one is ready.
    fn claim_packet(&mut self, grant: &Grant) -> dsi::Result<Option<Claim>> {
        let ahead = self.claimed.len() as u32;
        let Some((offset, place)) = self.next.and_then(|at| Some((at, self.layout.place(at)?)))
        else {
            return Ok(None);
        };
        let (range, sent) = match &mut self.end {
            End::Playback(sender) => match sender.room()? > ahead {
                true => (sender.range(ahead)?, None),
                false => return Ok(None),
            },
            End::Recording(receiver) => match receiver.ready()? > ahead {
                true => (receiver.range(ahead)?, Some(receiver.packet(ahead)?)),
                false => return Ok(None),
            },
        };
        let memory = self.buffer.data().span(range.clone());
        let memory = memory.ok_or(dsi::Error::OutOfTurn)?;
        let (mut packet, size) = match sent {
            None => (packet_to_send(&place), place.size.round_up(self.sector)),
            Some(sent) => prepare_write(&place, sent, memory)?,
        };
        self.unissued = offset..Bytes(offset.0.saturating_add(size.0));
        let unsettled_runs = self.layout.runs(self.unissued.clone()).count();
        match (sent, unsettled_runs) {
            (Some(_), _) => {}
            (None, 0) => packet.content = Content::Zeros,
            (None, _) => self.zero_holes(memory, place.size),
        }
        self.claimed.push_back(Claimed {
            offset,
            packet,
            start: range.start,
            unsettled_runs,
        });
        self.next = (!packet.end).then(|| offset + Bytes(packet.size.into()));
        let claim = self.claim_run(grant).unwrap_or(Claim::Hole);
        self.hand_over();
        Ok(Some(claim))
    }

    /// Zeroes what no run will fill of the first `size` bytes of the packet that is being claimed.
    fn zero_holes(&self, memory: Span<'_>, size: Bytes) {
        let mut filled = 0;
        for run in self.layout.runs(self.unissued.clone()) {
            let start = (run.offset - self.unissued.start).as_usize();
            zero(memory, filled..start);
            filled = start + run.size.as_usize();
        }
        zero(memory, filled..size.as_usize());
    }

    /// The request for the next run of the newest claimed packet.
    fn claim_run(&mut self, grant: &Grant) -> Option<Claim> {
        let rest = std::mem::take(&mut self.unissued);
        let run = self.layout.runs(rest.clone()).next()?;
        self.unissued = run.offset + run.size..rest.end;
        let newest = self.claimed.back()?;
        Some(Claim::Transfer(das::Request {
            token: Job {
                owner: Owner::Stream(grant.id),
                number: self.next_number() - 1,
                memory: Arc::clone(self.buffer.data()),
                start: newest.start + (run.offset - newest.offset).as_usize(),
            },
            position: run.at,
            size: run.size,
            direction: grant.direction,
        }))
    }

    fn hand_over(&mut self) {
        while let Some(&Claimed {
            offset,
            packet,
            unsettled_runs: 0,
            ..
        }) = self.claimed.front()
        {
            self.claimed.pop_front();
            self.settled = Bytes(offset.0.saturating_add(packet.size.into()));
            self.ended = packet.end;
            // Claiming has shown that the packet is ours, and no client can take that back.
            _ = match &mut self.end {
                End::Playback(sender) => sender.send(packet),
                End::Recording(receiver) => receiver.release(1),
            };
            if matches!(self.end, End::Recording(_)) {
                if packet.content != Content::Data {
                    self.lose(offset..self.settled);
                }
                if packet.end {
                    self.close();
                }
            }
        }
    }

    fn lose(&mut self, range: Range<Bytes>) {
        let full = self.lost.len() == LOSSES_PER_REPORT;
        match self.lost.last_mut() {
            _ if range.is_empty() => {}
            Some(last) if full || last.end == range.start => last.end = range.end,
            _ => self.lost.push(range),
        }
    }

    /// Claims no more, and tells the client not to wait.
    pub fn close(&mut self) {
        (self.next, self.unissued) = (None, Range::default());
        match &mut self.end {
            End::Playback(sender) => {
                // What is cancelled is no gap: the client may come back for it.
                self.claimed.clear();
                sender.close();
            }
            End::Recording(receiver) => receiver.close(),
        }
    }

    /// Goes on from `offset`, with the packet whose number this returns.
    pub fn seek(&mut self, offset: Bytes) -> u64 {
        (self.next, self.ended) = (Some(offset), false);
        self.next_number()
    }

    /// Each loss is reported once.
    pub fn report(&mut self, account: Account) -> Progress {
        Progress {
            account,
            settled: self.settled,
            lost: self.lost.drain(..).collect(),
            ended: self.ended,
        }
    }

    fn handed_over(&self) -> u64 {
        match &self.end {
            End::Playback(sender) => sender.sent(),
            End::Recording(receiver) => receiver.released(),
        }
    }

    fn next_number(&self) -> u64 {
        self.handed_over() + self.claimed.len() as u64
    }
}

impl Source for Pump {
    fn claim(&mut self, grant: &Grant) -> Option<Claim> {
        self.claim_run(grant).or_else(|| {
            let claim = self.claim_packet(grant);
            claim.inspect_err(|_| self.close()).unwrap_or(None)
        })
    }

    fn settle(&mut self, packet: u64, _: Bytes, content: Content) {
        let ahead = packet.wrapping_sub(self.handed_over()) as usize;
        if let Some(claimed) = self.claimed.get_mut(ahead) {
            claimed.unsettled_runs -= 1;
            if content != Content::Data && claimed.packet.content != Content::Failed {
                claimed.packet.content = content;
            }
        }
        self.hand_over();
    }
}

fn packet_to_send(place: &Place) -> Packet {
    Packet {
        end: place.last,
        ..Packet::data(place.size.0 as u32)
    }
}

/// As much of what a recording's client has `sent` as fits, and how much of `memory` to write.
fn prepare_write(place: &Place, sent: Packet, memory: Span<'_>) -> dsi::Result<(Packet, Bytes)> {
    if (sent.size as usize) < memory.size() && !sent.end {
        return Err(dsi::Error::Corrupt);
    }
    let size = place.size.min(Bytes(sent.size.into()));
    let packet = Packet {
        size: size.0 as u32,
        end: sent.end || size.0 < sent.size.into(),
        ..sent
    };
    let padded = match sent.content {
        Content::Data => size.round_up(PADDING).min(Bytes(memory.size() as u64)),
        _ => Bytes::ZERO,
    };
    zero(memory, size.as_usize()..padded.as_usize());
    Ok((packet, padded))
}

/// A range that runs backwards is empty.
fn zero(memory: Span<'_>, range: Range<usize>) {
    if let Some(part) = memory.part(range) {
        part.zero();
    }
}
