use std::fs::File;

use sym53c8xx_core::{Command, Data, Direction, Disk, MOST_SEGMENTS, Segment, Transport};
use units::Bytes;

use super::{Image, SIZE, drive, drives, noise};
use crate::dma::Buffer;
use crate::qemu::Machine;
use crate::{Error, Target};

#[test]
fn both_chips_read_and_write_both_sector_sizes() {
    for (adapter, name) in [("lsi53c895a", "53C895A"), ("lsi53c810", "53C810")] {
        for sector in [512, 4096] {
            let image = Image::new(0);
            let mut machine = Machine::new(vec![image.attach()]);
            machine.adapter = adapter.into();
            machine.disks[0].sector_size = sector as u32;
            let controller = machine.start().unwrap();
            assert_eq!(controller.model().name, name);
            let drive = controller.scan().remove(0).1.unwrap();
            assert_eq!((drive.size(), drive.sector()), (SIZE, Bytes(sector)));
            assert_eq!(drive.identity().to_string(), "QEMU QEMU HARDDISK");

            // The largest of these takes three commands.
            let last = SIZE.0 - sector;
            for (at, size) in [
                (0, sector),
                (last, sector),
                (sector, 64 << 10),
                (8192, 5 << 19),
            ] {
                image.check_read(&drive, Bytes(at), size as usize);
                image.check_write(&drive, Bytes(at), size as usize);
            }
            drive.flush().unwrap();
        }
    }
}

#[test]
fn a_scan_finds_each_target_and_passes_over_those_that_do_not_answer() {
    let images = [0, 3, 6].map(Image::new);
    let found: [_; 3] = drives(&Machine::new(images.iter().map(Image::attach).collect()));
    for (image, drive) in images.iter().zip(&found) {
        assert_eq!(drive.target().id(), image.target);
        image.check_read(drive, Bytes::ZERO, 4096);
    }
    let [] = drives(&Machine::new(Vec::new()));
}

#[test]
fn targets_that_work_at_once_each_get_their_own_data() {
    let images = [0, 1, 2, 5].map(Image::new);
    let found: [_; 4] = drives(&Machine::new(images.iter().map(Image::attach).collect()));
    std::thread::scope(|scope| {
        for (image, drive) in images.iter().zip(&found) {
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(image.target.into());
                for _ in 0..200 {
                    let (at, size) = (Bytes(random.u64(..4096) * 512), random.usize(1..400) * 512);
                    match random.u8(..40) {
                        0 => drive.flush().unwrap(),
                        1..12 => image.check_write(drive, at, size),
                        _ => image.check_read(drive, at, size),
                    }
                }
            });
        }
    });
}

#[test]
fn a_disk_over_2_tib_is_used_to_its_end() {
    let (image, size, boundary) = (Image::new(0), Bytes(3 << 40), Bytes(2 << 40));
    let file = File::options().write(true).open(image.path()).unwrap();
    file.set_len(size.0).unwrap();
    let start = image.bytes(Bytes::ZERO, 8192);
    let drive = drive(image.attach());
    assert_eq!(drive.size(), size);
    for at in [
        boundary.0 - 8192,
        boundary.0 - 2048,
        boundary.0,
        size.0 - 4096,
    ] {
        image.check_write(&drive, Bytes(at), 4096);
        image.check_read(&drive, Bytes(at), 4096);
    }
    assert!(
        image.bytes(Bytes::ZERO, 8192) == start,
        "an address has wrapped"
    );
}

#[test]
fn data_is_scattered_and_gathered_in_pieces_of_any_size() {
    const TOTAL: usize = 300 * 512;
    let image = Image::new(0);
    let controller = Machine::new(vec![image.attach()]).start().unwrap();
    let port = controller.port(Target::new(0).unwrap());
    let mut disk = Disk::probe(port).unwrap().unwrap();
    let mut block = controller.dma.allocate(1 << 20).unwrap();

    // As many pieces as a command can have, in falling order, with gaps between them.
    let mut random = fastrand::Rng::with_seed(1);
    let mut sizes: Vec<_> = (1..MOST_SEGMENTS).map(|_| random.u32(1..1000)).collect();
    sizes.push(TOTAL as u32 - sizes.iter().sum::<u32>());
    let mut offset = 1 << 20;
    let place = |size| {
        offset -= size + 3;
        let start = block.address() + offset;
        Segment { start, size }
    };
    let segments: Vec<_> = sizes.into_iter().map(place).collect();

    disk.transfer(Direction::In, 7, &segments).unwrap();
    let mut gathered = Vec::new();
    for segment in &segments {
        let mut piece = vec![0; segment.size as usize];
        block.load(segment.start, &mut piece);
        gathered.extend(piece);
    }
    assert!(gathered == image.bytes(Bytes(7 * 512), TOTAL));
    disk.transfer(Direction::Out, 1000, &segments).unwrap();
    assert!(gathered == image.bytes(Bytes(1000 * 512), TOTAL));
}

#[test]
fn a_buffer_is_listed_by_page_and_neighbouring_frames_are_joined() {
    let memory = platform::Memory::new(4 * 4096).unwrap();
    let span = memory.span(100..3 * 4096 + 50).unwrap();
    let buffer = Buffer::shared(span, Direction::In);
    let list = |frames: [Option<u32>; 4]| {
        let locate = |byte: *const u8| {
            let offset = byte.addr() - memory.whole().as_ptr().addr();
            let frame = frames[offset / 4096]?;
            Some(sym53c8xx_core::Address(frame * 4096 + offset as u32 % 4096))
        };
        let mut segments = Vec::new();
        buffer.scatter(locate, &mut segments)?;
        Some(Vec::from_iter(
            segments.iter().map(|it| (it.start.0, it.size)),
        ))
    };
    let joined = vec![(0x9064, 8092), (0x2000, 4096), (0x1000, 50)];
    assert_eq!(list([9, 10, 2, 1].map(Some)), Some(joined));
    assert_eq!(list([Some(9), Some(10), None, Some(1)]), None);
}

#[test]
fn a_target_that_stops_in_the_middle_of_a_move_is_followed_to_the_byte() {
    let image = Image::new(0);
    let controller = Machine::new(vec![image.attach()]).start().unwrap();
    let mut port = controller.port(Target::new(0).unwrap());
    Disk::probe(controller.port(Target::new(0).unwrap())).unwrap();
    let start = controller.dma.allocate(4096).unwrap().address();

    let read_two_sectors = Command::new([0x28, 0, 0, 0, 0, 0, 0, 0, 2, 0]);
    let write_two_sectors = Command::new([0x2a, 0, 0, 0, 0, 0, 0, 0, 2, 0]);
    for (command, way) in [
        (read_two_sectors, Direction::In),
        (write_two_sectors, Direction::Out),
    ] {
        // The data ends inside the second piece, and just before it.
        for first in [700, 1024] {
            let segments = [first, 2000, 100].map(|size| Segment { start, size });
            let reply = port.execute(command, &mut Data::Direct(way, &segments));
            assert_eq!(reply.map(|it| (it.status, it.moved)), Ok((0, 1024)));
        }
    }
}

#[test]
fn the_write_cache_is_reported_and_switched() {
    let image = Image::new(0);
    assert_eq!(
        drive(image.attach().option("cache=writethrough")).write_cache(),
        Some(false)
    );
    let drive = drive(image.attach());
    assert_eq!(drive.write_cache(), Some(true));
    for on in [false, false, true] {
        drive.set_write_cache(on).unwrap();
        assert_eq!(drive.write_cache(), Some(on));
    }
}

#[test]
fn a_request_off_the_sectors_or_past_the_end_changes_nothing() {
    let image = Image::new(0);
    let before = image.bytes(Bytes::ZERO, SIZE.as_usize());
    let drive = drive(image.attach());
    for (at, size) in [
        (1, 512),
        (0, 513),
        (SIZE.0 - (1 << 20), 2 << 20),
        (!511, 1024),
    ] {
        assert_eq!(
            drive.write(Bytes(at), &noise(9, size)),
            Err(Error::OutOfRange)
        );
    }
    drive.write(SIZE, &[]).unwrap();
    assert!(image.bytes(Bytes::ZERO, SIZE.as_usize()) == before);
}
