//! Random operations, done to a volume and to the model alike.

use std::sync::Arc;

use ext2::{Access, Changes, File, Ino, Kind, MountOptions, New, Replace, Volume};
use units::Bytes;

use super::model::{Id, Model, NO_SPACE, Node, bytes_of};
use super::{Disk, ROOT, noise, read, record};

pub struct Workload {
    pub model: Model,
    pub volume: Volume,
    pub disk: Arc<Disk>,
    pub random: fastrand::Rng,
    /// How often the volume was full.
    pub refusals: usize,
    largest_write: usize,
    /// These may have lost their names.
    open: Vec<(Id, File)>,
}

impl Workload {
    pub fn new(disk: Arc<Disk>, options: &MountOptions, seed: u64, largest_write: Bytes) -> Self {
        Self {
            model: Model::new(),
            volume: Volume::mount(disk.clone(), options).unwrap(),
            disk,
            random: fastrand::Rng::with_seed(seed),
            refusals: 0,
            largest_write: largest_write.as_usize(),
            open: Vec::new(),
        }
    }

    /// Does one operation, and says whether it was a sync.
    pub fn step(&mut self) -> bool {
        match self.random.u8(..100) {
            0..25 => self.create(),
            25..28 => self.publish(),
            28..32 => self.link(),
            32..42 => self.remove(),
            42..52 => self.rename(),
            52..54 => self.change_mode(),
            54..57 => self.close(),
            57..96 => self.use_file(),
            _ => {
                self.volume.sync().unwrap();
                return true;
            }
        }
        false
    }

    fn ino(&self, id: Id) -> Ino {
        self.model.0[id].ino
    }

    fn any(&mut self, wanted: impl Fn(Kind) -> bool) -> Option<Id> {
        let all = self.model.paths(0).into_iter().map(|(_, id)| id);
        let ids: Vec<_> = all.filter(|&id| wanted(self.model.0[id].kind)).collect();
        self.random.choice(ids)
    }

    /// A directory and a name, which it has with the given `chance`.
    fn place(&mut self, chance: f64) -> (Id, Vec<u8>) {
        let below = self.any(|kind| kind == Kind::Directory);
        let directory = below.filter(|_| self.random.bool()).unwrap_or(0);
        let taken = self.random.choice(self.model.0[directory].names.keys());
        if let Some(name) = taken.filter(|_| self.random.f64() < chance) {
            return (directory, name.clone());
        }
        let len = [1, 8, 40, 255][self.random.usize(..4)];
        (
            directory,
            (0..len).map(|_| self.random.u8(b'0'..)).collect(),
        )
    }

    /// A size of any order of magnitude, up to `most`.
    fn size(&mut self, most: usize) -> usize {
        (most as f64).powf(self.random.f64().sqrt()) as usize
    }

    /// The model must give the volume's answer, unless that is a lack of space.
    #[track_caller]
    fn agree<T>(
        &mut self,
        real: ext2::Result<T>,
        modelled: impl FnOnce(&mut Model) -> Result<(), i32>,
    ) {
        match real {
            Err(error) if error.errno() == NO_SPACE => self.refusals += 1,
            real => {
                let real = real.map(drop);
                let errno = real.as_ref().map_err(ext2::Error::errno).copied();
                assert_eq!(errno, modelled(&mut self.model), "{real:?}");
            }
        }
    }

    fn create(&mut self) {
        let (directory, name) = self.place(0.05);
        let block_size = self
            .random
            .bool()
            .then(|| Bytes::kib(4 << self.random.u8(..9)));
        let target = vec![b'x'; self.size(1000)];
        let (new, kind, mode) = match self.random.u8(..12) {
            0..2 => (New::Directory { block_size }, Kind::Directory, 0o750),
            2..4 => (New::Symlink(&target), Kind::Symlink, 0o777),
            4 => (New::Fifo, Kind::Fifo, 0o600),
            _ => (New::File { block_size }, Kind::File, 0o640),
        };
        let real = self
            .volume
            .create(self.ino(directory), &name, new, mode, ROOT);
        let mut node = Node::new(real.as_ref().map_or(Ino(0), |stat| stat.ino), kind, mode);
        if kind == Kind::Symlink {
            node.content.write(0, &target);
        }
        self.agree(real, |model| model.create((directory, &name), node));
    }

    fn publish(&mut self) {
        let (directory, name) = self.place(0.5);
        let data = noise(self.random.u64(..), self.size(self.largest_write));
        let (parent, mut node) = (self.ino(directory), Node::new(Ino(0), Kind::File, 0o600));
        let real = (self.volume.create_unnamed(parent, node.mode, ROOT)).and_then(|file| {
            node.ino = file.ino();
            node.content.write(0, &data[..file.append(&data)?.1]);
            self.volume.give_name(&file, (parent, &name), ROOT)
        });
        self.agree(real, |model| {
            if model.0[directory].names.contains_key(&name) {
                model.remove((directory, &name), false)?;
            }
            model.create((directory, &name), node)
        });
    }

    fn link(&mut self) {
        let (Some(id), (directory, name)) = (self.any(|_| true), self.place(0.1)) else {
            return;
        };
        let real = self
            .volume
            .link(self.ino(id), self.ino(directory), &name, ROOT);
        self.agree(real, |model| model.link(id, (directory, &name)));
    }

    fn remove(&mut self) {
        let ((directory, name), as_directory) = (self.place(0.95), self.random.u8(..4) == 0);
        let remove = if as_directory {
            Volume::remove_directory
        } else {
            Volume::remove
        };
        let real = remove(&self.volume, self.ino(directory), &name, ROOT);
        self.agree(real, |model| model.remove((directory, &name), as_directory));
    }

    fn rename(&mut self) {
        let (from, to) = (self.place(0.95), self.place(0.4));
        let real = self.volume.rename(
            (self.ino(from.0), &from.1),
            (self.ino(to.0), &to.1),
            Replace::Yes,
            ROOT,
        );
        self.agree(real, |model| model.rename((from.0, &from.1), (to.0, &to.1)));
    }

    fn change_mode(&mut self) {
        let Some(id) = self.any(|kind| kind == Kind::File) else {
            return;
        };
        let changes = Changes {
            mode: Some(self.random.u16(..0o1000)),
            ..Changes::default()
        };
        self.model.edit(id).mode = self
            .volume
            .change(self.ino(id), &changes, ROOT)
            .unwrap()
            .mode;
        assert_eq!(Some(self.model.0[id].mode), changes.mode);
    }

    fn close(&mut self) {
        if !self.open.is_empty() {
            let (id, file) = self.open.swap_remove(self.random.usize(..self.open.len()));
            assert!(bytes_of(&file) == self.model.0[id].content);
        }
    }

    fn use_file(&mut self) {
        let (id, file) = match self.random.choice(&self.open).cloned() {
            Some(open) if self.random.bool() => open,
            _ => {
                let Some(id) = self.any(|kind| kind == Kind::File) else {
                    return;
                };
                let file = self
                    .volume
                    .open(self.ino(id), Access::READ | Access::WRITE, ROOT)
                    .unwrap();
                if self.open.len() < 6 {
                    self.open.push((id, file.clone()));
                }
                (id, file)
            }
        };
        let size = self.model.0[id].content.size;
        let offset = match self.random.u8(..12) {
            0..5 => size,
            5..9 => self.random.u64(..=size),
            9 => self.random.u64(..=size.min(60_000)),
            10 => size + self.random.u64(..100_000),
            _ => self.size(6 << 30) as u64,
        };
        let data = noise(self.random.u64(..), self.size(self.largest_write));
        match self.random.u8(..10) {
            0..5 => {
                let real = file.write(Bytes(offset), &data);
                let count = *real.as_ref().unwrap_or(&0);
                self.agree(real, |model| write(model, id, offset, &data[..count]));
            }
            5 => {
                file.truncate(Bytes(offset)).unwrap();
                self.model.edit(id).content.resize(offset);
            }
            6 | 7 => {
                let (offset, data) = (offset / 512 * 512, &data[..data.len() / 512 * 512]);
                let claim = file.claim(Bytes(offset)..Bytes(offset) + Bytes::of(data) * 2);
                // Once it is granted, there is no excuse.
                let real =
                    claim.map(|claim| record(&self.disk, &claim, Bytes(offset), data).unwrap());
                self.agree(real, |model| write(model, id, offset, data));
            }
            _ => {
                let len = size.saturating_sub(offset).min(data.len() as u64) as usize;
                assert!(
                    read(&file, offset, data.len()) == self.model.0[id].content.read(offset, len)
                );
            }
        }
    }
}

fn write(model: &mut Model, id: Id, offset: u64, data: &[u8]) -> Result<(), i32> {
    if !data.is_empty() {
        model.edit(id).content.write(offset, data);
    }
    Ok(())
}
