//! The part of `drops status` about the mount and the rules.

use dropsfs_api::rules::{RulesStatus, Standing};
use linux_stub::MountStatus;

use crate::table::{Table, printable};

pub fn print(rules: &RulesStatus, mount: Option<&MountStatus>) {
    if let Some(mount) = mount {
        println!("\nThe volume is mounted on {:?}.", mount.mountpoint);
    } else if !rules.files.is_empty() {
        println!();
    }
    let mut table = Table::new(&["file", "rule", "direction", "pid", "state", "files served"]);
    for file in &rules.files {
        let state = match file.standing {
            Standing::Reserved => "reserved",
            Standing::Kept => "kept for the next file",
            Standing::BestEffort => "refused: best effort",
            Standing::Failed => "refused: failed",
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
    if !rules.files.is_empty() {
        print!("{table}");
    }
    if let Some(refusal) = rules
        .files
        .iter()
        .rev()
        .find_map(|file| file.refusal.as_ref())
    {
        println!("Latest refusal: {}", printable(refusal));
    }
    if rules.refusals > 0 {
        println!("Files refused since the start: {}", rules.refusals);
    }
    let losses = mount.map_or(rules.losses, |mount| mount.losses);
    if losses > 0 {
        let cause = "to a restart of dropsfs or a failed write";
        println!("warning: changes were lost {losses} times, {cause}");
    }
}
