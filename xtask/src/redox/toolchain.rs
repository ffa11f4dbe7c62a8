//! Cross-building our crates.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::shell::{Result, command, run};
use crate::tools::{self, REDOX_TARGET};

pub enum Toolchain {
    /// The folder that `redoxer toolchain` fills, with a Rust of its own.
    Redoxer(PathBuf),
    /// This machine's Rust, with Redox's C library and a compiler driver that links against it.
    Given { sysroot: PathBuf, linker: PathBuf },
}

impl Toolchain {
    pub fn find(sysroot: Option<&Path>, linker: Option<&Path>) -> Result<Self> {
        let (Some(sysroot), Some(linker)) = (sysroot, linker) else {
            return Self::of_redoxer();
        };
        if !sysroot.join("lib/libc.a").is_file() {
            let sysroot = sysroot.display();
            let how = "a sysroot is the folder that relibc was installed to";
            return Err(format!("the sysroot {sysroot} has no lib/libc.a; {how}").into());
        }
        let linker = match linker.to_str() {
            Some(name) if !name.contains('/') && tools::is_installed(name) => name.into(),
            _ if linker.is_file() => std::path::absolute(linker)?,
            _ => {
                let linker = linker.display();
                let how = format!("Redox's toolchain has one, {REDOX_TARGET}-gcc");
                return Err(format!("there is no linker {linker}; {how}").into());
            }
        };
        let sysroot = std::path::absolute(sysroot)?;
        Ok(Self::Given { sysroot, linker })
    }

    fn of_redoxer() -> Result<Self> {
        let usual = || {
            let home = env::home_dir().unwrap_or_default();
            home.join(format!(".redoxer/{REDOX_TARGET}/toolchain"))
        };
        let folder = env::var_os("REDOXER_TOOLCHAIN").map_or_else(usual, PathBuf::from);
        if !folder.join("bin/cargo").is_file() || !gcc_in(&folder).is_file() {
            return Err(format!(
                "there is no Redox toolchain in {}; get one with `cargo install redoxer && redoxer \
                 toolchain`, or name your own with --sysroot and --linker",
                folder.display()
            )
            .into());
        }
        Ok(Self::Redoxer(std::path::absolute(folder)?))
    }

    /// Builds `packages`, linked statically, and returns the folder with their programs.
    pub fn build<'a>(&self, packages: impl Iterator<Item = &'a str>) -> Result<PathBuf> {
        let target = super::scratch("build")?;
        let mut cargo = self.cargo_build()?;
        cargo.args(["--release", "--target-dir"]).arg(&target);
        cargo.args(packages.flat_map(|package| ["--package", package]));
        // As in Redox's own services. Symbols would only fill the image.
        cargo.env("CARGO_PROFILE_RELEASE_PANIC", "abort");
        cargo.env("CARGO_PROFILE_RELEASE_STRIP", "debuginfo");
        run(&mut cargo)?;
        Ok(target.join(REDOX_TARGET).join("release"))
    }

    fn cargo_build(&self) -> Result<Command> {
        const LINKER: &str = "CARGO_TARGET_X86_64_UNKNOWN_REDOX_LINKER";
        match self {
            Self::Redoxer(folder) => {
                let mut path = OsString::from(folder.join("bin"));
                path.push(":");
                path.push(tools::search_path());
                let mut cargo = command(&format!("cargo build --target {REDOX_TARGET}"));
                cargo.env("PATH", path).env("RUSTUP_TOOLCHAIN", folder);
                cargo.env(LINKER, gcc_in(folder)).env_remove("CARGO");
                Ok(cargo)
            }
            Self::Given { sysroot, linker } => {
                let sysroot = sysroot.display();
                let flags = format!("-Clink-arg=--sysroot={sysroot}\x1f-Lnative={sysroot}/lib");
                let mut cargo = tools::cargo_for_redox("build")?;
                cargo.env("CARGO_ENCODED_RUSTFLAGS", flags);
                cargo.env(LINKER, linker);
                Ok(cargo)
            }
        }
    }
}

fn gcc_in(toolchain: &Path) -> PathBuf {
    toolchain.join(format!("bin/{REDOX_TARGET}-gcc"))
}
