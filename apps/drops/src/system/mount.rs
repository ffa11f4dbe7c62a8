//! The mount's part of `drops status`.

use linux_stub::{MountStatus, Standing};

use crate::table::{Table, printable};

pub fn print(mount: &MountStatus) {
    println!("\nThe volume is mounted on {:?}.", mount.mountpoint);
    let mut table = Table::new(&["file", "rule", "direction", "pid", "state", "files served"]);
    for file in &mount.files {
        let state = match file.standing {
            Standing::Reserved => "reserved",
            Standing::Kept => "kept for the next file",
            Standing::BestEffort => "refused: best effort",
            _ => "refused: failed",
        };
        let (path, rule) = (&file.path, &file.rule);
        table.row(&[
            path,
            rule,
            &file.direction,
            &file.pid,
            &state,
            &file.files_served,
        ]);
    }
    if !mount.files.is_empty() {
        print!("{table}");
    }
    if let Some(refusal) = mount
        .files
        .iter()
        .rev()
        .find_map(|file| file.refusal.as_ref())
    {
        println!("Latest refusal: {}", printable(refusal));
    }
    if mount.refusals > 0 {
        println!("Files refused since the start: {}", mount.refusals);
    }
    if mount.losses > 0 {
        let cause = "to a restart of dropsfs or a failed write";
        println!("warning: changes were lost {} times, {cause}", mount.losses);
    }
}
