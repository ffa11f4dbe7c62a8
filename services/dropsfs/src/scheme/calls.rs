//! The answers to dropsfs's own protocol.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use dropsfs_api::inodes::ByteBuf;
use dropsfs_api::protocol::{Identity, Server};
use dropsfs_api::rules::RulesStatus;
use dropsfs_api::{Account, Demand, Error, Grant, Recorded, Status};
use ext2::Changes;
use platform::process::About;
use platform::{OpenFlags, Permit};
use qasd_api::StreamId;
use units::{Bandwidth, Bytes, Time};

use super::{FileScheme, Open};
use crate::data::deadline;
use crate::device::Deadline;
use crate::failure::{Failure, Result, invalid};
use crate::streams::Stream;

/// A call on one handle.
pub struct Calls<'a> {
    pub scheme: &'a FileScheme,
    pub open: &'a Open,
}

impl Calls<'_> {
    fn stream(&self) -> Result<&Stream> {
        let stream = self.open.stream.get().map(Arc::as_ref);
        stream.ok_or_else(|| invalid("this handle is not a stream"))
    }

    fn become_stream(&self, stream: Arc<Stream>) -> Result<Grant> {
        let grant = stream.grant()?;
        let is_set = self.open.stream.set(stream);
        is_set.map_err(|_| invalid("this handle is a stream already"))?;
        self.ignore_rules().map(|()| grant)
    }

    fn deadline(&self, time: Time) -> Result<(Deadline, Permit)> {
        let user = self.open.caller.uid;
        let permit = self.scheme.deadlines.try_take(user, 1);
        let permit = permit.ok_or(Error::DeadlineRefused)?;
        Ok((Deadline { time, user }, permit))
    }
}

impl Server for Calls<'_> {
    type Failure = Failure;

    fn status(&self) -> Result<Status> {
        let usage = self.scheme.store.volume.usage();
        Ok(Status {
            service: About::this_process("dropsfs"),
            device: self.scheme.device_name.clone(),
            size: usage.size,
            free: usage.free,
            claimed: usage.claimed,
            inodes: usage.inodes,
            free_inodes: usage.free_inodes,
            journaled: usage.journaled,
            read_only: usage.read_only,
        })
    }

    fn identify(&self) -> Result<Identity> {
        let file = self.open.file()?;
        // Its program has been told that an ordinary read or write is never refused.
        file.streaming.tolerate_refusal();
        self.open.is_from_library.store(true, Relaxed);
        Ok(file.inode.identity)
    }

    fn set_block_size(&self, size: Bytes) -> Result<()> {
        let changes = Changes {
            block_size: Some(size),
            ..Changes::default()
        };
        self.open.change(&changes)
    }

    fn read_by(&self, offset: Bytes, size: usize, time: Time) -> Result<ByteBuf> {
        let (file, (deadline, _permit)) =
            (self.open.file_for(OpenFlags::READ)?, self.deadline(time)?);
        Ok(deadline::read(&file.inode, deadline, offset, size)?.into())
    }

    fn write_by(&self, offset: Bytes, data: ByteBuf, time: Time) -> Result<usize> {
        let (file, (deadline, _permit)) =
            (self.open.file_for(OpenFlags::WRITE)?, self.deadline(time)?);
        if self.open.flags.contains(OpenFlags::APPEND) {
            let cause = "a write with a deadline names its offset; open the file without APPEND";
            return Err(invalid(cause));
        }
        deadline::write(file, deadline, offset, &data)
    }

    fn play(&self, demand: Demand) -> Result<(Grant, Bytes)> {
        let inode = &self.open.file_for(OpenFlags::READ)?.inode;
        let admit = |_| (self.scheme.streams).play(self.open.caller, inode, demand.clone());
        let (stream, size) = platform::across_restarts(admit, Failure::errno)?;
        Ok((self.become_stream(stream)?, size))
    }

    fn record(&self, demand: Demand, from: Bytes, limit: Option<Bytes>) -> Result<Grant> {
        let (file, caller) = (self.open.file_for(OpenFlags::WRITE)?, self.open.caller);
        // The client would take qasd's restart for ours, and its unsynced changes for lost.
        let admit = |_| (self.scheme.streams).record(caller, file, demand.clone(), from, limit);
        self.become_stream(platform::across_restarts(admit, Failure::errno)?)
    }

    fn start(&self, with: Vec<StreamId>) -> Result<Duration> {
        self.scheme.streams.start(self.stream()?, with)
    }

    fn stop(&self) -> Result<()> {
        Ok(self.stream()?.inner()?.stop()?)
    }

    fn change(&self, bandwidth: Bandwidth) -> Result<Grant> {
        self.stream()?.change(bandwidth)
    }

    fn account(&self) -> Result<Account> {
        self.stream()?.account()
    }

    fn seek(&self, offset: Bytes) -> Result<u64> {
        Ok(self.stream()?.inner()?.seek(offset)?)
    }

    fn close(&self) -> Result<Account> {
        let account = self.account();
        self.stream()?.end();
        account
    }

    fn recorded(&self) -> Result<Recorded> {
        self.stream()?.recorder()?.recorded()
    }

    fn finish(&self, within: Duration) -> Result<Option<Recorded>> {
        self.stream()?.recorder()?.finish(within)
    }

    fn join_session(&self) -> Result<Time> {
        let connection = self.scheme.sessions.join(self.open.caller)?;
        Ok(self
            .open
            .connection
            .get_or_init(|| connection)
            .session
            .began)
    }

    fn rules(&self) -> Result<RulesStatus> {
        Ok(self.scheme.rules.status())
    }

    fn ignore_rules(&self) -> Result<()> {
        self.open.file()?.streaming.ignore_rules();
        Ok(())
    }
}
