//! One stream's client. Each takes or gives data as fast as it may, so the disk sets the pace.

use std::sync::Mutex;
use std::time::Duration;

use dropsfs_api::{Account, Dropsfs, Grant, Playback, Recording, Result, Stream};
use platform::lock;
use units::Bytes;

use crate::Pattern;

/// How long a client waits for the disk before it looks whether the run is over.
const GLANCE: Duration = Duration::from_millis(100);

/// What a stream was promised, and what it has got.
#[derive(Clone, Debug, PartialEq)]
pub struct StreamReport {
    pub name: String,
    pub grant: Grant,
    pub account: Account,
    /// What has been compared with the pattern: a playback as it comes, a recording at the end.
    pub checked: Bytes,
    pub wrong: Bytes,
}

impl StreamReport {
    pub(crate) fn new(name: &str, grant: Grant) -> Self {
        Self {
            name: name.to_owned(),
            grant,
            account: Account::default(),
            checked: Bytes::ZERO,
            wrong: Bytes::ZERO,
        }
    }

    /// Whether it has run, and reached its quality.
    pub fn promise_kept(&self) -> bool {
        let Account { done, due, .. } = self.account;
        due > 0 && self.grant.quality.is_kept_by(done, due)
    }
}

/// Checks a playback up to `end`, where the disk has put it.
pub fn play(
    mut playback: Playback,
    path: &str,
    end: Bytes,
    report: &Mutex<StreamReport>,
    goes_on: impl Fn() -> bool,
) -> Result<()> {
    while playback.position() < end && !playback.is_over() && goes_on() {
        if playback.wait(1, GLANCE)? {
            let size = playback.ready()?;
            let wrong = Pattern::of(path).wrong_in_window(&playback.window(size)?);
            playback.advance(size)?;
            let mut report = lock(report);
            report.checked += Bytes(size as u64);
            report.wrong += wrong;
        }
        lock(report).account = playback.last_account();
    }
    let account = playback.close()?;
    lock(report).account = account;
    Ok(())
}

/// Gives a recording `size` bytes of its pattern, made where the disk will take them from.
pub fn record(
    mut recording: Recording,
    path: &str,
    size: Bytes,
    report: &Mutex<StreamReport>,
    goes_on: impl Fn() -> bool,
) -> Result<()> {
    while recording.position() < size && goes_on() {
        if recording.wait(1, GLANCE)? {
            let (offset, room) = (recording.position(), recording.room()?);
            Pattern::of(path).fill(offset, recording.window(room)?);
            recording.advance(room)?;
        }
        lock(report).account = recording.last_account();
    }
    loop {
        let recorded = recording.finish_within(GLANCE)?;
        lock(report).account = recorded.map_or(recording.last_account(), |all| all.account);
        if recorded.is_some() || !goes_on() {
            return Ok(());
        }
    }
}

/// Reads a recording back. As many requests may be zeros as it had gaps, and no more.
pub fn check_recording(dropsfs: &Dropsfs, path: &str, report: &mut StreamReport) -> Result<()> {
    let (file, mut gaps) = (dropsfs.open(path)?, report.account.gaps);
    let mut request = vec![0; report.grant.request_size.as_usize()];
    loop {
        let size = file.read_at(report.checked, &mut request)?;
        match &request[..size] {
            [] => return Ok(()),
            data if gaps > 0 && data.iter().all(|&byte| byte == 0) => gaps -= 1,
            data => report.wrong += Pattern::of(path).wrong_in(report.checked, data),
        }
        report.checked += Bytes(size as u64);
    }
}
