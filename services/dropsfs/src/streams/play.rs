//! The admission of a playback. Its block list is in memory before it starts (Reuther 2006, 4.2.2).

use std::sync::Arc;

use dropsfs_api::Error;
use ext2::File;
use platform::Caller;
use qasd_api::Demand;
use units::{Bytes, Direction};

use super::{Side, Stream, Streams, for_qasd, largest_allowed, largest_chosen, on_behalf};
use crate::failure::{Failure, Result};

impl Streams {
    /// Also gives the file's size.
    pub fn play(
        &self,
        caller: Caller,
        file: &File,
        demand: Demand,
    ) -> Result<(Arc<Stream>, Bytes)> {
        let wanted = on_behalf(caller, demand, Direction::Read)?;
        let extents = file.extents(..)?;
        let (size, largest_request) = (extents.file_size(), extents.largest_request());
        let scattered = Failure(Error::Scattered { largest_request });
        if wanted
            .request_size
            .is_some_and(|size| size > largest_request)
        {
            return Err(scattered);
        }

        let mut demand = wanted.clone();
        demand.largest_request = Some(largest_allowed(&wanted).min(largest_request));
        if demand.buffer > Bytes::ZERO && !demand.returning {
            // What a client wants at hand seldom begins or ends on a packet's edge.
            demand.buffer += largest_chosen(&demand) * 2;
        }
        let inner = match self.device.disk().stream(&demand) {
            Err(qasd_api::Error::Refused(_))
                if largest_request < largest_chosen(&wanted) && self.would_fit(&wanted) =>
            {
                return Err(scattered);
            }
            other => other?,
        };
        inner.lay_out(&for_qasd(extents.as_slice(), Bytes::ZERO), size, true)?;
        let inner = Arc::new(inner);
        let side = Side::Playback(Some((Arc::clone(&inner), extents)).into());
        Ok((self.add(caller, &inner, side), size))
    }

    fn would_fit(&self, demand: &Demand) -> bool {
        let stream = self.device.disk().stream(demand);
        stream.and_then(|stream| stream.leave()).is_ok()
    }
}
