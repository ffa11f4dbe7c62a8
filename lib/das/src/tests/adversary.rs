//! The hard guarantee, against all that it has to withstand at once.

use std::time::Duration;

use fastrand::Rng;
use qas::{Demand, Disk, Rate, RequestSize, ServiceTimes};
use units::{Bandwidth, Bytes, Direction, Time};

use super::{LARGER, Rig, WORST_CASE, at, demand, ms};
use crate::{ClientId, Kind, Loss, Outcome, Owner, Policy, Settings, Table};

struct Adversary {
    rig: Rig,
    random: Rng,
    table: Table<()>,
    hard_done: u64,
    deadlines_met: u64,
    lengthened: u64,
    broken: u64,
}

impl Adversary {
    fn new(kind: Kind, seed: u64) -> Self {
        let times = |kib, worst| {
            let times = ServiceTimes::new([ms(1), ms(2)], worst).unwrap();
            (Bytes::kib(kib), Direction::Read, times)
        };
        let disk = Disk::new([times(4, ms(3)), times(64, WORST_CASE), times(1024, ms(23))]);
        let settings = Settings {
            kind,
            policy: Some(Policy::Satf),
            headroom: ms(seed % 3 / 2 * 30),
            ..Settings::default()
        };
        Self {
            rig: Rig::flooded(settings, &[]),
            random: Rng::with_seed(seed),
            table: Table::new(disk.unwrap().with_class_width(ms(1))),
            hard_done: 0,
            deadlines_met: 0,
            lengthened: 0,
            broken: 0,
        }
    }

    /// Admits `wanted`, or changes the rate of the stream at `index`. It likes to take all that is left.
    fn admit(&mut self, wanted: Demand, index: Option<usize>) {
        let propose = |rate| match index {
            Some(index) => self.table.change(index, rate),
            None => self.table.admit(Demand {
                rate,
                ..wanted.clone()
            }),
        };
        let proposal = match wanted.quality.is_hard() && self.random.bool() {
            true => propose(Rate::Bandwidth(Bandwidth::per_second(Bytes::mib(100))))
                .or_else(|it| propose(Rate::Bandwidth(it.highest_bandwidth.ok_or(it)?))),
            false => propose(Rate::Requests(self.random.u32(1..8))),
        };
        let (Ok(proposal), Rig { scheduler, now, .. }) = (proposal, &mut self.rig) else {
            return;
        };
        if index.is_some() {
            return self.table.apply(&proposal, scheduler, *now).unwrap();
        }
        let id = self.table.add(&proposal, (), scheduler, *now).unwrap();
        scheduler.start(*now, &[id]).unwrap();
        if self.random.u32(..5) == 0 {
            self.rig.silent.insert(id);
        }
    }

    fn perturb(&mut self) {
        let entries = self.table.entries();
        let index = self.random.usize(..entries.len().max(1));
        let victim = entries.get(index).map(|entry| entry.id);
        match (self.random.u32(..400), victim) {
            (0..6, _) => {
                let period = [40, 80, 160, 320, 640, 150][self.random.usize(..6)];
                let size = Bytes::kib([4, 64, 64, 1024][self.random.usize(..4)]);
                let wanted = Demand {
                    request_size: RequestSize::Exactly(size),
                    ..demand(1, period, [1.0, 1.0, 0.9][self.random.usize(..3)])
                };
                self.admit(wanted, None);
            }
            (6..12, Some(_)) => self.admit(entries[index].stream.demand(), Some(index)),
            (12..14, Some(_)) => _ = self.table.remove(index, &mut self.rig.scheduler).unwrap(),
            (14, Some(id)) => self.rig.scheduler.stop(id).unwrap(),
            (15..20, Some(id)) => _ = self.rig.scheduler.start(self.rig.now, &[id]).unwrap(),
            (20..50, _) => {
                let deadline = self.rig.now + ms(self.random.u64(..1500) >> self.random.u32(..6));
                self.rig.submit_by(deadline, victim);
            }
            _ => {}
        }
    }

    fn serve(&mut self, owner: Owner, always_worst: bool) {
        let entry = (self.table.entries().iter()).find(|entry| owner == Owner::Stream(entry.id));
        let terms = entry.map(|entry| entry.stream.terms);
        let larger = LARGER
            .iter()
            .find(|&&(size, _)| (Bytes::kib(65)..=size).contains(&self.rig.running));
        let lone = larger.map_or(WORST_CASE, |&(_, time)| time);
        let worst = terms.map_or(lone, |terms| terms.worst_case);
        self.lengthened += u64::from(terms.is_none() && larger.is_some());
        let took = match always_worst || self.random.bool() {
            true => worst,
            false => Duration::from_nanos(self.random.u64(1..=worst.as_nanos() as u64)),
        };
        let end = self.rig.now + took;
        self.rig.now += took.mul_f64(self.random.f64());
        self.perturb();
        if self.random.bool() {
            assert!(self.rig.dispatch().is_err(), "one request at a time");
        }
        self.rig.now = end;

        let completion = self.rig.complete();
        assert_eq!((completion.owner, completion.overran), (owner, None));
        let is_hard = terms.is_some_and(|terms| terms.quality.is_hard());
        self.hard_done += u64::from(is_hard);
        self.deadlines_met += u64::from(owner == Owner::Deadline);
        let was_promised = is_hard || owner == Owner::Deadline;
        self.broken += u64::from(was_promised && completion.outcome == Outcome::Late);
    }

    fn play(mut self, seed: u64) -> Self {
        self.rig.lengthens = seed % 7 < 4;
        if seed % 4 == 3 {
            self.rig.greedy.remove(&ClientId(0));
        }
        while self.rig.now < at(20_000) {
            self.perturb();
            // Either any request at all, or the least urgent one.
            let liking = |deadline: Time| match seed % 2 {
                0 => deadline.as_nanos(),
                _ => self.random.u64(..),
            };
            self.rig.scheduler.favour(self.rig.now, liking);
            match self.rig.dispatch() {
                Ok(owner) => self.serve(owner, seed % 5 < 3),
                Err(until) => {
                    assert_eq!(self.rig.scheduler.queued(), 0, "idle with work to do");
                    self.rig.now = until.min(self.rig.now + ms(7));
                }
            }
        }
        let missed = self.rig.losses.iter().filter(|&&loss| loss == Loss::Missed);
        self.broken += missed.count() as u64;
        self
    }
}

#[test]
fn no_hard_request_and_no_accepted_deadline_is_ever_missed() {
    let (mut hard_done, mut deadlines_met, mut lengthened) = (0, 0, 0);
    for seed in 0..300 {
        let game = Adversary::new(Kind::Drops, seed).play(seed);
        assert_eq!(game.broken, 0, "seed {seed}");
        hard_done += game.hard_done;
        lengthened += game.lengthened;
        deadlines_met += game.deadlines_met;
    }
    assert!(
        hard_done > 200_000 && deadlines_met > 10_000 && lengthened > 1000,
        "{hard_done} {deadlines_met} {lengthened}"
    );
}

#[test]
fn the_same_adversary_defeats_the_subset_of_the_thesis() {
    assert!((0..20).any(|seed| Adversary::new(Kind::Thesis, seed).play(seed).broken > 0));
}
