//! A buffer that one side owns and the other maps through a scheme.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use dsi::*;
use platform::{Caller, Mapping, Namespace, OpenFlags, Scheme, Stat};

const SIZE: u32 = 1024;
const SHAPE: Shape = Shape {
    packets: 4,
    packet_size: SIZE,
};

struct Lender(Buffer);

impl Scheme for Lender {
    type Open = ();

    fn open(&self, _: Caller, _: &str, _: OpenFlags, _: u16) -> platform::Result<()> {
        Ok(())
    }

    fn stat(&self, (): &()) -> platform::Result<Stat> {
        Ok(Stat::default())
    }

    fn path(&self, (): &()) -> platform::Result<String> {
        Ok(String::new())
    }

    fn map(&self, (): &(), offset: u64, _: usize, _: bool) -> platform::Result<Mapping> {
        self.0.lend(offset)
    }
}

fn ends() -> (Sender, Receiver) {
    let folder = tempfile::tempdir().unwrap();
    let namespace = Namespace::at(folder.path());
    let owned = Buffer::new(SHAPE).unwrap();
    let _server = namespace
        .serve("lender", Arc::new(Lender(owned.clone())))
        .unwrap();
    let handle = namespace.open("lender:/", OpenFlags::READ).unwrap();
    (
        Sender::new(owned),
        Receiver::new(Buffer::map(&handle, SHAPE).unwrap()),
    )
}

fn send(sender: &mut Sender, byte: u8, packet: Packet) {
    while sender.wait(1, Duration::from_secs(60)).unwrap() == 0 {}
    sender.window(1).unwrap().fill(byte);
    sender.send(packet).unwrap();
}

#[test]
fn a_window_reads_on_across_the_end_with_gaps_as_zeros() {
    let (mut sender, mut receiver) = ends();
    (1..=3).for_each(|byte| send(&mut sender, byte, Packet::data(SIZE)));
    assert_eq!(receiver.ready(), Ok(3));
    receiver.release(2).unwrap();
    send(
        &mut sender,
        4,
        Packet {
            content: Content::Gap,
            ..Packet::data(SIZE)
        },
    );
    send(
        &mut sender,
        5,
        Packet {
            end: true,
            ..Packet::data(10)
        },
    );

    assert_eq!(receiver.ready(), Ok(3));
    assert_eq!(receiver.packet(1).unwrap().content, Content::Gap);
    assert!(receiver.packet(2).unwrap().end);
    let expected = [&[3; SIZE as usize][..], &[0; SIZE as usize], &[5; 10]].concat();
    assert_eq!(receiver.window(3).unwrap(), expected);
}

#[test]
fn a_full_buffer_takes_no_more_and_an_empty_one_gives_nothing() {
    let (mut sender, mut receiver) = ends();
    assert_eq!(receiver.wait(1, Duration::from_millis(1)), Ok(0));
    assert_eq!(receiver.release(1), Err(Error::OutOfTurn));
    (0..4).for_each(|byte| send(&mut sender, byte, Packet::data(SIZE)));
    assert_eq!(sender.room(), Ok(0));
    assert_eq!(sender.send(Packet::data(SIZE)), Err(Error::OutOfTurn));
}

#[test]
fn two_threads_pass_many_packets_and_then_the_closing() {
    let (mut sender, mut receiver) = ends();
    std::thread::spawn(move || {
        (0..5000).for_each(|n| send(&mut sender, n as u8, Packet::data(SIZE)))
    });
    while let Ok(ready) = receiver.wait(1, Duration::from_secs(60)) {
        if ready > 0 {
            let byte = receiver.released() as u8;
            assert_eq!(receiver.window(1).unwrap(), [byte; SIZE as usize]);
            receiver.release(1).unwrap();
        }
    }
    assert_eq!(receiver.released(), 5000);
}

#[test]
fn scribbling_on_any_descriptor_word_gives_an_error_or_a_packet_that_fits() {
    let mut errors = 0;
    for word in 0..40 {
        for value in [0, 1, 5, SIZE + 1, 1 << 31, u32::MAX] {
            let buffer = Buffer::new(SHAPE).unwrap();
            let (mut sender, mut receiver) =
                (Sender::new(buffer.clone()), Receiver::new(buffer.clone()));
            (0..2).for_each(|byte| send(&mut sender, byte, Packet::data(SIZE)));
            buffer.lend(0).unwrap().memory.words()[word].store(value, Relaxed);

            let room = sender.room().map(|room| assert!(room <= 4));
            let window = receiver.ready().and_then(|ready| receiver.window(ready));
            let window = window.map(|window| assert!(window.len() <= SHAPE.size()));
            errors += usize::from(room.and(window) == Err(Error::Corrupt));
        }
    }
    assert!(errors >= 20, "only {errors} scribbles were noticed");
}

#[test]
fn a_shape_is_rounded_up_to_whole_pages() {
    assert_eq!(Shape::at_least(3, 512).packets, 8);
    assert_eq!(Shape::at_least(3, 6144).packets, 4);
    assert_eq!(Shape::at_least(3, 65536).packets, 3);
}
