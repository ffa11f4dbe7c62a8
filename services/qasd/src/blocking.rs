//! Plain reads and writes of any bytes, for programs that take a disk for a file.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use dsi::ring::Consumer;
use platform::{Errno, Memory, Result, Span};
use qasd_api::{Completion, Request};
use units::{Bytes, Direction};

use crate::disk::Disk;
use crate::lock;
use crate::queue::Queue;

/// `buffer` must lie on the disk.
pub fn read(disk: &Disk, at: Bytes, buffer: &mut [u8]) -> Result<()> {
    let (start, size, part) = whole_sectors(disk, at, buffer);
    let memory = request(disk, Direction::Read, start, size, |_| Ok(()))?;
    memory.span(part).ok_or(Errno::INVALID)?.copy_to(buffer);
    Ok(())
}

/// `data` must lie on the disk. The rest of a sector that it only touches is read first.
pub fn write(disk: &Disk, at: Bytes, data: &[u8]) -> Result<()> {
    let (start, size, part) = whole_sectors(disk, at, data);
    let _alone = (part.len() < size.as_usize()).then(|| lock(&disk.patching));
    let fill = |memory: Span<'_>| {
        for rest in [0..part.start, part.end..size.as_usize()] {
            if !rest.is_empty() {
                let mut kept = vec![0; rest.len()];
                read(disk, start + Bytes(rest.start as u64), &mut kept)?;
                memory.part(rest).ok_or(Errno::INVALID)?.copy_from(&kept);
            }
        }
        memory.part(part).ok_or(Errno::INVALID)?.copy_from(data);
        Ok(())
    };
    request(disk, Direction::Write, start, size, fill).map(drop)
}

/// A request of no size is a flush.
pub fn flush(disk: &Disk) -> Result<()> {
    request(disk, Direction::Write, Bytes::ZERO, Bytes::ZERO, |_| Ok(())).map(drop)
}

/// The start and size of the sectors that hold `bytes` from `at`, and where in them those are.
fn whole_sectors(disk: &Disk, at: Bytes, bytes: &[u8]) -> (Bytes, Bytes, Range<usize>) {
    let start = at.round_down(disk.whole.sector);
    let skip = (at - start).as_usize();
    let size = (at + Bytes::of(bytes)).round_up(disk.whole.sector) - start;
    (start, size, skip..skip + bytes.len())
}

/// Runs one best-effort request in a queue of its own, and returns that queue's memory.
fn request(
    disk: &Disk,
    direction: Direction,
    at: Bytes,
    size: Bytes,
    fill: impl FnOnce(Span<'_>) -> Result<()>,
) -> Result<Arc<Memory>> {
    let queue = Queue::internal(disk, size).map_err(|error| error.errno())?;
    fill(queue.shared.data.whole())?;
    let mut completions = Consumer::new(Arc::clone(&queue.shared.completions), 1);
    let mut run = || {
        let request = Request {
            tag: 0,
            direction,
            at,
            size,
            buffer: 0,
            deadline: None,
        };
        queue.submit_unchecked(None, &[request])?;
        while completions.wait(1, Duration::from_secs(60))? == 0 {}
        Completion::decode(completions.peek(0)?).result
    };
    run().map_err(|error| error.errno())?;
    Ok(Arc::clone(&queue.shared.data))
}
