//! Checks the whole stack from inside Redox, and then switches the machine off.
//!
//! `cargo xtask qemu --test` has init start it, and reads its report on the serial console. It must
//! never run on a machine that anyone needs, and so no recipe installs it.

mod backend;
mod commands;
mod data;
mod disks;
mod files;
mod maps;
mod nbd;
mod programs;
mod rules;
mod system;
mod users;

use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, Instant};

/// A function that panics if something is wrong, and its name.
type Check = (&'static str, fn());

macro_rules! named {
    ($($function:path),* $(,)?) => { &[$((stringify!($function), $function)),*] };
}

/// In their order. Each runs as a process, so that one that crashes or hangs ends no other.
const CHECKS: &[Check] = named![
    backend::the_clock_never_steps_back,
    backend::memory_and_futexes_span_three_processes,
    backend::blocked_calls_hold_up_no_other,
    backend::one_user_cannot_take_all_of_a_services_threads,
    backend::a_service_gives_up_its_rights,
    backend::a_service_ends_while_it_starts_a_thread,
    backend::a_dead_service_is_told_and_replaced,
    backend::a_killed_service_leaves_no_client_waiting,
    backend::a_confined_service_finds_a_restarted_one,
    disks::pcid_starts_the_driver_and_init_the_services,
    disks::a_program_reads_the_first_disk_by_both_spellings,
    disks::mbr_partitions_of_a_second_scsi_target,
    disks::gpt_partitions_of_an_ahci_disk,
    files::both_spellings_name_the_same_file,
    files::seek_append_resize_and_sync,
    files::stat_tells_size_kind_mode_and_time,
    files::directories_are_made_listed_and_removed,
    files::paths_may_be_relative,
    files::rename_replaces_and_an_open_file_outlives_its_name,
    files::hard_and_symbolic_links,
    maps::a_shared_map_reads_and_changes_the_file,
    maps::a_reader_gets_no_map_that_it_could_change,
    users::each_service_checks_who_calls,
    commands::put_get_ls_mkdir_and_rm,
    commands::record_and_play,
    commands::mkfs_formats_a_partition,
    commands::plan_and_simulate,
    system::streams_keep_their_promises_under_load,
    system::a_playback_outlives_a_killed_dropsfs_and_qasd,
    system::the_system_stops_when_asked,
    system::streams_keep_their_promises_on_a_drive_model,
    rules::plain_programs_record_and_play_under_a_rule,
    nbd::a_system_with_an_export_stops_with_or_without_clients,
    nbd::an_export_on_a_socket_serves_and_outlives_its_services,
    nbd::an_export_on_a_port_serves_and_outlives_its_services,
];

/// What checks start as further processes.
const ROLES: &[Check] = named![
    backend::be_owner,
    backend::be_middle,
    backend::be_greedy,
    backend::be_brief,
    rules::be_greedy_readers,
    rules::be_recorder,
    rules::be_player,
    users::be_user
];

const TIME_LIMIT: Duration = Duration::from_secs(200);

/// A line of the report.
#[macro_export]
macro_rules! say {
    ($($text:tt)*) => { print!("{}", format!("guest-test: {}\n", format_args!($($text)*))) };
}

fn main() -> ExitCode {
    if !Path::new("/scheme/sys").exists() {
        eprintln!("guest-test runs only inside Redox; `cargo xtask qemu --test` starts it");
        return ExitCode::from(2);
    }
    // An abort would bury the message under a dump of the registers.
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("{panic}");
        std::process::exit(1);
    }));
    match std::env::args().nth(1) {
        None => check_everything(),
        Some(name) => match CHECKS.iter().chain(ROLES).find(|check| check.0 == name) {
            Some((_, function)) => function(),
            None => return ExitCode::from(2),
        },
    }
    ExitCode::SUCCESS
}

fn check_everything() {
    for (name, _) in CHECKS {
        let start = Instant::now();
        let child = programs::this(name).spawn();
        match child.and_then(|mut child| programs::wait_within(&mut child, TIME_LIMIT)) {
            Ok(status) if status.success() => say!("ok {name} ({:.1?})", start.elapsed()),
            Ok(status) => say!("FAILED {name}: {status}"),
            Err(error) => say!("FAILED {name}: {error}"),
        }
    }
    say!("finished");
    if let Err(error) = std::fs::write("/scheme/sys/kstop", "shutdown") {
        say!("FAILED to switch off: {error}");
    }
}
