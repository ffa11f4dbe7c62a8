//! A file system that is too simple to be wrong.

use std::collections::BTreeMap;
use std::rc::Rc;

use ext2::{Access, File, Ino, Kind, Volume};

use super::{Image, ROOT, list, read};

pub const NOT_PERMITTED: i32 = 1;
pub const NOT_FOUND: i32 = 2;
pub const EXISTS: i32 = 17;
pub const NOT_DIRECTORY: i32 = 20;
pub const IS_DIRECTORY: i32 = 21;
pub const INVALID: i32 = 22;
pub const NO_SPACE: i32 = 28;
pub const NOT_EMPTY: i32 = 39;

/// Unlike an inode's number, it is never used twice.
pub type Id = usize;
pub type Place<'a> = (Id, &'a [u8]);

#[derive(Clone, Debug)]
pub struct Node {
    pub ino: Ino,
    pub kind: Kind,
    pub mode: u16,
    /// A file's bytes, or a link's target.
    pub content: Image,
    pub names: BTreeMap<Vec<u8>, Id>,
}

#[derive(Clone)]
pub struct Model(pub Vec<Rc<Node>>);

/// What is known of a name, but for its content.
#[derive(Debug, PartialEq)]
pub struct Shape {
    pub ino: Ino,
    pub kind: Kind,
    pub mode: u16,
    pub links: usize,
}

pub type Shapes = BTreeMap<Vec<u8>, Shape>;

impl Node {
    pub fn new(ino: Ino, kind: Kind, mode: u16) -> Self {
        Self {
            ino,
            kind,
            mode,
            content: Image::default(),
            names: BTreeMap::new(),
        }
    }
}

impl Model {
    pub fn new() -> Self {
        Self(vec![Rc::new(Node::new(Ino::ROOT, Kind::Directory, 0o755))])
    }

    pub fn edit(&mut self, id: Id) -> &mut Node {
        Rc::make_mut(&mut self.0[id])
    }

    /// Every path below `top`, with what it names.
    pub fn paths(&self, top: Id) -> Vec<(Vec<u8>, Id)> {
        let mut paths = Vec::new();
        for (name, &id) in &self.0[top].names {
            paths.push((name.clone(), id));
            let below = self.paths(id).into_iter();
            paths.extend(below.map(|(path, id)| ([name, &b"/"[..], &path].concat(), id)));
        }
        paths
    }

    fn is_directory(&self, id: Id) -> bool {
        self.0[id].kind == Kind::Directory
    }

    fn get(&self, (directory, name): Place) -> Option<Id> {
        self.0[directory].names.get(name).copied()
    }

    pub fn create(&mut self, place: Place, node: Node) -> Result<(), i32> {
        self.0.push(Rc::new(node));
        self.name(self.0.len() - 1, place)
    }

    fn name(&mut self, id: Id, place: Place) -> Result<(), i32> {
        if self.get(place).is_some() {
            return Err(EXISTS);
        }
        self.edit(place.0).names.insert(place.1.to_vec(), id);
        Ok(())
    }

    pub fn link(&mut self, id: Id, place: Place) -> Result<(), i32> {
        if self.get(place).is_none() && self.is_directory(id) {
            return Err(NOT_PERMITTED);
        }
        self.name(id, place)
    }

    pub fn remove(&mut self, place: Place, as_directory: bool) -> Result<(), i32> {
        let id = self.get(place).ok_or(NOT_FOUND)?;
        match (as_directory, self.is_directory(id)) {
            (false, true) => return Err(IS_DIRECTORY),
            (true, false) => return Err(NOT_DIRECTORY),
            _ if !self.0[id].names.is_empty() => return Err(NOT_EMPTY),
            _ => self.edit(place.0).names.remove(place.1),
        };
        Ok(())
    }

    pub fn rename(&mut self, from: Place, to: Place) -> Result<(), i32> {
        let id = self.get(from).ok_or(NOT_FOUND)?;
        if self.get(to) == Some(id) {
            return Ok(());
        }
        if to.0 == id || self.paths(id).iter().any(|&(_, below)| below == to.0) {
            return Err(INVALID);
        }
        if self.get(to).is_some() {
            self.remove(to, self.is_directory(id))?;
        }
        self.edit(from.0).names.remove(from.1);
        self.name(id, to)
    }

    pub fn shapes(&self) -> Shapes {
        let paths = self.paths(0);
        let shape = |id: Id| {
            let Node {
                ino,
                kind,
                mode,
                ref names,
                ..
            } = *self.0[id];
            let links = match kind {
                Kind::Directory => {
                    2 + names
                        .values()
                        .filter(|&&child| self.is_directory(child))
                        .count()
                }
                _ => paths.iter().filter(|&&(_, other)| other == id).count(),
            };
            Shape {
                ino,
                kind,
                mode,
                links,
            }
        };
        paths
            .iter()
            .map(|(path, id)| (path.clone(), shape(*id)))
            .collect()
    }

    #[track_caller]
    pub fn assert_matches(&self, volume: &Volume) {
        assert_eq!(shapes(volume, Ino::ROOT), self.shapes());
        for (path, id) in self.paths(0) {
            let (node, path) = (&self.0[id], path.escape_ascii());
            assert!(content(volume, node.ino) == node.content, "{path} differs");
        }
    }
}

/// All below `top`, but for `lost+found`.
pub fn shapes(volume: &Volume, top: Ino) -> Shapes {
    let mut all = Shapes::new();
    for entry in list(volume, top)
        .unwrap()
        .into_iter()
        .filter(|entry| entry.name != b"lost+found")
    {
        let stat = volume.lookup(top, &entry.name, ROOT).unwrap();
        assert_eq!((entry.ino, entry.kind), (stat.ino, stat.kind));
        if stat.kind == Kind::Directory {
            assert_eq!(volume.lookup(stat.ino, b"..", ROOT).unwrap().ino, top);
            let below = shapes(volume, stat.ino).into_iter();
            all.extend(
                below.map(|(path, shape)| ([&entry.name, &b"/"[..], &path].concat(), shape)),
            );
        }
        let shape = Shape {
            ino: stat.ino,
            kind: stat.kind,
            mode: stat.mode,
            links: stat.links.into(),
        };
        assert!(
            all.insert(entry.name, shape).is_none(),
            "a name is listed twice"
        );
    }
    all
}

/// A file's bytes, or a link's target.
pub fn content(volume: &Volume, ino: Ino) -> Image {
    match volume.stat(ino).unwrap().kind {
        Kind::File => bytes_of(&volume.open(ino, Access::READ, ROOT).unwrap()),
        Kind::Symlink => {
            let mut target = Image::default();
            target.write(0, &volume.read_link(ino).unwrap());
            target
        }
        _ => Image::default(),
    }
}

/// It skips holes, which may be gigabytes long.
pub fn bytes_of(file: &File) -> Image {
    let (extents, mut image) = (file.extents(..).unwrap(), Image::default());
    for extent in extents
        .as_slice()
        .iter()
        .filter(|extent| extent.disk.is_some())
    {
        image.write(
            extent.offset.0,
            &read(file, extent.offset.0, extent.length.as_usize()),
        );
    }
    image.resize(extents.file_size().0);
    image
}
