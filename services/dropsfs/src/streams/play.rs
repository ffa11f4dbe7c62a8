//! The admission of a playback. Its block list is in memory before it starts (Reuther 2006, 4.2.2).

use std::sync::Arc;

use platform::Caller;
use qasd_api::Demand;
use units::{Bytes, Direction};

use super::{Side, Stream, Streams, largest_chosen, on_behalf, requests};
use crate::data::{Inode, direct};
use crate::failure::Result;

impl Streams {
    /// Also gives the file's size.
    pub fn play(
        &self,
        caller: Caller,
        inode: &Inode,
        demand: Demand,
    ) -> Result<(Arc<Stream>, Bytes)> {
        let mut demand = on_behalf(caller, demand, Direction::Read)?;
        inode.flush();
        let read = direct::Read::begin(inode, Bytes::ZERO..Bytes(u64::MAX))?;
        let (size, extents) = (read.file_size(), read.extents());
        if demand.buffer > Bytes::ZERO && !demand.returning {
            // What a client wants at hand seldom begins or ends on a packet's edge.
            demand.buffer += largest_chosen(&demand) * 2;
        }
        let admit = |demand: &Demand| Ok(self.store.device.disk().stream(demand)?);
        let inner = Arc::new(requests::fit(admit(&demand)?, &demand, &extents, admit)?);
        inner.lay_out(&extents, size, true)?;
        let side = Side::Playback(Some((Arc::clone(&inner), read)).into());
        Ok((self.add(caller, &inner, side), size))
    }
}
