//! What a volume is stored on.

use std::fs;
use std::io::{self, Seek};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use units::Bytes;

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

/// A device seen as blocks. Neighbours are merged into one request.
#[derive(Clone, Copy)]
pub(crate) struct Blocks<'a> {
    pub device: &'a dyn BlockDevice,
    pub size: usize,
}

impl Blocks<'_> {
    const LARGEST_REQUEST: usize = 1 << 20;
    /// Bounds the memory in which requests are put together.
    const LARGEST_BATCH: usize = 4 << 20;

    fn offset(self, block: Block) -> Bytes {
        Bytes(block * self.size as u64)
    }

    fn requests<T>(self, items: &[T], block: fn(&T) -> Block) -> impl Iterator<Item = &[T]> {
        items
            .chunk_by(move |a, b| block(a) + 1 == block(b))
            .flat_map(move |run| run.chunks(Self::LARGEST_REQUEST / self.size))
    }

    pub fn read(self, blocks: &[Block]) -> io::Result<Vec<Buf>> {
        let mut contents = Vec::with_capacity(blocks.len());
        for blocks in blocks.chunks(Self::LARGEST_BATCH / self.size) {
            let mut buffers: Vec<_> = (self.requests(blocks, |block| *block))
                .map(|run| (self.offset(run[0]), vec![0; run.len() * self.size]))
                .collect();
            let mut batch: Vec<_> = (buffers.iter_mut())
                .map(|(at, buffer)| (*at, &mut buffer[..]))
                .collect();
            self.device.read(&mut batch)?;
            for (_, buffer) in buffers {
                contents.extend(buffer.chunks(self.size).map(Buf::from));
            }
        }
        Ok(contents)
    }

    pub fn read_one(self, block: Block) -> io::Result<Vec<u8>> {
        let mut content = vec![0; self.size];
        (self.device).read(&mut [(self.offset(block), &mut content)])?;
        Ok(content)
    }

    pub fn write(self, blocks: &[(Block, Buf)]) -> io::Result<()> {
        for blocks in blocks.chunks(Self::LARGEST_BATCH / self.size) {
            let buffers: Vec<_> = (self.requests(blocks, |(block, _)| *block))
                .map(|run| {
                    let contents: Vec<&[u8]> = run.iter().map(|(_, buf)| &buf[..]).collect();
                    (self.offset(run[0].0), contents.concat())
                })
                .collect();
            let batch: Vec<_> = buffers.iter().map(|(at, data)| (*at, &data[..])).collect();
            self.device.write(&batch)?;
        }
        Ok(())
    }

    /// Writes one block, and makes it durable with all that was written before.
    pub fn write_through(self, block: Block, content: &[u8]) -> io::Result<()> {
        self.device.write(&[(self.offset(block), content)])?;
        self.flush()
    }

    pub fn flush(self) -> io::Result<()> {
        self.device.flush()
    }
}
