//! Putting DROPS into a Redox image, and running that image.

mod guest;
mod image;
mod qemu;
mod redoxfs;
mod toolchain;

use std::path::PathBuf;

use clap::Parser;

use self::image::{Inputs, PRODUCT};
use self::qemu::{Disks, Machine};
use crate::shell::{Result, command, root, run};
use crate::tally::Tally;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Build for Redox, and add the result to a copy of a Redox image
    Image {
        #[command(flatten)]
        inputs: Inputs,
        /// Where the copy goes [default: target/redox/redox.img]
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Make that image and boot it, with a dropsfs disk on an LSI adapter
    Qemu(Boot),
}

#[derive(Parser)]
pub struct Boot {
    #[command(flatten)]
    inputs: Inputs,
    #[command(flatten)]
    machine: Machine,
    /// The SCSI disk, made if it is missing [default: target/redox/dropsfs.img]
    #[arg(long, value_name = "FILE", conflicts_with = "test")]
    disk: Option<PathBuf>,
    /// Run the checks in the guest on scratch disks, and exit by their result
    #[arg(long)]
    test: bool,
}

impl Command {
    pub fn run(self) -> Result {
        match self {
            Self::Image { inputs, output } => {
                let sources = inputs.find()?;
                let output = output.map_or_else(|| scratch("redox.img"), Ok)?;
                sources.make_image(&[PRODUCT], &output)?;
                println!("{}", output.display());
                Ok(())
            }
            Self::Qemu(boot) => boot.run(),
        }
    }
}

impl Boot {
    fn run(self) -> Result {
        let (sources, ()) = both(self.inputs.find(), self.machine.check())?;
        if self.test {
            return guest::test(&sources, &self.machine);
        }
        let image = scratch("redox.img")?;
        sources.make_image(&[PRODUCT], &image)?;
        let disk = self.disk.map_or_else(|| scratch("dropsfs.img"), Ok)?;
        let disk = std::path::absolute(disk)?;
        if !disk.exists() {
            run(command("cargo run --quiet --package drops -- mkfs").arg(&disk))?;
        }
        eprintln!("Ctrl-A X ends QEMU.");
        let mut qemu = self.machine.command(Disks::Durable, &[&image], &[&disk]);
        run(qemu.args(["-serial", "mon:stdio"]))
    }
}

/// Runs the checks inside Redox, if the environment names an image.
pub fn test_guest_if_configured(tally: &mut Tally) -> Result {
    let boot = Boot::try_parse_from(["qemu", "--test"])?;
    if boot.inputs.names_an_image() {
        let outcome = boot.run();
        match outcome {
            Ok(()) => tally.passed += 1,
            Err(_) => tally.failed += 1,
        }
        return outcome;
    }
    tally.skipped += 1;
    println!(
        "SKIPPED: the guest test needs a Redox toolchain and DROPS_REDOX_IMAGE (docs/redox.md)"
    );
    Ok(())
}

/// Both values, or else every complaint, so that one run names all that is missing.
fn both<A, B>(first: Result<A>, second: Result<B>) -> Result<(A, B)> {
    match (first, second) {
        (Ok(first), Ok(second)) => Ok((first, second)),
        (Err(first), Err(second)) => Err(format!("{first}\nxtask: {second}").into()),
        (Err(only), _) | (_, Err(only)) => Err(only),
    }
}

/// A path in the folder for everything that these tasks make.
fn scratch(name: &str) -> Result<PathBuf> {
    let folder = root().join("target/redox");
    std::fs::create_dir_all(&folder)?;
    Ok(folder.join(name))
}
