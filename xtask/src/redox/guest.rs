//! The host's half of the guest test: disks before it, and judges after it.
//!
//! apps/guest-test reports on the serial console, in lines that begin with [`MARK`].

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use super::image::{Bundle, PRODUCT, Sources};
use super::qemu::{Disks, Machine};
use super::scratch;
use crate::shell::{Result, command, output, root, run};
use crate::tools;

const TEST: Bundle = Bundle {
    programs: &[("guest-test", "usr/bin")],
    trees: &["apps/guest-test/files"],
};

const MARK: &str = "guest-test: ";
/// A guest that says nothing for so long is stuck.
const PATIENCE: Duration = Duration::from_secs(240);

pub fn test(sources: &Sources, machine: &Machine) -> Result {
    tools::install_judges()?;
    let (image, volume) = (scratch("test-redox.img")?, scratch("test-volume.img")?);
    sources.make_image(&[PRODUCT, TEST], &image)?;
    // The guest formats it.
    File::create(&volume)?.set_len(1 << 30)?;
    let (mbr, gpt) = (partitioned("mbr")?, partitioned("gpt")?);

    let mut qemu = machine.command(Disks::Scratch, &[&image, &gpt], &[&volume, &mbr]);
    // Redox's network stack wants an adapter even for loopback. This one is plugged into nothing.
    qemu.args(["-device", "e1000,romfile="]);
    let report = watch(qemu, PATIENCE, |line| println!("{line}"))?;
    let files = files_left(&report)?;
    judge(&volume, &files)?;
    let count = files.len();
    let skips = report.iter().filter(|line| line.starts_with("SKIPPED"));
    skips.for_each(|skip| println!("{skip}"));
    println!(
        "The guest passed. e2fsck finds its SCSI disk clean, and debugfs reads its {count} files."
    );
    Ok(())
}

/// A disk with a table by sfdisk, and with its own number all over each other sector.
fn partitioned(kind: &str) -> Result<PathBuf> {
    let disk = scratch(&format!("test-{kind}.img"))?;
    let sectors = (0..65536_u64).map(|number| number.to_le_bytes().repeat(64));
    fs::write(&disk, sectors.collect::<Vec<_>>().concat())?;
    let table = File::open(root().join(format!("apps/guest-test/disks/{kind}.sfdisk")))?;
    run(judge_command("sfdisk --quiet").arg(&disk).stdin(table))?;
    Ok(disk)
}

/// Lets `show` have the console until the machine is off, and returns the guest's report.
fn watch(mut qemu: Command, patience: Duration, show: fn(&str)) -> Result<Vec<String>> {
    qemu.args(["-serial", "stdio"]);
    let mut qemu = qemu.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
    let console = BufReader::new(qemu.stdout.take().ok_or("QEMU has no output")?);
    let (sender, lines) = mpsc::channel();
    std::thread::spawn(move || console.split(b'\n').try_for_each(|line| sender.send(line)));

    let mut report = Vec::new();
    loop {
        match lines.recv_timeout(patience) {
            Ok(Ok(line)) => {
                let line = String::from_utf8_lossy(&line);
                show(line.trim_end());
                report.extend(line.split_once(MARK).map(|(_, said)| said.trim().into()));
            }
            Err(RecvTimeoutError::Timeout) => {
                qemu.kill()?;
                qemu.wait()?;
                return Err(format!("the guest has said nothing for {patience:?}").into());
            }
            _ => break,
        }
    }
    match qemu.wait()? {
        status if status.success() => Ok(report),
        status => Err(format!("QEMU failed ({status})").into()),
    }
}

/// The path and the digest of each file that a guest that passed says it has left on its volume.
fn files_left(report: &[String]) -> Result<Vec<(&str, &str)>> {
    let after = |word| {
        report
            .iter()
            .filter_map(move |line| line.strip_prefix(word))
    };
    let failed: Vec<_> = after("FAILED ").collect();
    if !failed.is_empty() {
        return Err(format!("in the guest, these failed:\n  {}", failed.join("\n  ")).into());
    }
    let files: Vec<_> = after("left ")
        .filter_map(|rest| rest.split_once(' '))
        .collect();
    if after("finished").next().is_none() || files.is_empty() {
        return Err("the guest stopped before the end of its checks".into());
    }
    Ok(files)
}

fn judge(volume: &Path, files: &[(&str, &str)]) -> Result {
    run(judge_command("e2fsck -fn").arg(volume))?;
    let header = output(judge_command("debugfs -R stats").arg(volume)).unwrap_or_default();
    let state = (header.lines()).find_map(|line| line.strip_prefix("Filesystem state:"));
    if state.map(str::trim) != Some("clean") || header.contains("needs_recovery") {
        return Err("dropsfs did not mark its volume clean when it stopped".into());
    }
    for (path, expected) in files {
        let mut debugfs = judge_command("debugfs -R");
        let content = debugfs.arg(format!("cat {path}")).arg(volume).output()?;
        let found = digest(&content.stdout);
        if found != *expected {
            return Err(format!("{path}: the guest saw {expected}, debugfs reads {found}").into());
        }
    }
    Ok(())
}

fn judge_command(line: &str) -> Command {
    let mut judge = command(line);
    judge.env("PATH", tools::search_path());
    judge
}

/// The length and the FNV-1a hash, as the guest writes them.
fn digest(content: &[u8]) -> String {
    let hash = (content.iter()).fold(0xcbf2_9ce4_8422_2325_u64, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3)
    });
    format!("{}:{hash:016x}", content.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The verdict on a guest that is played by a shell script.
    fn verdict(script: &str, patience: Duration) -> Result<usize> {
        let mut guest = Command::new("sh");
        guest.args(["-c", script, "qemu"]);
        Ok(files_left(&watch(guest, patience, |_| ())?)?.len())
    }

    #[test]
    fn only_a_guest_that_finishes_without_a_failure_passes() {
        let says =
            |lines: &str| verdict(&format!("printf 'guest-test: %s\\r\\n' {lines}"), PATIENCE);
        assert_eq!(says("'left /a 1:0' finished").unwrap(), 1);
        let failed = says("'FAILED maps: why' 'left /a 1:0' finished");
        assert!(failed.unwrap_err().to_string().contains("maps: why"));
        assert!(says("'left /a 1:0'").is_err());
        assert!(says("finished").is_err());
    }

    #[test]
    fn a_silent_guest_is_ended() {
        let error = verdict("exec sleep 1000", Duration::from_millis(50)).unwrap_err();
        assert!(error.to_string().contains("said nothing"), "{error}");
    }
}
