//! Starting QEMU, and making sure that it ends.

#![allow(unsafe_code)]

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::mpsc;
use std::thread::JoinHandle;

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::process::{Signal, getpid, getppid, set_parent_process_death_signal};

use super::{Dma, Error, Machine, SLOT};

/// The firmware is this instruction throughout. The machine must run, for its timers' sake.
const HALT: u8 = 0xf4;

pub struct Qemu {
    /// Dropping the sender tells the keeper to end QEMU.
    keeper: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
    errors: File,
    _firmware: File,
}

impl Qemu {
    /// Also returns the qtest socket.
    pub fn start(machine: &Machine, memory: &Dma) -> Result<(Self, UnixStream), Error> {
        let (mut firmware, errors) = (nameless_file()?, nameless_file()?);
        firmware.write_all(&vec![HALT; 64 << 10])?;
        let (ours, theirs) = UnixStream::pair()?;
        let mut command = command(machine, memory, &firmware);
        command.stdin(OwnedFd::from(theirs.try_clone()?));
        command.stdout(OwnedFd::from(theirs));
        command.stderr(errors.try_clone()?);
        let keeper = keep(command).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => Error::NoQemu(machine.program.clone()),
            _ => error.into(),
        })?;
        let qemu = Self {
            keeper: Some(keeper),
            errors,
            _firmware: firmware,
        };
        Ok((qemu, ours))
    }

    /// Why QEMU has not come up.
    pub fn complaint(self, machine: &Machine) -> Error {
        let text = std::fs::read(path_of(&self.errors)).unwrap_or_default();
        let text = String::from_utf8_lossy(&text);
        let lacking = text.split_once("' is not a valid device model name");
        match lacking.and_then(|(before, _)| before.rsplit_once('\'')) {
            Some((_, device)) => Error::NoDevice {
                program: machine.program.clone(),
                device: device.into(),
            },
            None if text.trim().is_empty() => Error::Refused("it gives no reason".into()),
            None => Error::Refused(text.trim().into()),
        }
    }
}

impl Drop for Qemu {
    fn drop(&mut self) {
        if let Some((sender, keeper)) = self.keeper.take() {
            drop(sender);
            _ = keeper.join();
        }
    }
}

fn command(machine: &Machine, memory: &Dma, firmware: &File) -> Command {
    let (size, path) = (memory.size(), path_of(&memory.file));
    let mut command = Command::new(&machine.program);
    command.args(["-nodefaults", "-no-user-config", "-display", "none"]);
    command.args(["-qtest", "stdio", "-qtest-log", "none"]);
    command.args([
        "-machine",
        "pc,memory-backend=ram",
        "-accel",
        "tcg,tb-size=1",
    ]);
    command.args(["-bios", &path_of(firmware), "-m", &format!("{size}B")]);
    let ram = format!("memory-backend-file,id=ram,share=on,size={size},mem-path={path}");
    let adapter = format!("{},id=lsi,addr={SLOT}", machine.adapter);
    command.args(["-object", &ram, "-device", &adapter]);
    for disk in &machine.disks {
        let (target, sector) = (disk.target, disk.sector_size);
        let mut drive = OsString::from(format!("id=disk{target},werror=report,"));
        drive.push(&disk.drive);
        command.arg("-drive").arg(drive).arg("-device").arg(format!(
            "scsi-hd,bus=lsi.0,scsi-id={target},drive=disk{target},\
             logical_block_size={sector},physical_block_size={sector}"
        ));
    }
    command
}

/// Runs `command` from a thread of its own, since Linux kills it when that thread ends.
fn keep(mut command: Command) -> io::Result<(mpsc::Sender<()>, JoinHandle<()>)> {
    let parent = getpid();
    let die_with_parent = move || {
        set_parent_process_death_signal(Some(Signal::KILL))?;
        match getppid() == Some(parent) {
            true => Ok(()),
            false => Err(io::ErrorKind::BrokenPipe.into()),
        }
    };
    // SAFETY: the closure makes two system calls, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(die_with_parent) };
    // Ctrl-C must not reach QEMU before our last flush does.
    command.process_group(0);

    let (report, started) = mpsc::channel();
    let (sender, released) = mpsc::channel::<()>();
    let thread = std::thread::Builder::new().name("qemu".into());
    let keeper = thread.spawn(move || match command.spawn() {
        Err(error) => _ = report.send(Err(error)),
        Ok(mut child) => {
            // It holds QEMU's end of the socket, whose closing tells us that QEMU is gone.
            drop(command);
            _ = report.send(Ok(()));
            _ = released.recv();
            // QEMU holds back no data of a write that it has called done.
            _ = child.kill();
            _ = child.wait();
        }
    })?;
    started.recv().map_err(io::Error::other)??;
    Ok((sender, keeper))
}

pub fn nameless_file() -> io::Result<File> {
    Ok(memfd_create("sym53c8xx", MemfdFlags::CLOEXEC)?.into())
}

/// A path by which a child opens one of our files.
fn path_of(file: &File) -> String {
    format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd())
}
