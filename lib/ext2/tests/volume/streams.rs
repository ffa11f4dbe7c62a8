//! Extents for players, and claims for recorders.

use ext2::{Error, Extent, Ino};
use units::Bytes;

use crate::support::*;

const BLOCK: Bytes = Bytes::kib(64);

/// What a player gets, which reads the disk itself.
fn play(disk: &Disk, extents: &[Extent]) -> Vec<u8> {
    let image = disk.image();
    let piece = |extent: &Extent| match extent.disk {
        Some(place) => image.read(place.0, extent.length.as_usize()),
        None => vec![0; extent.length.as_usize()],
    };
    extents.iter().flat_map(piece).collect()
}

/// A volume whose free space holds old data.
fn used_volume(size: Bytes) -> Image {
    let (disk, volume) = mount(formatted(size));
    fill(&create(&volume, "old", None));
    volume.sync().unwrap();
    volume.remove(Ino::ROOT, b"old", ROOT).unwrap();
    unmount_clean(&disk, &volume)
}

#[test]
fn extents_lead_to_what_was_just_written_and_name_the_holes() {
    let (disk, volume) = mount(used_volume(Bytes::mib(16)));
    let file = create(&volume, "film", Some(BLOCK));
    file.write(Bytes(100), &noise(1, 100_000)).unwrap();
    file.write(Bytes(300_000), &noise(2, 9296)).unwrap();
    let extents = file.extents(..).unwrap();
    let (played, whole) = (play(&disk, extents.as_slice()), read(&file, 0, 400_000));
    assert!(played[..309_296] == whole && played[309_296..].iter().all(|&byte| byte == 0));
    assert_eq!(extents.as_slice()[1].disk, None);

    let part: Vec<_> = extents.within(Bytes(99_000)..Bytes(301_000)).collect();
    assert!(play(&disk, &part) == whole[99_000..301_000]);
    assert_eq!(file.extents(Bytes::mib(1)..).unwrap().as_slice(), []);
}

#[test]
fn a_playing_files_blocks_go_to_nobody_else() {
    let (disk, volume) = mount(used_volume(Bytes::mib(16)));
    let film = put(&volume, "film", &noise(1, 4 << 20));
    let extents = film.extents(..).unwrap();
    film.truncate(Bytes::ZERO).unwrap();
    volume.remove(Ino::ROOT, b"film", ROOT).unwrap();
    drop(film);
    let greedy = create(&volume, "greedy", None);
    fill(&greedy);
    volume.sync().unwrap();
    assert!(play(&disk, extents.as_slice()) == noise(1, 4 << 20));

    drop(extents);
    // One of those blocks is needed to point to the others.
    assert_eq!(greedy.append(&[1; 4 << 20]).unwrap().1, (4 << 20) - 4096);
    unmount_clean(&disk, &volume);
}

#[test]
fn a_player_cannot_fill_the_volume_with_what_another_rewrites() {
    let (disk, volume) = mount(formatted(Bytes::mib(16)));
    let log = put(&volume, "log", &noise(1, 1 << 20));
    let extents = open(&volume, "log").extents(..).unwrap();
    for round in 2..20 {
        log.truncate(Bytes::ZERO).unwrap();
        assert_eq!(log.append(&noise(round, 1 << 20)).unwrap().1, 1 << 20);
    }
    assert!(play(&disk, extents.as_slice()) == noise(1, 1 << 20));
    unmount_clean(&disk, &volume);
}

#[test]
fn a_gap_in_a_recording_reads_as_zeros() {
    let (disk, volume) = mount(used_volume(Bytes::mib(16)));
    let file = create(&volume, "camera", Some(BLOCK));
    let claim = file.claim(Bytes::ZERO..BLOCK * 10).unwrap();
    let mut expected = Image::default();
    // Out of order, and the last ends within a block.
    for (request, len) in [(3, 65_536), (0, 65_536), (1, 65_536), (6, 1024)] {
        record(&disk, &claim, BLOCK * request, &noise(request, len)).unwrap();
        expected.write(BLOCK.0 * request, &noise(request, len));
    }
    drop(claim);
    assert!(
        play(&disk, file.extents(..).unwrap().as_slice()) == expected.read(0, 6 * 65_536 + 4096)
    );
    file.truncate(BLOCK * 10).unwrap();
    assert!(read(&file, 0, 1 << 20) == expected.read(0, 10 * 65_536));
    unmount_clean(&disk, &volume);
}

#[test]
fn space_is_never_promised_twice_and_what_is_unused_comes_back() {
    let (disk, volume) = mount(formatted(Bytes::mib(64)));
    let [first, second] =
        ["first", "second"].map(|name| create(&volume, name, Some(Bytes::mib(1))));
    let free = volume.usage().free;
    let claim = first.claim(Bytes::ZERO..Bytes::mib(40)).unwrap();
    let Err(Error::NoSpace { needed, free: left }) = second.claim(Bytes::ZERO..Bytes::mib(40))
    else {
        panic!("the second claim was not refused");
    };
    assert_eq!(
        (needed.round_down(Bytes::mib(1)), left),
        (Bytes::mib(40), volume.usage().free)
    );
    assert_eq!(left + volume.usage().claimed, free);

    record(&disk, &claim, Bytes::ZERO, &noise(1, 1 << 20)).unwrap();
    drop(claim);
    assert_eq!(volume.usage().free, free - first.stat().unwrap().allocated);
    assert_eq!(volume.allocation_groups().len(), 1);
    second.claim(Bytes::ZERO..Bytes::mib(40)).unwrap();
}

#[test]
fn a_recording_gets_all_that_it_claimed_although_the_volume_fills() {
    for image in [formatted(Bytes::mib(32)), mke2fs(Bytes::mib(32), "-t ext3")] {
        let (disk, volume) = mount(image);
        let file = create(&volume, "camera", Some(Bytes::mib(1)));
        let claim = file.claim(Bytes::ZERO..Bytes::mib(2)).unwrap();
        (3..=14).for_each(|end| claim.extend(Bytes::mib(end)).unwrap());
        fill(&create(&volume, "greedy", None));
        assert!(matches!(
            claim.extend(Bytes::mib(15)),
            Err(Error::NoSpace { .. })
        ));
        assert_eq!(claim.range().end, Bytes::mib(14));

        let data = noise(1, 14 << 20);
        for (index, piece) in (0..).zip(data.chunks(1 << 20)) {
            record(&disk, &claim, Bytes::mib(index), piece).unwrap();
        }
        assert!(read(&file, 0, 15 << 20) == data);
        assert_contiguous(&file);
        unmount_clean(&disk, &volume);
    }
}

#[test]
fn a_claim_that_finds_too_few_whole_blocks_takes_smaller_ones() {
    let (disk, volume) = mount(formatted(Bytes::mib(32)));
    for index in 0..4 {
        create(&volume, &index.to_string(), Some(Bytes::mib(4)))
            .append(b"x")
            .unwrap();
    }
    // Two blocks of 4 MiB are free.
    let file = create(&volume, "camera", Some(Bytes::mib(4)));
    let claim = file.claim(Bytes::ZERO..Bytes::mib(16)).unwrap();
    let data = noise(1, 16 << 20);
    record(&disk, &claim, Bytes::ZERO, &data).unwrap();
    drop(claim);

    assert!(read(&file, 0, 16 << 20) == data);
    let whole = file.extents(..Bytes::mib(8)).unwrap();
    assert!(whole.largest_request() >= Bytes::mib(4));
    unmount_clean(&disk, &volume);
}

#[test]
fn claims_and_writes_that_share_a_large_block_keep_it_in_one_piece() {
    let (disk, volume) = mount(used_volume(Bytes::mib(16)));
    let file = create(&volume, "log", Some(Bytes::mib(1)));
    let claims = [1, 3, 0].map(|index| file.claim(BLOCK * index..BLOCK * (index + 1)).unwrap());
    file.write(BLOCK * 2, &noise(2, 65_536)).unwrap();
    for claim in claims {
        let start = claim.range().start;
        record(&disk, &claim, start, &noise(start.0 / BLOCK.0, 65_536)).unwrap();
    }
    assert!(read(&file, 0, 1 << 20) == [0, 1, 2, 3].map(|seed| noise(seed, 65_536)).concat());
    assert_contiguous(&file);
    unmount_clean(&disk, &volume);
}

#[test]
fn a_claim_survives_writes_to_its_range_but_not_the_loss_of_its_blocks() {
    let (disk, volume) = mount(used_volume(Bytes::mib(16)));
    let file = put(&volume, "log", &noise(1, 4096));
    let claim = file.claim(Bytes::ZERO..Bytes(12_288)).unwrap();
    file.write(Bytes(4096), &noise(2, 8192)).unwrap();
    record(&disk, &claim, Bytes(5120), &noise(3, 4096)).unwrap();
    let expected = [
        &noise(2, 8192)[..1024],
        &noise(3, 4096),
        &noise(2, 8192)[5120..],
    ]
    .concat();
    assert!(read(&file, 4096, 9000) == expected);

    file.truncate(Bytes::ZERO).unwrap();
    assert!(matches!(
        claim.attach(Bytes::ZERO..Bytes(4096)),
        Err(Error::Stale)
    ));
    assert!(matches!(
        claim.attach(Bytes::ZERO..BLOCK),
        Err(Error::Invalid(_))
    ));
    unmount_clean(&disk, &volume);
}

#[test]
fn a_power_cut_leaves_a_recording_as_it_was_synced_and_no_claim_behind() {
    let (disk, volume) = mount(used_volume(Bytes::mib(16)));
    let file = create(&volume, "camera", Some(BLOCK));
    let free = volume.usage().free;
    let claim = file.claim(Bytes::ZERO..Bytes::mib(8)).unwrap();
    record(&disk, &claim, Bytes::ZERO, &noise(1, 1 << 20)).unwrap();
    file.sync().unwrap();
    record(&disk, &claim, Bytes::mib(1), &noise(2, 1 << 20)).unwrap();

    let (disk, after) = mount(disk.image());
    let file = open(&after, "camera");
    assert!(read(&file, 0, 2 << 20) == noise(1, 1 << 20));
    assert_eq!(after.usage().free, free - file.stat().unwrap().allocated);
    unmount_clean(&disk, &after);
}

#[test]
fn a_padded_end_is_attached_without_a_disk_request() {
    let (disk, volume) = mount(used_volume(Bytes::mib(16)));
    let file = create(&volume, "camera", Some(BLOCK));
    let claim = file.claim(Bytes::ZERO..BLOCK).unwrap();
    let padded = [noise(1, 5000), vec![0; 3192]].concat();
    let place = claim.within(claim.range())[0].disk.unwrap();
    ext2::BlockDevice::write(&*disk, &[(place, &padded)]).unwrap();

    disk.intercept(|request| Err(std::io::Error::other(format!("{request:?}"))));
    claim
        .attach_padded(Bytes::ZERO..Bytes(5000), ext2::Timestamp::now())
        .unwrap();
    disk.intercept(|_| Ok(()));
    assert!(read(&file, 0, 9000) == noise(1, 5000));
    unmount_clean(&disk, &volume);
}

#[test]
fn what_was_promised_can_be_placed_however_the_free_space_is_cut_up() {
    let (disk, volume) = mount(formatted(Bytes::mib(32)));
    let sieve = ["kept", "removed"].map(|name| create(&volume, name, None));
    while sieve.iter().all(|file| file.append(&[1; 12_288]).is_ok()) {}
    sieve[1].truncate(Bytes::ZERO).unwrap();

    let film = create(&volume, "film", Some(Bytes::mib(1)));
    let size = volume.usage().available - Bytes::kib(16);
    let mut promise = film.promise(Bytes::ZERO);
    promise.cover(Bytes::ZERO..size, true).unwrap();
    let too_much = promise.cover(size..size + Bytes::mib(1), true);
    assert!(matches!(too_much, Err(Error::NoSpace { .. })));
    fill(&create(&volume, "greedy", None));

    let data = noise(1, size.as_usize());
    record(&disk, &promise.claim().unwrap(), Bytes::ZERO, &data).unwrap();
    assert!(size > Bytes::mib(10) && read(&film, 0, data.len()) == data);
    assert_eq!(volume.usage().claimed, Bytes::ZERO);
    unmount_clean(&disk, &volume);
}
