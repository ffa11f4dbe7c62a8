//! Disconnection, data pointers, messages, and targets that misbehave.

use sym53c8xx_core::{Bus, Command, Data, Direction, Fault, Reply, Segment, Transport};

use crate::chip::{Chip, DATA, Phase, Step};
use crate::{Port, adapter, ending, message, reselects, selected, target};

const SAVE: u8 = 2;
const RESTORE: u8 = 3;
const DISCONNECT: u8 = 4;

fn command() -> Command {
    Command::new([0x28, 1, 2, 3, 4, 5, 6, 7, 8, 9])
}

fn good(moved: u32) -> Result<Reply, Fault> {
    Ok(Reply { status: 0, moved })
}

fn data_in(bytes: &[u8]) -> Step {
    Step::Send(Phase::DataIn, bytes.into())
}

fn gather(chip: &mut Chip, segments: &[Segment]) -> Vec<u8> {
    let memory = &chip.state().memory;
    let piece = |it: &Segment| &memory[it.start.0 as usize..][..it.size as usize];
    segments.iter().flat_map(piece).copied().collect()
}

#[test]
fn an_ordinary_read_with_a_disconnection_costs_one_interrupt() {
    let (mut port, chip) = Port::new([
        selected(0, [message(&[SAVE, DISCONNECT])]),
        reselects(0, ending(0, [data_in(b"sector")])),
    ]);
    let mut bytes = [0; 6];
    assert_eq!(port.execute(command(), &mut Data::In(&mut bytes)), good(6));
    assert_eq!(&bytes, b"sector");
    assert_eq!(chip.taken(Phase::MessageOut), [[0xc0]]);
    assert_eq!(chip.taken(Phase::Command), [command().bytes()]);
    assert_eq!(chip.state().interrupts, 1);
}

#[test]
fn data_survives_any_series_of_disconnections_and_restored_pointers() {
    for seed in 0..1000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let direction = [Direction::In, Direction::Out][random.usize(..2)];
        // Sizes in whole units, so that stops often fall on the ends of segments.
        let unit = [1, 64][random.usize(..2)];
        let segment = |index| Segment {
            start: DATA + (8 - index) * 1024,
            size: random.u32(1..=256 / unit) * unit,
        };
        let segments: Vec<_> = (0..1 + seed as u32 % 6).map(segment).collect();
        let total = segments.iter().map(|it| it.size as usize).sum();
        let mut data = vec![0; total];
        random.fill(&mut data);

        let (mut connections, mut steps, mut sent) = (Vec::new(), Vec::new(), Vec::new());
        let (mut saved, mut at) = (0, 0);
        while at < total {
            let end = total.min(at + random.usize(1..=300 / unit as usize) * unit as usize);
            steps.push(match direction {
                Direction::In => data_in(&data[at..end]),
                Direction::Out => Step::Take(Phase::DataOut, end - at),
            });
            sent.push(&data[at..end]);
            let choices: [&[u8]; 5] = [
                &[SAVE],
                &[RESTORE],
                &[DISCONNECT],
                &[SAVE, DISCONNECT],
                &[7],
            ];
            let messages = choices[random.usize(..5)];
            steps.push(message(messages));
            (saved, at) = match messages[0] {
                SAVE => (end, end),
                // A target that has all the data may leave without saving, and bring only a status.
                DISCONNECT if end == total && random.bool() => (saved, end),
                RESTORE | DISCONNECT => (saved, saved),
                _ => (saved, end),
            };
            if messages.contains(&DISCONNECT) {
                connections.push(std::mem::take(&mut steps));
            }
        }
        connections.push(ending(0, steps));
        let first = selected(0, connections.remove(0));
        let later = connections.into_iter().map(|steps| reselects(0, steps));
        let (mut port, mut chip) = Port::new([first].into_iter().chain(later));

        let mut rest = &data[..];
        for segment in segments.iter().filter(|_| direction == Direction::Out) {
            chip.store(
                segment.start,
                rest.split_off(..segment.size as usize).unwrap(),
            );
        }
        let outcome = port.execute(command(), &mut Data::Direct(direction, &segments));
        assert_eq!(outcome, good(total as u32), "seed {seed}");
        match direction {
            Direction::In => assert!(gather(&mut chip, &segments) == data, "seed {seed}"),
            Direction::Out => assert!(chip.taken(Phase::DataOut) == sent, "seed {seed}"),
        }
    }
}

#[test]
fn offers_to_negotiate_and_unknown_messages_are_heard_out_and_rejected() {
    // Their bytes would mean a disconnection or the command's end, if taken one by one.
    for offer in [&[1, 3, 1, 4, 0][..], &[1, 2, 3, 0], &[0x23, 0], &[0x12]] {
        let steps = [
            message(offer),
            Step::Take(Phase::MessageOut, 1),
            data_in(b"ok"),
        ];
        let (mut port, chip) = Port::new([selected(0, ending(0, steps))]);
        assert_eq!(port.execute(command(), &mut Data::In(&mut [0; 2])), good(2));
        assert_eq!(chip.taken(Phase::MessageOut), [[0xc0], [0x07]]);
    }
}

#[test]
fn a_reselection_that_beats_our_selection_only_delays_it() {
    let (mut adapter, chip) = adapter([
        selected(0, ending(0, [])),
        selected(9, [message(&[DISCONNECT])]),
        reselects(9, [data_in(b"ni"), message(&[SAVE, DISCONNECT])]),
        selected(2, ending(0, [data_in(b"four")])),
        reselects(9, ending(0, [data_in(b"ne")])),
    ]);
    let mut replies = [0, 9, 2].map(|id| (target(id), [0; 4]));
    for (target, bytes) in &mut replies {
        adapter.submit(*target, command(), &Data::In(bytes));
        if target.id() == 9 {
            // Stop before the third is given, with target 9 about to come back.
            let later = chip.state().script.split_off(2);
            adapter.service();
            chip.follow(later);
        }
    }
    adapter.service();
    for ((target, mut bytes), expected) in replies.into_iter().zip([b"\0\0\0\0", b"nine", b"four"])
    {
        let outcome = adapter.outcome(target, &mut Data::In(&mut bytes));
        assert_eq!((outcome.unwrap().unwrap().status, &bytes), (0, expected));
    }
    assert!(!adapter.service(), "this interrupt is another device's");
}

#[test]
fn each_fault_is_named_and_the_next_command_works() {
    let part = || data_in(b"a");
    for (steps, fault, resets) in [
        (vec![part()], Fault::Dropped, 0),
        (vec![message(&[0])], Fault::Protocol, 0),
        (vec![part(), Step::Hang], Fault::TimedOut, 1),
        (vec![message(&[DISCONNECT])], Fault::TimedOut, 1),
        (vec![part(), Step::Raise(0x01)], Fault::Parity, 1),
        (vec![part(), Step::Raise(0x02)], Fault::Reset, 1),
        (vec![Step::Take(Phase::DataOut, 1)], Fault::Protocol, 1),
        (vec![message(&[1, 3]), part()], Fault::Protocol, 1),
        (vec![data_in(b"abc")], Fault::Overrun, 1),
    ] {
        let (mut port, chip) = Port::new([selected(0, steps), selected(0, ending(0, [part()]))]);
        let mut run = || port.execute(command(), &mut Data::In(&mut [0; 2]));
        assert_eq!([run(), run()], [Err(fault), good(1)]);
        assert_eq!(chip.state().resets, resets, "{fault}");
    }
}

#[test]
fn a_target_that_comes_back_after_its_command_reaches_no_memory() {
    let (mut adapter, mut chip) = adapter([selected(3, ending(0, [data_in(b"mine")]))]);
    let segments = [Segment {
        start: DATA,
        size: 4,
    }];
    adapter.submit(
        target(3),
        command(),
        &Data::Direct(Direction::In, &segments),
    );
    adapter.service();
    assert_eq!(adapter.outcome(target(3), &mut Data::None), Some(good(4)));

    chip.follow([
        selected(0, [message(&[DISCONNECT])]),
        reselects(3, [data_in(b"lost")]),
    ]);
    adapter.submit(target(0), command(), &Data::None);
    adapter.service();
    assert_eq!(gather(&mut chip, &segments), b"mine");
    assert_eq!(chip.state().resets, 1);
    assert!(
        adapter
            .outcome(target(0), &mut Data::None)
            .unwrap()
            .is_err()
    );
}

#[test]
fn a_reset_blames_only_the_command_that_hung() {
    let away = |id| selected(id, [message(&[DISCONNECT])]);
    let (mut adapter, _) = adapter([
        away(0),
        selected(1, [Step::Hang]),
        selected(2, ending(0, [])),
    ]);
    for id in 0..3 {
        adapter.submit(target(id), command(), &Data::None);
    }
    adapter.abandon(target(1));
    adapter.service();
    let outcomes = [0, 1, 2].map(|id| adapter.outcome(target(id), &mut Data::None).unwrap());
    assert_eq!(outcomes, [Err(Fault::Reset), Err(Fault::TimedOut), good(0)]);
}
