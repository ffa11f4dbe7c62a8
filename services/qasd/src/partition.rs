//! MBR and GPT partition tables.
//!
//! Partitions are numbered from 0 in the order of the table, without its empty entries, as Redox's
//! own drivers number them. An entry that does not lie on the disk counts as empty.

use platform::Result;
use units::Bytes;

use crate::region::Region;

const PROTECTIVE: u8 = 0xee;
const EXTENDED: [u8; 3] = [0x05, 0x0f, 0x85];
const MAX_PARTITIONS: usize = 256;
/// Sixty-four times the usual size of a GPT's entries.
const LARGEST_TABLE: u64 = 1 << 20;

/// Reads `count` sectors from the sector `first`.
pub trait ReadSectors: Fn(u64, u64) -> Result<Vec<u8>> {}
impl<F: Fn(u64, u64) -> Result<Vec<u8>>> ReadSectors for F {}

/// The first sector and the number of sectors.
type Sectors = (u64, u64);

pub fn scan(disk: Region, read: impl ReadSectors) -> Result<Vec<Region>> {
    let sectors = disk.size.0 / disk.sector.0;
    let table = Table {
        sectors,
        sector: disk.sector.0,
        read,
    };
    let primary = table.boot_record(0)?;
    let found = match primary.iter().any(|&(kind, _)| kind == PROTECTIVE) {
        true => match table.gpt(1)? {
            Some(found) => found,
            None => table.gpt(sectors - 1)?.unwrap_or_default(),
        },
        false => table.mbr(&primary)?,
    };
    let on_disk = found
        .into_iter()
        .filter(|&place| place.0 > 0 && table.holds(place));
    let region = |(first, count): Sectors| Region {
        start: Bytes(first * disk.sector.0),
        size: Bytes(count * disk.sector.0),
        ..disk
    };
    Ok(on_disk.take(MAX_PARTITIONS).map(region).collect())
}

struct Table<R> {
    sectors: u64,
    sector: u64,
    read: R,
}

impl<R: ReadSectors> Table<R> {
    fn holds(&self, (first, count): Sectors) -> bool {
        count > 0
            && first
                .checked_add(count)
                .is_some_and(|end| end <= self.sectors)
    }

    /// The used entries of the boot record in `sector`, each with its type.
    fn boot_record(&self, sector: u64) -> Result<Vec<(u8, Sectors)>> {
        if !self.holds((sector, 1)) {
            return Ok(Vec::new());
        }
        let record = (self.read)(sector, 1)?;
        let entries = record[446..510].chunks(16);
        // A file system's boot sector has the same signature, and code where the table would be.
        if record[510..512] != [0x55, 0xaa] || entries.clone().any(|entry| entry[0] & 0x7f != 0) {
            return Ok(Vec::new());
        }
        let parse = |entry: &[u8]| (entry[4], (number(&entry[8..12]), number(&entry[12..16])));
        Ok(entries.map(parse).filter(|&(kind, _)| kind != 0).collect())
    }

    /// The primary partitions, and then the logical ones.
    fn mbr(&self, primary: &[(u8, Sectors)]) -> Result<Vec<Sectors>> {
        let (links, mut found) = split(primary, 0, 0);
        let Some(&(base, _)) = links.first() else {
            return Ok(found);
        };
        let mut chain = vec![base];
        while let Some(&record) = chain.last() {
            let (links, logical) = split(&self.boot_record(record)?, base, record);
            found.extend(logical);
            match links.first() {
                Some((next, _)) if !chain.contains(next) && chain.len() < MAX_PARTITIONS => {
                    chain.push(*next);
                }
                _ => break,
            }
        }
        Ok(found)
    }

    /// The table whose header is in `sector`, if both checksums are right.
    fn gpt(&self, sector: u64) -> Result<Option<Vec<Sectors>>> {
        if !self.holds((sector, 1)) {
            return Ok(None);
        }
        let mut header = (self.read)(sector, 1)?;
        let (header_size, checksum) = (number(&header[12..16]), number(&header[16..20]));
        header[16..20].fill(0);
        let covered = header.get(..header_size as usize);
        if !header.starts_with(b"EFI PART") || covered.map(crc32) != Some(checksum) {
            return Ok(None);
        }

        let entry_size = number(&header[84..88]);
        let size = number(&header[80..84]) * entry_size;
        let place = (number(&header[72..80]), size.div_ceil(self.sector));
        if entry_size < 128 || size > LARGEST_TABLE || !self.holds(place) {
            return Ok(None);
        }
        let entries = &(self.read)(place.0, place.1)?[..size as usize];
        let used = (entries.chunks(entry_size as usize)).filter(|entry| entry[..16] != [0; 16]);
        let parse = |entry: &[u8]| {
            let (first, last) = (number(&entry[32..40]), number(&entry[40..48]));
            (first, last.wrapping_add(1).saturating_sub(first))
        };
        Ok((crc32(entries) == number(&header[88..92])).then(|| used.map(parse).collect()))
    }
}

/// A boot record's links to further records and its partitions, which count from different places.
fn split(
    entries: &[(u8, Sectors)],
    links_from: u64,
    data_from: u64,
) -> (Vec<Sectors>, Vec<Sectors>) {
    let (mut links, mut data) = (Vec::new(), Vec::new());
    for &(kind, (first, count)) in entries {
        match EXTENDED.contains(&kind) {
            true => links.push((links_from + first, count)),
            false => data.push((data_from + first, count)),
        }
    }
    (links, data)
}

fn number(little_endian: &[u8]) -> u64 {
    (little_endian.iter().rev()).fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}

fn crc32(bytes: &[u8]) -> u64 {
    let step = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * 0xedb8_8320);
    let crc = (bytes.iter()).fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), step));
    u64::from(!crc)
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::process::{Command, Stdio};

    use super::*;

    /// An 8 MiB disk that util-linux has partitioned by `script`.
    fn sfdisk(script: &str) -> Vec<u8> {
        let image = tempfile::NamedTempFile::new().unwrap();
        image.as_file().set_len(8 << 20).unwrap();
        let mut sfdisk = Command::new("sfdisk");
        sfdisk
            .args(["--quiet", "--no-tell-kernel"])
            .arg(image.path());
        let mut sfdisk = sfdisk
            .stdin(Stdio::piped())
            .spawn()
            .expect("sfdisk is installed");
        sfdisk
            .stdin
            .take()
            .unwrap()
            .write_all(script.as_bytes())
            .unwrap();
        assert!(sfdisk.wait().unwrap().success());
        std::fs::read(image.path()).unwrap()
    }

    fn found(image: &[u8]) -> Vec<Sectors> {
        let disk = Region {
            start: Bytes::ZERO,
            size: Bytes::of(image),
            sector: Bytes(512),
        };
        let read =
            |first, count| Ok(image[first as usize * 512..][..count as usize * 512].to_vec());
        let regions = scan(disk, read).unwrap();
        regions
            .iter()
            .map(|region| (region.start.0 / 512, region.size.0 / 512))
            .collect()
    }

    const MBR: &str = "label: dos\n2048,1000,83\n4096,12000,5\n6144,100,83\n10240,200,83\n";
    const GPT: &str = "label: gpt\n2048,1000\n4096,3000\n";

    #[test]
    fn an_mbr_gives_its_primary_and_then_its_logical_partitions() {
        assert_eq!(
            found(&sfdisk(MBR)),
            [(2048, 1000), (6144, 100), (10240, 200)]
        );
    }

    #[test]
    fn a_damaged_gpt_is_read_from_its_copy_at_the_end() {
        let mut image = sfdisk(GPT);
        assert_eq!(found(&image), [(2048, 1000), (4096, 3000)]);
        image[1024 + 32] ^= 1;
        assert_eq!(found(&image), [(2048, 1000), (4096, 3000)]);
        let copy = image.len() - 512;
        image[copy + 40] ^= 1;
        assert_eq!(found(&image), []);
    }

    #[test]
    fn no_damage_gives_a_partition_outside_the_disk() {
        let mut random = fastrand::Rng::with_seed(1);
        for script in [MBR, GPT] {
            let mut image = sfdisk(script);
            let written: Vec<_> = (0..image.len() - 16).filter(|&at| image[at] != 0).collect();
            for _ in 0..1000 {
                let at = written[random.usize(..written.len())] + random.usize(..16);
                let before = std::mem::replace(&mut image[at], random.u8(..));
                assert!(
                    found(&image)
                        .iter()
                        .all(|(first, count)| first + count <= 16384)
                );
                image[at] = before;
            }
        }
    }
}
