//! Mounting and unmounting: as root by system calls, and otherwise by way of `fusermount3`.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, io, thread};

use fuser::{Config, MountOption, Session, SessionACL};
use platform::process;
use rustix::io::Errno;
use rustix::mount::{
    self, FsMountFlags, FsOpenFlags, MountAttrFlags, MoveMountFlags, UnmountFlags,
};

use super::readers::READERS;
use super::requests::Requests;

const SOURCE: &str = "dropsfs";

/// Makes the folder, unless it has a mount of ours whose server has died, and gives its whole path.
pub fn prepare(path: &Path, system: &config::System) -> Result<PathBuf, String> {
    let path = resolve(path).map_err(|error| error.to_string())?;
    if !our_devices(&path).is_empty() {
        // The kernel may answer a stat from its cache, but never this.
        return match rustix::fs::statfs(&path) {
            Err(Errno::NOTCONN | Errno::CONNABORTED) => Ok(path),
            _ => Err("another system has its volume there; choose another folder".into()),
        };
    }
    fs::create_dir_all(&path).map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => "it is not a folder".into(),
        _ => error.to_string(),
    })?;
    let mut disks = (system.disks.iter()).filter_map(|disk| disk.path.canonicalize().ok());
    if let Some(disk) = disks.find(|disk| disk.starts_with(&path)) {
        return Err(format!(
            "that would hide the disk {disk:?}; choose an empty folder"
        ));
    }
    Ok(path)
}

/// The path without links. Nothing is asked of the folder itself, which may be dead or missing.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    for _link in 0..40 {
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
            break;
        };
        fs::create_dir_all(parent)?;
        let (parent, name) = (parent.canonicalize()?, name.to_owned());
        match parent.join(&name).read_link() {
            Ok(target) => path = parent.join(target),
            Err(_) => return Ok(parent.join(name)),
        }
    }
    path.canonicalize()
}

/// The device numbers of the volumes of ours that are mounted at `path`.
fn our_devices(path: &Path) -> Vec<String> {
    let escape = |letter| match letter {
        ' ' | '\t' | '\n' | '\\' => format!("\\{:03o}", letter as u32),
        _ => letter.to_string(),
    };
    let wanted = String::from_iter(path.to_string_lossy().chars().map(escape));
    let table = fs::read("/proc/self/mountinfo").unwrap_or_default();
    let table = String::from_utf8_lossy(&table);
    let kind = format!(" - fuse {SOURCE} ");
    let is_ours = |line: &&str| line.split(' ').nth(4) == Some(&wanted) && line.contains(&kind);
    let device = |line: &str| line.split(' ').nth(2).map(str::to_owned);
    table.lines().filter(is_ours).filter_map(device).collect()
}

/// Serves `requests` at `path` from now on, in the place of a dead mount if there is one.
pub fn attach(requests: Requests, path: &Path, allow_other: Option<bool>) -> Result<(), String> {
    let mut config = Config::default();
    config.n_threads = Some(READERS);
    config.mount_options = vec![
        MountOption::FSName(SOURCE.into()),
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
    ];
    if allow_other.unwrap_or(process::uid() == 0) {
        config.acl = SessionACL::All;
    }
    let readers = requests.readers();
    // A server that died in the middle of this has left two.
    for _ in 1..our_devices(path).len() {
        detach(path)?;
    }
    let is_dead = !our_devices(path).is_empty();
    let beneath = is_dead.then(|| mount_beneath(path, config.acl));
    detach(path)?;
    let session = if let Some(Ok(device)) = beneath {
        Session::from_fd(requests, device, config.acl, config)
    } else {
        if fs::read_dir(path).is_ok_and(|mut entries| entries.next().is_some()) {
            log::warn!("{path:?} is not empty, and the mount hides what is in it");
        }
        Session::new(requests, path, &config)
    };
    let session = session.map_err(|error| {
        let cause = error.to_string();
        let needs = "it takes access to /dev/fuse, and either root or the package fuse3";
        format!("{}; {needs}", cause.trim())
    })?;
    _ = (session.as_fd().try_clone_to_owned()).map(|device| readers.device.set(device));
    for device in our_devices(path) {
        // Only root may. The usual 128 KiB leave a reader waiting for each request's round trip.
        _ = fs::write(format!("/sys/class/bdi/{device}/read_ahead_kb"), "1024");
    }
    let path = path.to_owned();
    thread::spawn(move || {
        let outcome = session.run();
        if !process::stop_requested() {
            let cause = outcome.map_or_else(|error| error.to_string(), |()| "unmounted".into());
            log::warn!("the mount on {path:?} has ended: {cause}");
        }
    });
    Ok(())
}

/// Mounts under the mount that is at `path`, and gives the device from which the requests come.
///
/// Taking that one away then never bares the folder, in which a program would miss its files and make
/// new ones on the wrong disk. It takes root, and Linux 6.5.
fn mount_beneath(path: &Path, acl: SessionACL) -> io::Result<OwnedFd> {
    let device = fs::File::options()
        .read(true)
        .write(true)
        .open("/dev/fuse")?;
    let context = mount::fsopen("fuse", FsOpenFlags::FSOPEN_CLOEXEC)?;
    for (key, value) in [
        ("source", SOURCE.to_owned()),
        ("fd", device.as_raw_fd().to_string()),
        ("rootmode", format!("{:o}", libc::S_IFDIR)),
        ("user_id", process::uid().to_string()),
        ("group_id", rustix::process::getgid().as_raw().to_string()),
    ] {
        mount::fsconfig_set_string(&context, key, value)?;
    }
    mount::fsconfig_set_flag(&context, "default_permissions")?;
    if acl == SessionACL::All {
        mount::fsconfig_set_flag(&context, "allow_other")?;
    }
    mount::fsconfig_create(&context)?;
    let attributes = MountAttrFlags::MOUNT_ATTR_NOSUID
        | MountAttrFlags::MOUNT_ATTR_NODEV
        | MountAttrFlags::MOUNT_ATTR_NOATIME;
    let new = mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, attributes)?;
    let how = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_BENEATH;
    mount::move_mount(&new, "", rustix::fs::CWD, path, how)?;
    Ok(device.into())
}

/// Programs that still have files open there keep them for as long as this process lives.
pub fn detach(path: &Path) -> Result<(), String> {
    if our_devices(path).is_empty() {
        return Ok(());
    }
    match mount::unmount(path, UnmountFlags::DETACH) {
        Err(Errno::PERM) => {}
        outcome => return outcome.map_err(|errno| errno.to_string()),
    }
    let run = |helper| Command::new(helper).args(["-uz", "--"]).arg(path).output();
    match run("fusermount3").or_else(|_| run("fusermount")) {
        Ok(output) if output.status.success() => Ok(()),
        Ok(output) => Err(String::from_utf8_lossy(&output.stderr).trim().into()),
        Err(error) => Err(format!("fusermount3: {error}")),
    }
}
