//! Admitting a set of demands, and searching for what would fit.

use units::{Bandwidth, Quality};

use crate::shape::{self, Choice, Task};
use crate::{
    Admitted, Cause, Demand, Disk, Method, Overlap, Plan, Rate, Refusal, Room, Terms, analysis,
};

/// Suggested qualities are whole multiples of one part in this many.
const QUALITY_STEPS: u64 = 1000;
/// Searches for a bandwidth stop within one part in this many.
const BANDWIDTH_STEPS: u64 = 500;

/// The admission test for one disk.
#[derive(Clone, Copy, Debug)]
pub struct Admission<'a> {
    pub disk: &'a Disk,
    pub method: Method,
    pub overlap: Overlap,
}

impl<'a> Admission<'a> {
    pub fn new(disk: &'a Disk) -> Self {
        Self {
            disk,
            method: Method::default(),
            overlap: Overlap::default(),
        }
    }

    /// Admits all of `demands` or none. A refusal takes some dozens of tests to work out.
    pub fn admit(&self, demands: &[Demand]) -> Result<Plan, Refusal> {
        self.test(demands)
            .map_err(|cause| self.quickly().refusal(demands, cause))
    }

    /// Admits the `running` streams anew, in their order, with another `rate` for the one at `index`.
    /// Each keeps its period and its request size, and a refusal is about the one that changes.
    ///
    /// # Panics
    /// If there is no stream at `index`.
    pub fn change<'s>(
        &self,
        running: impl IntoIterator<Item = &'s Admitted>,
        index: usize,
        rate: Rate,
    ) -> Result<Plan, Refusal> {
        let mut demands = Vec::from_iter(running.into_iter().map(Admitted::demand));
        demands[index].rate = rate;
        // It goes last, as a newcomer would, and as it does in the search for what would fit.
        demands[index..].rotate_left(1);
        let last = demands.len() - 1;
        let mut plan = self.test(&demands).map_err(|cause| Refusal {
            index,
            ..self.refuse(&demands[..last], &demands[last], cause)
        })?;
        plan.streams[index..].rotate_right(1);
        Ok(plan)
    }

    /// As [`Self::admit`], without the search for whom to blame and what would fit.
    pub fn test(&self, demands: &[Demand]) -> Result<Plan, Cause> {
        let (mut tried, mut cause) = (Vec::new(), Cause::Empty);
        for choice in Choice::all() {
            let tasks = shape::tasks(self.disk, demands, choice)?;
            let shapes: Vec<_> = tasks.iter().map(Task::shape).collect();
            if tried.contains(&shapes) {
                continue;
            }
            tried.push(shapes);
            match self.plan(demands, &tasks) {
                Ok(plan) => return Ok(plan),
                Err(latest) if choice.is_efficient() => cause = latest,
                Err(_) => {}
            }
        }
        Err(cause)
    }

    /// The most that a stream like `wanted`, whatever its own rate, could have beside `others`.
    pub fn highest_bandwidth(&self, others: &[Demand], wanted: &Demand) -> Option<Bandwidth> {
        let mut demands = [others, std::slice::from_ref(wanted)].concat();
        // What a stream is granted is rounded up to whole requests, and so would fit as well.
        let mut granted = |rate| {
            demands[others.len()].rate = Rate::Bandwidth(Bandwidth(rate));
            let plan = self.quickly().test(&demands).ok()?;
            Some(plan.streams[others.len()].terms.bandwidth().0.max(rate))
        };
        let mut fits = granted(1)?;
        let mut too_much = loop {
            let more = fits.saturating_mul(4);
            match granted(more) {
                Some(rate) if rate > fits => fits = rate,
                _ => break more,
            }
        };
        while too_much.saturating_sub(fits) > (fits / BANDWIDTH_STEPS).max(1) {
            let middle = fits.midpoint(too_much);
            match granted(middle) {
                Some(rate) => fits = rate,
                None => too_much = middle,
            }
        }
        Some(Bandwidth(fits))
    }

    /// The highest quality, up to its own, at which `wanted` would fit beside `others`.
    pub fn highest_quality(&self, others: &[Demand], wanted: &Demand) -> Option<Quality> {
        let mut demands = [others, std::slice::from_ref(wanted)].concat();
        let quality = |steps| Quality::new(steps as f64 / QUALITY_STEPS as f64).ok();
        let asked = (wanted.quality.get() * QUALITY_STEPS as f64) as u64;
        quality(last_that_holds(asked + 1, |steps| {
            demands[others.len()].quality = quality(steps).unwrap_or(wanted.quality);
            self.quickly().test(&demands).is_ok()
        }))
    }

    /// What one more stream could have, if it is laid out like the plan's last and leaves its
    /// request size and period open.
    pub fn room(&self, plan: &Plan) -> Room {
        let others: Vec<_> = plan.streams.iter().map(Admitted::demand).collect();
        let mut newcomer = Demand::new("", Rate::Requests(1));
        if let Some(last) = others.last() {
            (newcomer.direction, newcomer.layout) = (last.direction, last.layout);
        }
        let soft_quality = Quality::new(0.95).expect("it is between 0 and 1");
        let [hard, soft] = [Quality::HARD, soft_quality].map(|quality| {
            newcomer.quality = quality;
            self.highest_bandwidth(&others, &newcomer)
                .unwrap_or_default()
        });
        Room {
            hard,
            soft,
            soft_quality,
        }
    }

    fn quickly(&self) -> Self {
        Self {
            method: Method::Fast,
            ..*self
        }
    }

    fn plan(&self, demands: &[Demand], tasks: &[Task]) -> Result<Plan, Cause> {
        let reservations = analysis::reservations(self, tasks, demands)?;
        let streams = demands.iter().zip(tasks).zip(reservations);
        let streams = streams.map(|((demand, task), reservation)| Admitted {
            name: demand.name.clone(),
            terms: Terms {
                requests: task.requests as u32,
                request_size: task.size,
                period: task.period,
                quality: task.quality,
                reservation,
                mean: task.times.mean(),
                deviation: task.times.deviation(),
                worst_case: task.times.worst_case(),
            },
            direction: demand.direction,
            layout: demand.layout,
            shortened_from: demand.period.filter(|&asked| asked > task.period),
        });
        Ok(Plan {
            streams: streams.collect(),
        })
    }

    /// `demands` as a whole have failed for `cause`, so there is at least one.
    fn refusal(&self, demands: &[Demand], mut cause: Cause) -> Refusal {
        let mut fit = |count: u64| {
            let outcome = self.test(&demands[..count as usize]);
            outcome.map_err(|earlier| cause = earlier).is_ok()
        };
        // As a rule it is the newcomer, at the end.
        let index = match demands.len() as u64 - 1 {
            last if fit(last) => last,
            last => last_that_holds(last, fit),
        } as usize;
        self.refuse(&demands[..index], &demands[index], cause)
    }

    fn refuse(&self, others: &[Demand], refused: &Demand, cause: Cause) -> Refusal {
        Refusal {
            stream: refused.name.clone(),
            index: others.len(),
            cause,
            highest_bandwidth: self.highest_bandwidth(others, refused),
            highest_quality: self.highest_quality(others, refused),
        }
    }
}

/// By bisection, given that `holds` is true of 0 and false of `end`.
fn last_that_holds(mut end: u64, mut holds: impl FnMut(u64) -> bool) -> u64 {
    let mut last = 0;
    while end - last > 1 {
        match last.midpoint(end) {
            middle if holds(middle) => last = middle,
            middle => end = middle,
        }
    }
    last
}
