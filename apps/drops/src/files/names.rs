//! `drops ls`, `drops mkdir` and `drops rm`.

use dropsfs_api::{Dropsfs, Error};
use platform::{Errno, Kind, Stat, process};
use serde_json::{Value, json};
use units::Bytes;

use super::{cannot, join, parse_block_size, parse_path, split};
use crate::failure::{Failure, Outcome};
use crate::table::{Table, print_json, printable};

#[derive(clap::Args)]
pub struct Ls {
    #[arg(value_name = "dropsfs:/PATH", default_value = "dropsfs:/", value_parser = parse_path)]
    path: String,
    /// Show kinds, sizes, block sizes, modes and owners
    #[arg(short, long)]
    long: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

/// A name, with all that is known of it.
struct Described {
    name: String,
    stat: Stat,
    target: Option<String>,
}

impl Ls {
    pub fn run(self, dropsfs: &Dropsfs) -> Outcome {
        process::end_quietly_on_closed_pipe();
        let (directory, names) = self.names(dropsfs).map_err(cannot("list", &self.path))?;
        if !self.long && !self.json {
            names
                .iter()
                .for_each(|name| println!("{}", printable(name)));
            return Ok(());
        }
        let mut entries = Vec::new();
        for name in names {
            let path = join(directory, &name);
            match Described::new(dropsfs, &path, name) {
                // It has been removed meanwhile.
                Err(Error::System(Errno::NOT_FOUND)) => {}
                entry => entries.push(entry.map_err(cannot("list", path))?),
            }
        }
        if self.json {
            return print_json(
                &json!({ "entries": Value::from_iter(entries.iter().map(Described::json)) }),
            );
        }
        let mut table = Table::new(&["name", "kind", "size", "block size", "mode", "owner"]);
        for Described { name, stat, target } in &entries {
            table.row(&[
                &target
                    .as_ref()
                    .map_or(name.clone(), |target| format!("{name} -> {target}")),
                &kind(stat.kind),
                &Bytes(stat.size),
                &Bytes(stat.block_size.into()),
                &format!("{:04o}", stat.mode),
                &format!("{}:{}", stat.uid, stat.gid),
            ]);
        }
        print!("{table}");
        Ok(())
    }

    /// The names to show, in order, and the directory that they are in.
    fn names(&self, dropsfs: &Dropsfs) -> Result<(&str, Vec<String>), Error> {
        match dropsfs.list(&self.path) {
            Err(Error::System(Errno::NOT_DIRECTORY | Errno::NOT_FOUND)) => {
                let (directory, name) = split(&self.path);
                dropsfs
                    .stat_link(&self.path)
                    .map(|_| (directory, vec![name.to_owned()]))
            }
            entries => {
                let mut names = Vec::from_iter(entries?.into_iter().map(|entry| entry.name));
                names.sort();
                Ok((&self.path, names))
            }
        }
    }
}

impl Described {
    fn new(dropsfs: &Dropsfs, path: &str, name: String) -> Result<Self, Error> {
        let stat = dropsfs.stat_link(path)?;
        let target = (stat.kind == Kind::Symlink)
            .then(|| dropsfs.read_link(path))
            .transpose()?;
        Ok(Self { name, stat, target })
    }

    fn json(&self) -> Value {
        let Self { name, stat, target } = self;
        json!({
            "name": name,
            "kind": kind(stat.kind),
            "size": stat.size,
            "allocated": stat.allocated,
            "block_size": stat.block_size,
            "mode": stat.mode,
            "uid": stat.uid,
            "gid": stat.gid,
            "modified": stat.modified.seconds,
            "target": target,
        })
    }
}

fn kind(kind: Kind) -> &'static str {
    match kind {
        Kind::File => "file",
        Kind::Directory => "directory",
        Kind::Symlink => "link",
        Kind::Other => "special",
    }
}

#[derive(clap::Args)]
pub struct Mkdir {
    #[arg(value_name = "dropsfs:/PATH", required = true, value_parser = parse_path)]
    paths: Vec<String>,
    /// Make the directories above it too, and accept one that exists
    #[arg(short, long)]
    parents: bool,
    /// The block size that it hands down to what is made in it
    #[arg(long, value_name = "SIZE", value_parser = parse_block_size)]
    block_size: Option<Bytes>,
}

impl Mkdir {
    pub fn run(self, dropsfs: &Dropsfs) -> Outcome {
        self.paths.iter().try_for_each(|path| {
            let make = || {
                self.make(dropsfs, path)?;
                (self.block_size).map_or(Ok(()), |size| dropsfs.open(path)?.set_block_size(size))
            };
            dropsfs.durably(make).map_err(cannot("make", path))
        })
    }

    fn make(&self, dropsfs: &Dropsfs, path: &str) -> Result<(), Error> {
        let is_directory = || {
            dropsfs
                .stat(path)
                .is_ok_and(|stat| stat.kind == Kind::Directory)
        };
        let create = || match dropsfs.create_directory(path) {
            Err(Error::System(Errno::EXISTS)) if self.parents && is_directory() => Ok(()),
            other => other.map(drop),
        };
        match create() {
            Err(Error::System(Errno::NOT_FOUND)) if self.parents && !split(path).1.is_empty() => {
                self.make(dropsfs, split(path).0).and_then(|()| create())
            }
            other => other,
        }
    }
}

#[derive(clap::Args)]
pub struct Rm {
    #[arg(value_name = "dropsfs:/PATH", required = true, value_parser = parse_path)]
    paths: Vec<String>,
    /// Remove directories with all that is in them
    #[arg(short, long)]
    recursive: bool,
}

impl Rm {
    pub fn run(self, dropsfs: &Dropsfs) -> Outcome {
        if let Some(path) =
            (self.paths.iter()).find(|path| matches!(split(path).1, "" | "." | ".."))
        {
            return Err(Failure::bad_input(format!(
                "{path} cannot be removed; name what is in it"
            )));
        }
        let remove = |path: &String| {
            let stat = dropsfs.stat_link(path).map_err(cannot("remove", path))?;
            self.remove(dropsfs, path, stat.kind)
        };
        // What was removed before a failure is durable too.
        let all = || Ok::<_, Error>(self.paths.iter().try_for_each(remove));
        dropsfs
            .durably(all)
            .map_err(cannot("remove", self.paths.join(", ")))?
    }

    fn remove(&self, dropsfs: &Dropsfs, path: &str, kind: Kind) -> Outcome {
        if kind != Kind::Directory {
            return dropsfs.remove_file(path).map_err(cannot("remove", path));
        }
        if self.recursive {
            for entry in dropsfs.list(path).map_err(cannot("remove", path))? {
                self.remove(dropsfs, &join(path, &entry.name), entry.kind)?;
            }
        }
        dropsfs
            .remove_directory(path)
            .map_err(|error| match error.errno() {
                Errno::NOT_EMPTY if !self.recursive => Failure::failed(format!(
                    "{path} is not empty; -r removes it with all that is in it"
                )),
                _ => cannot("remove", path)(error),
            })
    }
}
