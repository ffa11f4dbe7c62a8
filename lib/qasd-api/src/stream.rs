use std::ops::Range;
use std::sync::Mutex;
use std::time::Duration;

use platform::{Handle, lock};
use serde::{Deserialize, Serialize};
use units::{Bandwidth, Bytes};

use crate::protocol::Client;
use crate::{Account, Demand, Grant, Result};

/// So few that the disk does not wait while qasd takes them in.
const EXTENTS_PER_CALL: usize = 1024;

/// `size` bytes of a stream, from `offset`, lie in one run `at` a position on the disk. All three
/// are whole sectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub offset: Bytes,
    pub at: Bytes,
    pub size: Bytes,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub account: Account,
    /// Every packet before this offset has been done or given up.
    pub settled: Bytes,
    /// What was given up of a recording since the last report, in order. The disk holds old data
    /// there. If reports are too rare, the last range takes in the good data between the losses.
    pub lost: Vec<Range<Bytes>>,
    /// The packet with the end mark has been settled, or a recording has outgrown its layout.
    pub ended: bool,
}

/// An admitted stream.
///
/// Packet by packet, qasd reads the stream into the [buffer](Self::buffer) as its sender, or
/// writes it from there as its receiver. It makes no request for a packet that is not ready. Every
/// packet is full but the last, which has the end mark.
pub struct Stream {
    handle: Handle,
    grant: Mutex<Grant>,
    buffer: dsi::Buffer,
}

impl Stream {
    pub(crate) fn admit(handle: Handle, demand: &Demand) -> Result<Self> {
        let grant = handle.admit(demand.clone())?;
        Ok(Self {
            buffer: dsi::Buffer::map(&handle, grant.buffer)?,
            grant: Mutex::new(grant),
            handle,
        })
    }

    pub fn grant(&self) -> Grant {
        *lock(&self.grant)
    }

    /// For making the other end, or for lending to whoever will.
    pub fn buffer(&self) -> &dsi::Buffer {
        &self.buffer
    }

    /// Says where the stream lies, on from the last call and `up_to` an offset. The stream waits
    /// there for more, unless this is `complete`: then it ends there.
    ///
    /// What no extent covers is a hole, which a recording may not have. Each run of a packet on the
    /// disk takes one of a period's requests, and a packet is lost if any of them is. A recording's
    /// end is filled up with zeros to a multiple of 4 KiB, as far as its extents reach.
    pub fn lay_out(&self, extents: &[Extent], up_to: Bytes, complete: bool) -> Result<()> {
        let mut rest = extents;
        loop {
            let extents;
            (extents, rest) = rest.split_at(rest.len().min(EXTENTS_PER_CALL));
            let up_to = rest.first().map_or(up_to, |next| next.offset);
            (self.handle).lay_out(extents.to_vec(), up_to, complete && rest.is_empty())?;
            if rest.is_empty() {
                return Ok(());
            }
        }
    }

    /// Starts or resumes, and returns the time until the first period begins.
    pub fn start(&self) -> Result<Duration> {
        self.start_with(&[])
    }

    /// Starts this and `others` of the same disk so that their first periods begin together.
    pub fn start_with(&self, others: &[&Self]) -> Result<Duration> {
        let with = others.iter().map(|other| other.grant().id).collect();
        self.handle.start(with)
    }

    /// Begins no further period. The reservation and the position are kept.
    pub fn stop(&self) -> Result<()> {
        self.handle.stop()
    }

    /// Makes a playback go on from `offset`, a multiple of the request size, also after its end.
    /// Returns the number of the first packet from there. Those before it are still to come.
    pub fn seek(&self, offset: Bytes) -> Result<u64> {
        self.handle.seek(offset)
    }

    /// Asks for another bandwidth, with all else the same. The buffer must hold two periods of it.
    /// After a refusal the old terms stand.
    pub fn change(&self, bandwidth: Bandwidth) -> Result<Grant> {
        let mut grant = lock(&self.grant);
        *grant = self.handle.change(bandwidth)?;
        Ok(*grant)
    }

    pub fn progress(&self) -> Result<Progress> {
        self.handle.progress()
    }

    /// Gives up the reservation, and returns once the disk will not touch the stream's extents
    /// again. Dropping the stream does the same without waiting.
    pub fn leave(&self) -> Result<()> {
        self.handle.leave()
    }
}
