//! Every way of writing and reading, mixed on the same files, against the model.

use std::rc::Rc;

use platform::sim::Process;
use units::Bytes;

use crate::client::Client;
use crate::seeds::{fingerprints, for_each_seed};
use crate::system::{Fault, System, url, volume};
use crate::{SECOND, any_time, noise, sleep};

const CLIENTS: usize = 4;
const STEPS: u32 = 120;
const SEEDS: u64 = 4;
const ALL_FAULTS: &[Fault] = &[Fault::KillQasd, Fault::KillDropsfs, Fault::PowerCut];

#[derive(Clone, Copy, PartialEq)]
enum Space {
    Roomy,
    NearlyFull,
}

fn start_system(space: Space) -> System {
    if space == Space::Roomy {
        return System::start(Bytes::mib(160));
    }
    let system = System::start(Bytes::mib(48));
    let left = Bytes::kib(fastrand::u64(1000..6000));
    let filler = volume().create(&url("filler")).unwrap();
    let size = volume().status().unwrap().free - left;
    filler
        .write_at(Bytes::ZERO, &noise(size.as_usize()))
        .unwrap();
    filler.sync().unwrap();
    system
}

/// Each process stays, with its files open, so that the system's stop has to save their changes.
fn start_clients(clients: &[Rc<Client>]) {
    for (number, client) in clients.iter().cloned().enumerate() {
        Process::start(&format!("client {number}"), move || {
            loop {
                client.run();
                sleep(SECOND / 10);
            }
        });
    }
}

fn wait_for_a_sync(clients: &[Rc<Client>]) {
    let syncs = || clients.iter().map(|it| it.syncs.get()).sum::<u32>();
    let before = syncs();
    while syncs() == before && clients.iter().any(|it| it.has_steps_left()) {
        sleep(SECOND / 1000);
    }
}

fn exercise(space: Space, faults: &[Fault]) {
    let mut system = start_system(space);
    let is_full = space == Space::NearlyFull;
    let client = |number| Rc::new(Client::new(number, STEPS, is_full, &system.crashes));
    let clients = Vec::from_iter((0..CLIENTS).map(client));
    start_clients(&clients);

    while clients.iter().any(|client| client.has_steps_left()) {
        sleep(any_time(6 * SECOND));
        if let Some(&fault) = fastrand::choice(faults) {
            // A sync that has returned too early shows only for a moment.
            if fastrand::bool() {
                wait_for_a_sync(&clients);
            }
            system.suffer(fault);
            if fault == Fault::PowerCut {
                start_clients(&clients);
            }
        }
    }
    while !clients.iter().all(|client| client.is_done()) {
        sleep(SECOND / 10);
    }
    system.stop();
    clients.iter().for_each(|client| client.check_image());
    assert!(clients.iter().any(|it| it.streams_admitted.get() > 0));
    // Crashes take so much with them that the volume may never fill.
    let has_filled = clients.iter().any(|client| client.writes_refused.get() > 0);
    assert!(has_filled == is_full || !faults.is_empty());
}

#[test]
fn all_ways_of_writing_and_reading_agree() {
    for_each_seed(SEEDS, || exercise(Space::Roomy, &[]));
}

#[test]
fn on_a_nearly_full_volume_only_writes_are_refused_and_every_accepted_byte_is_kept() {
    for_each_seed(SEEDS, || exercise(Space::NearlyFull, &[]));
}

#[test]
fn restarts_of_qasd_lose_nothing() {
    for_each_seed(SEEDS, || exercise(Space::Roomy, &[Fault::KillQasd]));
}

#[test]
fn restarts_of_dropsfs_lose_nothing_that_was_synced() {
    for_each_seed(SEEDS, || exercise(Space::Roomy, &[Fault::KillDropsfs]));
}

#[test]
fn power_cuts_lose_nothing_that_was_synced_and_show_no_foreign_byte() {
    for_each_seed(SEEDS, || exercise(Space::Roomy, &[Fault::PowerCut]));
}

#[test]
fn a_nearly_full_volume_outlives_all_faults_together() {
    for_each_seed(SEEDS, || exercise(Space::NearlyFull, ALL_FAULTS));
}

#[test]
fn a_seed_repeats_exactly_and_another_takes_another_course() {
    if let Some(runs) = fingerprints([1, 1, 2], || exercise(Space::NearlyFull, ALL_FAULTS)) {
        assert!(runs[0] == runs[1] && runs[1] != runs[2], "{runs:?}");
    }
}
