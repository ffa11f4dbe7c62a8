//! What a disk has done. Recording never allocates.

use std::collections::VecDeque;
use std::time::Duration;

use profile::{Change, Drift};
use qasd_api::{BestEffort, Decision, DiskStatus};
use units::{Bytes, Histogram, show_duration};

const DECISIONS_KEPT: usize = 1024;

pub struct Statistics {
    busy: Duration,
    bytes: Bytes,
    service_times: Histogram,
    best_effort_bytes: Bytes,
    best_effort_times: Histogram,
    recent: VecDeque<Decision>,
    drift: Drift,
    faults: Faults,
}

/// What is logged.
#[derive(Clone, Copy, Default)]
pub struct Faults {
    errors: u64,
    overruns: u64,
    worst_overrun: Duration,
    /// The latest request that overran, and its worst case.
    overrun: Option<(Decision, Duration)>,
    drift: Option<Change>,
}

impl Statistics {
    pub fn new(disk: &qas::Disk) -> Self {
        Self {
            busy: Duration::ZERO,
            bytes: Bytes::ZERO,
            service_times: Histogram::default(),
            best_effort_bytes: Bytes::ZERO,
            best_effort_times: Histogram::default(),
            recent: VecDeque::with_capacity(DECISIONS_KEPT),
            drift: Drift::new(disk),
            faults: Faults::default(),
        }
    }

    /// `broken` is the request's worst case, if it took longer.
    pub fn served(&mut self, request: Decision, broken: Option<Duration>, failed: bool) {
        self.busy += request.took;
        self.bytes += request.size;
        self.service_times.record(request.took);
        if self.recent.len() == DECISIONS_KEPT {
            self.recent.pop_front();
        }
        self.recent.push_back(request);

        let faults = &mut self.faults;
        faults.errors += u64::from(failed);
        if let Some(worst_case) = broken {
            faults.overruns += 1;
            faults.worst_overrun = (faults.worst_overrun).max(request.took - worst_case);
            faults.overrun = Some((request, worst_case));
        }
        if request.size > Bytes::ZERO {
            let change = (self.drift).observe(request.size, request.direction, request.took);
            faults.drift = change.or(faults.drift);
        }
    }

    /// A client's whole request is done, so long after it came.
    pub fn answered_best_effort(&mut self, size: Bytes, after: Duration) {
        self.best_effort_bytes += size;
        self.best_effort_times.record(after);
    }

    pub fn faults(&self) -> Faults {
        self.faults
    }

    /// The part of a disk's status that is counted here.
    pub fn status(&self) -> DiskStatus {
        let mut service_times = Vec::new();
        for (from, to, count) in self.service_times.classes() {
            if service_times.last().is_none_or(|&(last, _)| last < from) {
                service_times.push((from, 0));
            }
            service_times.push((to, count));
        }
        let slower = self.drift.slowdown().map(Change::Slower);
        DiskStatus {
            busy: self.busy,
            requests: self.service_times.count(),
            bytes: self.bytes,
            errors: self.faults.errors,
            overruns: self.faults.overruns,
            worst_overrun: self.faults.worst_overrun,
            best_effort: BestEffort {
                requests: self.best_effort_times.count(),
                bytes: self.best_effort_bytes,
                p50: self.best_effort_times.quantile(0.5),
                p99: self.best_effort_times.quantile(0.99),
                max: self.best_effort_times.longest(),
            },
            service_times,
            recent: self.recent.iter().copied().collect(),
            warnings: slower.iter().map(Change::to_string).collect(),
            ..DiskStatus::default()
        }
    }
}

impl Faults {
    /// What has happened since `before`, a sentence each.
    pub fn since(&self, before: &Self) -> Vec<String> {
        let mut messages = Vec::new();
        if self.errors > before.errors {
            messages.push(format!("{} requests failed", self.errors - before.errors));
        }
        if let Some((request, worst_case)) = self.overrun
            && self.overruns > before.overruns
        {
            let others = match self.overruns - before.overruns - 1 {
                0 => String::new(),
                others => format!(", as did {others} before it"),
            };
            messages.push(format!(
                "a {} of {} took {} and so broke its worst case of {}{others}",
                request.direction,
                request.size,
                show_duration(request.took),
                show_duration(worst_case),
            ));
        }
        messages.extend(
            self.drift
                .filter(|_| self.drift != before.drift)
                .map(|it| it.to_string()),
        );
        messages
    }
}
