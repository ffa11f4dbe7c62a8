//! What goes into an image, and from where.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use super::redoxfs::Volume;
use super::toolchain::Toolchain;
use crate::shell::{Result, root};

/// Things to install.
pub struct Bundle {
    /// Packages, and the image's folder for the program of each.
    pub programs: &'static [(&'static str, &'static str)],
    /// Folders of the workspace whose content goes to the image's root.
    pub trees: &'static [&'static str],
}

/// The same that the recipes install.
pub const PRODUCT: Bundle = Bundle {
    programs: &[
        ("sym53c8xx", "usr/lib/drivers"),
        ("drops", "usr/bin"),
        ("stream-demo", "usr/bin"),
    ],
    trees: &["recipes/sym53c8xx/files", "recipes/drops/files"],
};

#[derive(clap::Args)]
pub struct Inputs {
    /// A Redox hard-disk image for x86-64, which is left as it is
    #[arg(long, value_name = "FILE", env = "DROPS_REDOX_IMAGE")]
    image: Option<PathBuf>,
    /// The folder with Redox's C library [default: redoxer's toolchain]
    #[arg(
        long,
        value_name = "DIR",
        env = "DROPS_REDOX_SYSROOT",
        requires = "linker"
    )]
    sysroot: Option<PathBuf>,
    /// A C compiler that links programs for Redox
    #[arg(
        long,
        value_name = "PROGRAM",
        env = "DROPS_REDOX_LINKER",
        requires = "sysroot"
    )]
    linker: Option<PathBuf>,
}

/// Inputs that have been found.
pub struct Sources {
    base: PathBuf,
    toolchain: Toolchain,
}

impl Inputs {
    pub fn names_an_image(&self) -> bool {
        self.image.is_some()
    }

    pub fn find(&self) -> Result<Sources> {
        let toolchain = Toolchain::find(self.sysroot.as_deref(), self.linker.as_deref());
        let (toolchain, base) = super::both(toolchain, self.base())?;
        Ok(Sources { base, toolchain })
    }

    fn base(&self) -> Result<PathBuf> {
        const HOW: &str = "unpack a recent harddrive.img.zst from Redox's daily builds, or take \
            build/x86_64/*/harddrive.img from its build system, and name it with --image or \
            DROPS_REDOX_IMAGE";
        let path = self.image.as_ref();
        let path = path.ok_or_else(|| format!("no Redox image is named; {HOW}"))?;
        match Volume::check(path) {
            Ok(()) => Ok(path.canonicalize()?),
            Err(why) => Err(format!(
                "cannot use the Redox image {}: {why}; {HOW}",
                path.display()
            )
            .into()),
        }
    }
}

impl Sources {
    /// A file of a later bundle replaces the same file of an earlier one.
    pub fn make_image(&self, bundles: &[Bundle], output: &Path) -> Result {
        if output
            .canonicalize()
            .is_ok_and(|output| output == self.base)
        {
            let output = output.display();
            return Err(
                format!("{output} is the image to copy; the copy needs another path").into(),
            );
        }
        let programs = || bundles.iter().flat_map(|bundle| bundle.programs);
        let built = self.toolchain.build(programs().map(|(name, _)| *name))?;

        let mut files = BTreeMap::new();
        for (name, folder) in programs() {
            files.insert(Path::new(folder).join(name), (built.join(name), 0o755));
        }
        for tree in bundles.iter().flat_map(|bundle| bundle.trees) {
            let tree = root().join(tree);
            for file in files_under(&tree)? {
                files.insert(file.strip_prefix(&tree)?.to_owned(), (file, 0o644));
            }
        }

        // Only a whole image gets the name.
        let mut partial = output.as_os_str().to_owned();
        partial.push(".partial");
        let made = self.copy_with(&files, Path::new(&partial));
        let made = made.and_then(|()| Ok(fs::rename(&partial, output)?));
        made.map_err(|why| {
            _ = fs::remove_file(&partial);
            format!("cannot make {}: {why}", output.display()).into()
        })
    }

    fn copy_with(&self, files: &BTreeMap<PathBuf, (PathBuf, u16)>, copy: &Path) -> Result {
        // Not `fs::copy`, which would make the copy of a read-only image read-only.
        std::io::copy(
            &mut fs::File::open(&self.base)?,
            &mut fs::File::create(copy)?,
        )?;
        let mut volume = Volume::open(copy)?;
        for (path, (source, mode)) in files {
            let content = fs::read(source);
            let content = content.map_err(|why| format!("{}: {why}", source.display()))?;
            volume.put(path, *mode, &content)?;
        }
        Ok(())
    }
}

fn files_under(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        match entry?.path() {
            path if path.is_dir() => files.extend(files_under(&path)?),
            path => files.push(path),
        }
    }
    Ok(files)
}
