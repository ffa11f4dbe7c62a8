//! The virtual machine.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::shell::{Result, output};

const ADAPTER: &str = "lsi53c895a";

/// Whether a flush in the guest waits for this machine's disk.
#[derive(Clone, Copy)]
pub enum Disks {
    Durable,
    Scratch,
}

#[derive(clap::Args)]
pub struct Machine {
    /// The emulator
    #[arg(
        long,
        value_name = "PROGRAM",
        env = "DROPS_QEMU",
        default_value = "qemu-system-x86_64"
    )]
    qemu: PathBuf,
    /// Use KVM in place of software emulation
    #[arg(long)]
    kvm: bool,
    /// Processors of the guest
    #[arg(long, value_name = "N", default_value = "1")]
    cpus: std::num::NonZeroU8,
}

impl Machine {
    /// Says what is missing, before anything is built.
    pub fn check(&self) -> Result {
        const HOW: &str = "install Debian's qemu-system-x86 or your system's equivalent, or name \
            another build with --qemu";
        let qemu = self.qemu.display();
        let devices = output(Command::new(&self.qemu).args(["-device", "help"]));
        let devices = devices.ok_or_else(|| format!("cannot run {qemu}; {HOW}"))?;
        if !devices.contains(&format!("\"{ADAPTER}\"")) {
            let what = format!("{ADAPTER}, the LSI SCSI adapter (CONFIG_LSI_SCSI_PCI)");
            return Err(format!("{qemu} was built without the device {what}; {HOW}").into());
        }
        if self.kvm {
            let kvm = std::fs::File::options().write(true).open("/dev/kvm");
            kvm.map_err(|why| format!("cannot use /dev/kvm: {why}; leave out --kvm"))?;
        }
        Ok(())
    }

    /// A machine that boots from the first of its SATA disks. The caller connects its serial port.
    pub fn command(&self, disks: Disks, sata: &[&Path], scsi: &[&Path]) -> Command {
        let mut qemu = Command::new(&self.qemu);
        qemu.args([
            "-machine",
            "q35",
            "-m",
            "2G",
            "-smp",
            &self.cpus.to_string(),
        ]);
        qemu.args(match self.kvm {
            true => ["-accel", "kvm", "-cpu", "host"],
            false => ["-accel", "tcg", "-cpu", "core2duo"],
        });
        // With no screen, Redox's boot loader does not wait for a choice of resolution.
        qemu.args(["-nodefaults", "-display", "none", "-no-reboot"]);
        qemu.args(["-device", &format!("{ADAPTER},id=lsi")]);
        for (port, image) in sata.iter().enumerate() {
            let device = format!("ide-hd,bus=ide.{port},bootindex={port}");
            attach(&mut qemu, disks, &format!("sata{port}"), image, &device);
        }
        for (target, image) in scsi.iter().enumerate() {
            let device = format!("scsi-hd,bus=lsi.0,scsi-id={target}");
            attach(&mut qemu, disks, &format!("scsi{target}"), image, &device);
        }
        qemu
    }
}

fn attach(qemu: &mut Command, disks: Disks, id: &str, image: &Path, device: &str) {
    let file = image.to_string_lossy().replace(',', ",,");
    let cache = match disks {
        Disks::Durable => "writeback",
        Disks::Scratch => "unsafe",
    };
    let drive = format!("if=none,format=raw,cache={cache},id={id},file={file}");
    qemu.args(["-drive", &drive]);
    qemu.args(["-device", &format!("{device},drive={id}")]);
}
