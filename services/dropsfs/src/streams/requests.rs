//! How many requests a stream needs where its file is not in one piece.
//!
//! Admission counts one request for each packet. A packet that spans a break in the file's layout takes
//! one more, so such a stream asks for the most that any period can need.

use qasd_api::{Demand, Extent, Grant, Stream};
use units::{Bandwidth, Bytes};

use crate::failure::{Failure, Result};

/// No request is smaller than a block of any volume, so that a gap is a whole number of blocks.
pub const SMALLEST_REQUEST: Bytes = Bytes::kib(4);
/// A hard disk moves about so much in the time of one seek.
const SEEK_COST: Bytes = Bytes::mib(1);

/// The most requests of this `size` that it takes to move `bytes` of `extents`, from any packet on.
fn most_requests(extents: &[Extent], size: Bytes, bytes: Bytes) -> u64 {
    let (packets, packet_of) = (bytes.div_ceil(size).max(1), |offset: Bytes| {
        offset.0 / size.0
    });
    let breaks = Vec::from_iter(extents.windows(2).filter_map(|pair| {
        let packet = packet_of(pair[1].offset);
        (packet_of(pair[0].offset + pair[0].size - Bytes(1)) == packet).then_some(packet)
    }));
    let from =
        |first: usize| breaks[first..].partition_point(|&later| later - breaks[first] < packets);
    packets + (0..breaks.len()).map(from).max().unwrap_or(0) as u64
}

/// What to ask for to get `bandwidth` in requests of this `size`, if that is more than whole packets.
fn with_breaks(
    bandwidth: Bandwidth,
    size: Bytes,
    grant: &Grant,
    extents: &[Extent],
) -> Option<Bandwidth> {
    let bytes = bandwidth.over(grant.period).min(Bytes::gib(1 << 20));
    let requests = most_requests(extents, size, bytes);
    (requests > bytes.div_ceil(size).max(1)).then(|| Bandwidth::of(size * requests, grant.period))
}

/// Replaces a `stream` that was admitted for `asked` by one that has the requests for its `extents`, if
/// it lacks them. Where breaks are many, smaller requests waste less.
pub fn fit(
    mut stream: Stream,
    asked: &Demand,
    extents: &[Extent],
    admit: impl Fn(&Demand) -> Result<Stream>,
) -> Result<Stream> {
    let (mut demand, first) = (asked.clone(), stream.grant());
    let bytes = asked.bandwidth.over(first.period);
    let halves = std::iter::successors(Some(first.request_size), |size| {
        Some(Bytes(size.0 / 2))
            .filter(|&half| half >= SMALLEST_REQUEST && asked.request_size.is_none())
    });
    if with_breaks(asked.bandwidth, first.request_size, &first, extents).is_none() {
        return Ok(stream);
    }
    let cost = |&size: &Bytes| (SEEK_COST + size) * most_requests(extents, size, bytes);
    let size = halves.min_by_key(cost).unwrap_or(first.request_size);
    demand.request_size = Some(size);
    // Admission may answer with another period, in which the breaks fall otherwise.
    loop {
        let grant = stream.grant();
        let needed = with_breaks(asked.bandwidth, size, &grant, extents).unwrap_or(asked.bandwidth);
        if grant.request_size == size && grant.bandwidth() >= needed {
            return Ok(stream);
        }
        stream.leave()?;
        demand.bandwidth = needed.max(demand.bandwidth);
        stream = admit(&demand).map_err(|failure| match failure {
            Failure::Other(dropsfs_api::Error::Refused(_)) => {
                scattered(extents, first.request_size)
            }
            other => other,
        })?;
    }
}

/// Gives a running `stream` the requests for `bandwidth` on these `extents`.
pub fn change(stream: &Stream, bandwidth: Bandwidth, extents: &[Extent]) -> Result<Grant> {
    let grant = stream.grant();
    let needed = with_breaks(bandwidth, grant.request_size, &grant, extents).unwrap_or(bandwidth);
    match needed == grant.bandwidth() {
        true => Ok(grant),
        false => Ok(stream.change(needed)?),
    }
}

fn scattered(extents: &[Extent], mut largest_request: Bytes) -> Failure {
    while most_requests(extents, largest_request, largest_request) > 1 {
        largest_request.0 /= 2;
    }
    dropsfs_api::Error::Scattered { largest_request }.into()
}

#[test]
fn a_break_costs_one_request_unless_it_falls_between_two_packets() {
    let requests = |starts: &[u64], packets| {
        let extent = |pair: &[u64]| Extent {
            offset: Bytes::kib(pair[0]),
            at: Bytes::gib(pair[0]),
            size: Bytes::kib(pair[1] - pair[0]),
        };
        let extents = Vec::from_iter(starts.windows(2).map(extent));
        most_requests(&extents, Bytes::kib(64), Bytes::kib(64) * packets)
    };
    assert_eq!(requests(&[0, 128, 6400], 4), 4);
    assert_eq!(requests(&[0, 100, 6400], 4), 5);
    assert_eq!(requests(&[0, 100, 104, 300, 6400], 4), 7);
    assert_eq!(requests(&[0, 100, 104, 330, 6400], 4), 6);
}
