use dropsfs_api::{Error, names};
use platform::{Errno, Kind, OpenFlags, PAGE, Timestamp};
use units::Bytes;

use super::{System, TODAY, debugfs_reads, judge};
use crate::qasd::noise;

#[track_caller]
fn fails<T>(outcome: Result<T, Error>, errno: Errno) {
    assert_eq!(outcome.err().map(|error| error.errno()), Some(errno));
}

#[test]
fn paths_lead_through_links_as_posix_says() {
    let system = System::new("16MiB", TODAY);
    let fs = &system.dropsfs;
    system.ok("mkdir -p dropsfs:/a/b");
    fs.create("dropsfs:/a/file")
        .unwrap()
        .write_at(Bytes::ZERO, b"here")
        .unwrap();
    for (target, link) in [
        ("a/b", "deep"),
        ("/a/file", "a/b/absolute"),
        ("/scheme/dropsfs/a", "a/b/whole"),
        ("/scheme/other/a", "foreign"),
        ("circle", "circle"),
        ("a/new", "dangling"),
    ] {
        fs.symlink(target, &format!("dropsfs:/{link}")).unwrap();
        assert_eq!(fs.read_link(&format!("dropsfs:/{link}")).unwrap(), target);
    }
    for path in [
        "deep/../file",
        "deep/absolute",
        "deep/whole/file",
        "../../a//./file",
    ] {
        assert_eq!(system.content(path), b"here", "{path}");
    }
    fails(fs.open("dropsfs:/circle"), Errno::LOOP);
    fails(fs.open("dropsfs:/foreign"), Errno::CROSS_DEVICE);
    fails(fs.open("dropsfs:/a/file/"), Errno::NOT_DIRECTORY);
    fails(fs.open("dropsfs:/a/file/.."), Errno::NOT_DIRECTORY);
    fails(fs.open("dropsfs:/none/../a"), Errno::NOT_FOUND);
    fails(fs.create("dropsfs:/new/"), Errno::IS_DIRECTORY);
    fails(fs.read_link("dropsfs:/a"), Errno::INVALID);
    fails(
        fs.open_with("dropsfs:/deep", OpenFlags::READ | OpenFlags::NO_FOLLOW, 0),
        Errno::LOOP,
    );
    fails(fs.create_new("dropsfs:/dangling"), Errno::EXISTS);
    fs.create("dropsfs:/dangling").unwrap();
    assert_eq!(fs.stat("dropsfs:/a/new").unwrap().kind, Kind::File);

    fs.rename("dropsfs:/deep", "dropsfs:/moved").unwrap();
    assert_eq!(fs.stat_link("dropsfs:/moved").unwrap().kind, Kind::Symlink);
    fails(
        fs.rename("dropsfs:/a", "dropsfs:/moved/inside"),
        Errno::INVALID,
    );
    system.ok("rm -r dropsfs:/moved");
    assert_eq!(system.ok("ls dropsfs:/a/b"), "absolute\nwhole\n");

    let latin = names::to_text(b"caf\xe9");
    fs.hard_link("dropsfs:/a/file", &format!("dropsfs:/a/{latin}"))
        .unwrap();
    assert!(
        fs.list("dropsfs:/a")
            .unwrap()
            .iter()
            .any(|entry| entry.name == latin)
    );
    assert_eq!(
        judge(
            &system.stop(),
            r#"debugfs -R "cat a/$(printf 'caf\351')" disk.img"#
        ),
        b"here"
    );
}

#[test]
fn a_handle_does_what_its_flags_say_and_outlives_the_name() {
    let system = System::new("16MiB", TODAY);
    let (fs, free) = (&system.dropsfs, system.free());
    let (file, far) = (fs.create("dropsfs:/f").unwrap(), Bytes::gib(5));
    file.write_at(far, b"far").unwrap();
    let appender = fs
        .open_with("dropsfs:/f", OpenFlags::WRITE | OpenFlags::APPEND, 0)
        .unwrap();
    appender.write_at(Bytes::ZERO, b"ther").unwrap();
    fails(appender.read_at(far, &mut [0]), Errno::BAD_HANDLE);
    let reader = fs.open("dropsfs:/f").unwrap();
    fails(reader.write_at(far, b"x"), Errno::BAD_HANDLE);
    fails(reader.set_size(Bytes::ZERO), Errno::BAD_HANDLE);
    fails(file.write_at(Bytes(u64::MAX - 8), b"x"), Errno::INVALID);

    let after_2038 = Timestamp {
        seconds: 1 << 32,
        nanos: 5,
    };
    file.handle().set_times(None, Some(after_2038)).unwrap();
    assert_eq!(fs.stat("dropsfs:/f").unwrap().modified, after_2038);
    fs.remove_file("dropsfs:/f").unwrap();
    let mut data = [1; 16];
    assert_eq!(reader.read_at(far - Bytes(1), &mut data), Ok(8));
    assert_eq!(&data[..8], b"\0farther");
    drop((file, appender, reader));
    super::until(|| {
        fs.durably(|| Ok::<_, Error>(()))
            .ok()
            .filter(|()| system.free() == free)
    });

    // One that is still open when the services stop is not left behind either.
    let open = fs.create("dropsfs:/g").unwrap();
    open.write_at(Bytes::ZERO, &data).unwrap();
    fs.remove_file("dropsfs:/g").unwrap();
    system.stop();
}

#[test]
fn mappings_share_their_pages_see_writes_and_are_written_back() {
    let system = System::new("16MiB", TODAY);
    let mut data = system.put("f", 3 * PAGE + 100);
    let open = || {
        system
            .dropsfs
            .open_with("dropsfs:/f", OpenFlags::READ | OpenFlags::WRITE, 0)
            .unwrap()
    };
    let (first, second) = (open(), open());
    let whole = first.handle().map(0, 5 * PAGE).unwrap();
    let part = second.handle().map(PAGE as u64, PAGE).unwrap();
    let reader = system.dropsfs.open("dropsfs:/f").unwrap();
    assert_eq!(reader.handle().map(0, PAGE).err(), Some(Errno::ACCESS));

    part.whole().copy_from(b"mapped");
    second.write_at(Bytes(10), b"written").unwrap();
    data[PAGE..][..6].copy_from_slice(b"mapped");
    data[10..][..7].copy_from_slice(b"written");
    let mut seen = vec![1; 5 * PAGE];
    whole.whole().copy_to(&mut seen);
    assert!(seen.starts_with(&data) && seen[data.len()..].iter().all(|&byte| byte == 0));
    first.sync().unwrap();
    assert!(system.content("f") == data);

    let greedy = open().handle();
    let maps = (0..).map(|page| greedy.map(page * PAGE as u64, PAGE).err());
    assert_eq!(maps.take(100).flatten().next(), Some(Errno::NO_MEMORY));

    // What is still mapped at the end is saved too, as far as the file goes.
    let last = noise(2, 5 * PAGE);
    whole.whole().copy_from(&last);
    assert!(debugfs_reads(&system.stop(), "f") == last[..data.len()]);
}
