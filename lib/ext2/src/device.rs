//! What a volume is stored on.

use std::fs;
use std::io::{self, Seek};
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex};

use units::Bytes;

use crate::lock;
use crate::runs::Block;

/// A disk. Calls block, and come from many threads at once.
///
/// The requests of a batch are whole sectors, never overlap, and may be served in any order. A
/// power cut may lose any sector that was written since the last flush, but tears none.
pub trait BlockDevice: Send + Sync {
    fn size(&self) -> Bytes;

    fn sector_size(&self) -> Bytes;

    /// Fills each buffer from its offset.
    fn read(&self, batch: &mut [(Bytes, &mut [u8])]) -> io::Result<()>;

    /// Writes each buffer at its offset.
    fn write(&self, batch: &[(Bytes, &[u8])]) -> io::Result<()>;

    /// Makes every finished write to the disk durable, also those of streams.
    fn flush(&self) -> io::Result<()>;
}

/// An image file, or a disk that the host system presents as a file.
#[derive(Debug)]
pub struct FileDevice {
    file: fs::File,
    size: Bytes,
}

impl FileDevice {
    pub fn new(mut file: fs::File) -> io::Result<Self> {
        let size = Bytes(file.seek(io::SeekFrom::End(0))?);
        Ok(Self { file, size })
    }
}

impl BlockDevice for FileDevice {
    fn size(&self) -> Bytes {
        self.size
    }

    fn sector_size(&self) -> Bytes {
        Bytes(512)
    }

    fn read(&self, batch: &mut [(Bytes, &mut [u8])]) -> io::Result<()> {
        (batch.iter_mut()).try_for_each(|(at, buffer)| self.file.read_exact_at(buffer, at.0))
    }

    fn write(&self, batch: &[(Bytes, &[u8])]) -> io::Result<()> {
        (batch.iter()).try_for_each(|(at, data)| self.file.write_all_at(data, at.0))
    }

    fn flush(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}

/// The content of a block. It never changes while it is shared.
pub(crate) type Buf = Arc<[u8]>;

pub(crate) fn zeros(size: usize) -> Buf {
    std::iter::repeat_n(0, size).collect()
}

/// A device seen as blocks. Neighbours are merged into one request.
pub(crate) struct Blocks {
    device: Arc<dyn BlockDevice>,
    pub size: usize,
    /// Idle buffers in which batches are put together: a few large ones, and small ones for all others.
    large: Mutex<Vec<Vec<u8>>>,
    small: Mutex<Vec<Vec<u8>>>,
}

impl Blocks {
    const LARGEST_REQUEST: usize = 1 << 20;
    const LARGE_BATCH: usize = 2 << 20;
    const LARGE_BUFFERS: usize = 4;
    const SMALL_BATCH: usize = 256 << 10;

    pub fn new(device: Arc<dyn BlockDevice>, size: usize) -> Self {
        Self {
            device,
            size,
            large: Mutex::new(Vec::from_iter(
                (0..Self::LARGE_BUFFERS).map(|_| vec![0; Self::LARGE_BATCH]),
            )),
            small: Mutex::default(),
        }
    }

    fn offset(&self, block: Block) -> Bytes {
        Bytes(block * self.size as u64)
    }

    /// Lends `work` a buffer for batches of so many `blocks`, or of fewer while many threads want that.
    fn stage<T>(&self, blocks: usize, work: impl FnOnce(&mut [u8]) -> T) -> T {
        let is_large = blocks * self.size > Self::SMALL_BATCH;
        let large = is_large.then(|| lock(&self.large).pop()).flatten();
        let (idle, mut buffer) = match large {
            Some(large) => (&self.large, large),
            None => {
                let small = lock(&self.small).pop();
                (
                    &self.small,
                    small.unwrap_or_else(|| vec![0; Self::SMALL_BATCH]),
                )
            }
        };
        let outcome = work(&mut buffer);
        lock(idle).push(buffer);
        outcome
    }

    /// Cuts `buffer` into the requests for `blocks`.
    fn requests<'a, T>(
        &self,
        blocks: &[(Block, T)],
        mut buffer: &'a mut [u8],
    ) -> Vec<(Bytes, &'a mut [u8])> {
        let runs = blocks.chunk_by(|a, b| a.0 + 1 == b.0);
        let runs = runs.flat_map(|run| run.chunks(Self::LARGEST_REQUEST / self.size));
        runs.filter_map(|run| {
            Some((
                self.offset(run[0].0),
                buffer.split_off_mut(..run.len() * self.size)?,
            ))
        })
        .collect()
    }

    /// Reads each block into the buffer beside it.
    pub fn read_into(&self, blocks: &mut [(Block, Buf)]) -> io::Result<()> {
        self.stage(blocks.len(), |buffer| {
            for blocks in blocks.chunks_mut(buffer.len() / self.size) {
                self.device.read(&mut self.requests(blocks, buffer))?;
                for ((_, buf), content) in blocks.iter_mut().zip(buffer.chunks(self.size)) {
                    Buf::make_mut(buf).copy_from_slice(content);
                }
            }
            Ok(())
        })
    }

    pub fn read(&self, blocks: impl Iterator<Item = Block>) -> io::Result<Vec<Buf>> {
        let mut blocks: Vec<_> = blocks.map(|block| (block, zeros(self.size))).collect();
        self.read_into(&mut blocks)?;
        Ok(blocks.into_iter().map(|(_, buf)| buf).collect())
    }

    pub fn read_one(&self, block: Block) -> io::Result<Buf> {
        Ok(self.read(std::iter::once(block))?.remove(0))
    }

    pub fn write(&self, blocks: &[(Block, Buf)]) -> io::Result<()> {
        self.stage(blocks.len(), |buffer| {
            for blocks in blocks.chunks(buffer.len() / self.size) {
                for ((_, buf), content) in blocks.iter().zip(buffer.chunks_mut(self.size)) {
                    content.copy_from_slice(buf);
                }
                let requests = self.requests(blocks, buffer).into_iter();
                (self.device).write(&Vec::from_iter(requests.map(|(at, data)| (at, &*data))))?;
            }
            Ok(())
        })
    }

    /// Writes one block, and makes it durable with all that was written before.
    pub fn write_through(&self, block: Block, content: &[u8]) -> io::Result<()> {
        self.device.write(&[(self.offset(block), content)])?;
        self.flush()
    }

    pub fn flush(&self) -> io::Result<()> {
        self.device.flush()
    }
}
