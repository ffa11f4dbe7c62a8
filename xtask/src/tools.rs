//! Finding and installing the programs that the checks need.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::shell::{Result, command, output, run};

/// The tests' independent judges, and the Debian package of each.
const JUDGES: &[(&str, &str)] = &[
    ("e2fsck", "e2fsprogs"),
    ("debugfs", "e2fsprogs"),
    ("ffmpeg", "ffmpeg"),
    ("fusermount3", "fuse3"),
    ("git", "git"),
    ("rsync", "rsync"),
    ("sfdisk", "fdisk"),
    ("fio", "fio"),
    ("nbdcopy", "libnbd-bin"),
    ("nbdinfo", "libnbd-bin"),
    ("qemu-io", "qemu-utils"),
    ("qemu-system-x86_64", "qemu-system-x86"),
];

/// The suites for file systems, with their versions on crates.io.
const SUITES: &[(&str, &str)] = &[("fsx", "0.3.2"), ("pjdfstest", "0.2.2")];

pub const REDOX_TARGET: &str = "x86_64-unknown-redox";

/// The caller's PATH, the folders where e2fsprogs hides from ordinary users, and Cargo's own.
pub fn search_path() -> OsString {
    let mut path = std::env::var_os("PATH").unwrap_or_default();
    path.push(":/usr/sbin:/sbin:");
    path.push(cargo_home().join("bin"));
    path
}

pub fn is_installed(program: &str) -> bool {
    std::env::split_paths(&search_path()).any(|folder| folder.join(program).is_file())
}

pub fn install_judges() -> Result {
    // Installing Debian 12's QEMU removes a backported qemu-utils, so look a second time.
    install_missing_judges().and_then(|()| install_missing_judges())?;
    install_suites()
}

fn install_suites() -> Result {
    let installed = output(&mut command("cargo install --list")).unwrap_or_default();
    for (name, version) in SUITES {
        if is_installed(name) && installed.contains(&format!("{name} v{version}:")) {
            continue;
        }
        // pjdfstest links to it.
        if !Path::new("/usr/include/sys/acl.h").exists() {
            install(&["libacl1-dev"])?;
        }
        // They spend their time in system calls, so optimising them would gain nothing.
        let line = format!("cargo install --quiet --locked --debug {name}@{version}");
        run(&mut command(&line))?;
    }
    Ok(())
}

fn install_missing_judges() -> Result {
    let missing = JUDGES.iter().filter(|(program, _)| !is_installed(program));
    let mut packages: Vec<_> = missing.map(|(_, package)| *package).collect();
    packages.dedup();
    install(&packages)
}

fn install(packages: &[&str]) -> Result {
    if packages.is_empty() {
        return Ok(());
    }
    if !is_installed("apt-get") {
        let packages = packages.join(", ");
        return Err(format!("install your system's equivalents of Debian's {packages}").into());
    }
    let sudo = match output(&mut command("id -u")).as_deref() {
        Some("0") => "",
        _ => "sudo",
    };
    let apt = format!("{sudo} env DEBIAN_FRONTEND=noninteractive apt-get -qq");
    run(&mut command(&format!("{apt} update")))?;
    run(command(&format!("{apt} install -y --no-install-recommends")).args(packages))
}

/// A `cargo VERB` that has a standard library for Redox: rustup's, or else one that Debian's
/// Rust builds from source.
pub fn cargo_for_redox(verb: &str) -> Result<Command> {
    let line = format!("cargo {verb} --target {REDOX_TARGET}");
    let rustup_has_it = || {
        output(&mut command(&format!(
            "rustc --print target-libdir --target {REDOX_TARGET}"
        )))
        .is_some_and(|folder| Path::new(&folder).is_dir())
    };
    if !rustup_has_it() && !debian_has_it() {
        let added = output(&mut command(&format!("rustup target add {REDOX_TARGET}")));
        if added.is_none() {
            install(&["rustc-web", "cargo-web", "rust-web-src", "rust-web-clippy"])?;
        }
    }
    if rustup_has_it() {
        let mut cargo = command(&line);
        // redox-scheme uses unstable features.
        cargo.env("RUSTC_BOOTSTRAP", "1");
        return Ok(cargo);
    }
    let mut cargo = command(&format!("/usr/bin/{line} -Zbuild-std=std,panic_abort"));
    let mut path = OsString::from("/usr/bin:");
    // Cargo prefers the clippy in its home to Debian's, unless the PATH says where that home ranks.
    path.push(search_path());
    cargo
        .env("PATH", path)
        .env("RUSTC_BOOTSTRAP", "1")
        .env_remove("CARGO");
    Ok(cargo)
}

fn debian_has_it() -> bool {
    Path::new("/usr/bin/cargo-clippy").exists()
        && output(&mut command("/usr/bin/rustc --print sysroot")).is_some_and(|root| {
            Path::new(&root)
                .join("lib/rustlib/src/rust/library")
                .is_dir()
        })
}

fn cargo_home() -> PathBuf {
    std::env::var_os("CARGO_HOME").map_or_else(
        || std::env::home_dir().unwrap_or_default().join(".cargo"),
        PathBuf::from,
    )
}
