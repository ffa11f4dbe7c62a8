use std::time::Duration;

use dropsfs_api::Error;
use platform::{OpenFlags, clock};
use units::Bytes;

use super::{System, ULTRASTAR, debugfs_reads};
use crate::qasd::noise;

#[test]
fn reads_and_writes_with_a_deadline_agree_with_ordinary_ones_at_any_byte() {
    let system = System::new("32MiB", ULTRASTAR);
    let (file, mut model) = (system.dropsfs.create("dropsfs:/f").unwrap(), Vec::new());
    let mut random = fastrand::Rng::with_seed(4);
    let deadline = || clock::now() + Duration::from_secs(30);
    for step in 0..40 {
        let offset = random.usize(..model.len() + 20_000);
        let data = noise(
            step,
            random.usize(1..[100, 10_000, 200_000][step as usize % 3]),
        );
        match random.bool() {
            true => assert_eq!(
                file.write_by(deadline(), Bytes(offset as u64), &data),
                Ok(data.len())
            ),
            false => file.write_at(Bytes(offset as u64), &data).unwrap(),
        }
        model.resize(model.len().max(offset + data.len()), 0);
        model[offset..][..data.len()].copy_from_slice(&data);

        let (offset, mut read) = (random.usize(..=model.len()), vec![0; 100_000]);
        let size = file
            .read_by(deadline(), Bytes(offset as u64), &mut read)
            .unwrap();
        assert!(
            read[..size] == model[offset..model.len().min(offset + read.len())],
            "step {step}"
        );
        assert!(system.content("f") == model, "step {step}");
    }
    assert!(debugfs_reads(&system.stop(), "f") == model);
}

#[test]
fn a_deadline_that_cannot_be_promised_is_refused_and_changes_nothing() {
    let system = System::new("32MiB", ULTRASTAR);
    let data = system.put("f", 512 << 10);
    let file = system
        .dropsfs
        .open_with("dropsfs:/f", OpenFlags::READ | OpenFlags::WRITE, 0)
        .unwrap();
    // Eight pieces, each of which may take 30 ms.
    let soon = || clock::now() + Duration::from_millis(100);
    let mut buffer = vec![7; data.len()];
    assert_eq!(
        file.read_by(soon(), Bytes::ZERO, &mut buffer),
        Err(Error::DeadlineRefused)
    );
    for offset in [Bytes::ZERO, Bytes::of(&data)] {
        assert_eq!(
            file.write_by(soon(), offset, &buffer),
            Err(Error::DeadlineRefused)
        );
    }
    assert!(debugfs_reads(&system.stop(), "f") == data);
}
