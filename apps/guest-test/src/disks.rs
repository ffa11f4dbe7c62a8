//! `disk:/`, as an ordinary program sees it. Each sector of the partitioned disks holds its number.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;

use crate::data::noise;

const SECTOR: u64 = 512;

fn names(folder: &str) -> Vec<String> {
    let entries = fs::read_dir(folder).unwrap();
    let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    names.collect()
}

pub fn pcid_starts_the_driver_and_init_the_services() {
    let schemes = names("/scheme");
    let is_driver = |name: &&String| name.starts_with("disk.pci-") && name.ends_with("_sym53c8xx");
    let driver = schemes.iter().find(is_driver).expect("the driver's scheme");
    assert!(schemes.contains(&"disk".into()) && schemes.contains(&"dropsfs".into()));
    assert_eq!(names(&format!("/scheme/{driver}")), ["0", "1"]);
    let past_qasd = File::open(format!("/scheme/{driver}/0"));
    assert!(past_qasd.is_err(), "qasd does not have the disk to itself");

    let disks = ["0", "1", "1p0", "1p1", "2", "2p0", "2p1", "2p2"];
    assert_eq!(names("/scheme/disk"), disks);
}

pub fn a_program_reads_the_first_disk_by_both_spellings() {
    for path in ["disk:/0", "/scheme/disk/0"] {
        let mut disk = File::open(path).unwrap();
        let mut ext2_magic = [0; 2];
        disk.seek(SeekFrom::Start(1080)).unwrap();
        disk.read_exact(&mut ext2_magic).unwrap();
        assert_eq!(u16::from_le_bytes(ext2_magic), 0xef53);
        assert_eq!(disk.seek(SeekFrom::End(0)).unwrap(), 1 << 30);
    }
    let missing = File::open("disk:/9").unwrap_err();
    assert_eq!(missing.kind(), ErrorKind::NotFound);
}

pub fn mbr_partitions_of_a_second_scsi_target() {
    check_partitions("disk:/1", include_str!("../disks/mbr.sfdisk"));
}

pub fn gpt_partitions_of_an_ahci_disk() {
    check_partitions("disk:/2", include_str!("../disks/gpt.sfdisk"));
}

fn check_partitions(disk: &str, table: &str) {
    let rows = table.lines().filter_map(|line| line.strip_prefix("start="));
    let rows: Vec<_> = rows.map(|row| row.split_once(", size=").unwrap()).collect();
    assert!(!rows.is_empty());
    for (number, (start, size)) in rows.into_iter().enumerate() {
        let (start, size): (u64, u64) = (start.parse().unwrap(), size.parse().unwrap());
        let path = format!("{disk}p{number}");
        let expected = (start..start + size).map(|sector| sector.to_le_bytes().repeat(64));
        let expected = expected.collect::<Vec<_>>().concat();
        assert!(fs::read(&path).unwrap() == expected, "{path} is misplaced");

        let data = noise(start, 300 * SECTOR as usize);
        let partition = File::options().write(true).open(&path).unwrap();
        partition.write_all_at(&data, 3 * SECTOR).unwrap();
        partition.sync_all().unwrap();
        assert!(partition.write_all_at(&data, size * SECTOR).is_err());
        drop(partition);

        let mut found = vec![0; data.len()];
        let whole = File::open(disk).unwrap();
        (whole.read_exact_at(&mut found, (start + 3) * SECTOR)).unwrap();
        assert!(found == data, "a write to {path} went astray");
    }
}
