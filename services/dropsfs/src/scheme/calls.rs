//! The answers to dropsfs's own protocol.

use std::sync::Arc;

use dropsfs_api::protocol::{Call, Identity};
use dropsfs_api::relay::ByteBuf;
use dropsfs_api::{Grant, Status};
use ext2::{Access, Changes, User};
use platform::process::About;
use platform::{OpenFlags, message};
use serde::Serialize;
use units::{Bytes, Time};

use super::{FileScheme, Open};
use crate::deadline;
use crate::device::Deadline;
use crate::failure::{Result, invalid};
use crate::streams::Stream;

fn reply<T: Serialize>(answer: impl FnOnce() -> Result<T>) -> platform::Result<Vec<u8>> {
    message::encode(&answer().map_err(|failure| failure.0))
}

impl FileScheme {
    pub(super) fn answer(&self, open: &Open, call: Call) -> platform::Result<Vec<u8>> {
        let stream = || (open.stream.get()).ok_or_else(|| invalid("this handle is not a stream"));
        let (readable, writable) = (OpenFlags::READ, OpenFlags::WRITE);
        match call {
            Call::Status => reply(|| Ok(self.status())),
            Call::Identify => reply(|| {
                let stat = open.file()?.stat()?;
                Ok(Identity {
                    inode: stat.ino.0,
                    generation: stat.generation,
                })
            }),
            Call::SetBlockSize(size) => {
                let block_size = Some(size);
                reply(|| {
                    self.change(
                        open,
                        Changes {
                            block_size,
                            ..Changes::default()
                        },
                    )
                })
            }
            Call::ReadBy {
                offset,
                size,
                deadline,
            } => reply(|| {
                self.by(deadline, open, |deadline| {
                    let file = open.file_for(readable)?;
                    deadline::read(&self.device, file, deadline, offset, size).map(ByteBuf::from)
                })
            }),
            Call::WriteBy {
                offset,
                data,
                deadline,
            } => reply(|| {
                self.by(deadline, open, |deadline| {
                    self.write_by(open, deadline, offset, &data)
                })
            }),
            Call::Play(demand) => reply(|| {
                let (stream, size) =
                    self.streams
                        .play(open.caller, open.file_for(readable)?, demand)?;
                Ok((open.become_stream(stream)?, size))
            }),
            Call::Record {
                demand,
                from,
                limit,
            } => reply(|| {
                let file = open.file_for(writable)?;
                open.become_stream(
                    self.streams
                        .record(open.caller, file, demand, from, limit)?,
                )
            }),
            Call::Start { with } => reply(|| self.streams.start(stream()?, with)),
            Call::Stop => reply(|| stream()?.stop()),
            Call::Change(bandwidth) => reply(|| stream()?.change(bandwidth)),
            Call::Account => reply(|| stream()?.account()),
            Call::Seek(offset) => reply(|| stream()?.seek(offset)),
            Call::Close => reply(|| stream()?.close()),
            Call::Recorded => reply(|| stream()?.keeper()?.recorded()),
            Call::Finish { within } => reply(|| stream()?.keeper()?.finish(within)),
            Call::Relay => reply(|| {
                let relay = self.relays.join(open.caller)?;
                Ok(open.relay.get_or_init(|| relay).epoch)
            }),
        }
    }

    pub fn status(&self) -> Status {
        let usage = self.volume.usage();
        Status {
            service: About::this_process("dropsfs"),
            device: self.device_name.clone(),
            size: usage.size,
            free: usage.free,
            claimed: usage.claimed,
            inodes: usage.inodes,
            free_inodes: usage.free_inodes,
            journaled: usage.journaled,
            read_only: usage.read_only,
        }
    }

    fn by<T>(
        &self,
        time: Time,
        open: &Open,
        request: impl FnOnce(Deadline) -> Result<T>,
    ) -> Result<T> {
        let user = open.caller.uid;
        (self.with_deadlines).with_one_more(user, || request(Deadline { time, user }))
    }

    fn write_by(
        &self,
        open: &Open,
        deadline: Deadline,
        offset: Bytes,
        data: &[u8],
    ) -> Result<usize> {
        let file = open.file_for(OpenFlags::WRITE)?;
        if open.flags.contains(OpenFlags::APPEND) {
            return Err(invalid(
                "a write with a deadline names its offset; open the file without APPEND",
            ));
        }
        let readable = self.volume.open(file.ino(), Access::READ, &User::ROOT)?;
        let block = self.volume.usage().block_size;
        let size = deadline::write(
            &self.device,
            [file, &readable],
            block,
            deadline,
            offset,
            data,
        )?;
        self.maps.wrote(file.ino(), offset, &data[..size]);
        Ok(size)
    }
}

impl Open {
    fn become_stream(&self, stream: Arc<Stream>) -> Result<Grant> {
        let grant = stream.grant()?;
        (self.stream.set(stream)).map_err(|_| invalid("this handle is a stream already"))?;
        Ok(grant)
    }
}
