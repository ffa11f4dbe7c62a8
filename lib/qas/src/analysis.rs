//! The schedulability test (Reuther 2006, 3.2.2), for a scheduler that puts hard streams first.
//!
//! Soft streams rank by period and then by quality. Each finds its period taken up by the request
//! that overlaps from the one before, by the hard streams, and by the soft streams above it. A hard
//! stream of a longer period counts with its even share, which is the pace the scheduler keeps.
//!
//! The equations give a stream its quality on average. For that to be a floor, it must be able to
//! catch up after bad luck, so each level needs something to spare: either requests, which is cheap
//! at a high quality, or time, which is cheap at a low one.

use std::{cmp::Reverse, collections::BTreeMap, str::FromStr, sync::Arc, time::Duration};

use crate::mass::Mass;
use crate::shape::{MOST_REQUESTS, Task};
use crate::{Admission, Cause, Demand, ServiceTimes, fast::Fast, literal};

const USUAL_CLASS_WIDTH: Duration = Duration::from_micros(100);
/// Classes are widened until the longest period has no more than this many, to bound time and memory.
const USUAL_CLASSES: u32 = 1 << 16;
/// The same where the user has set a class width.
const MOST_CLASSES: u32 = 1 << 20;
/// A pool evens out its losses by repaying them, and that takes some slack.
const MOST_POOLED_LOAD: f64 = 0.97;
/// The share of the losses that it accepts, which a stream must be able to do without.
const SPARE_LOSSES: f64 = 0.25;
/// No stream has to be able to exceed this. So few losses leave little to catch up on.
const BEST_QUALITY: f64 = 0.999;
/// Or else one part in this many of its period is left over, but no more than the thesis leaves.
const SPARE_TIME: usize = 50;

/// How reservation times are computed. The results agree to one class.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Method {
    #[default]
    Fast,
    /// Reuther 2006, Eq. 3.26 to 3.35, as printed. Cubic in the number of classes.
    Literal,
}

impl FromStr for Method {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        match name.trim().to_lowercase().as_str() {
            "fast" => Ok(Self::Fast),
            "literal" => Ok(Self::Literal),
            _ => Err(format!("{name:?} is no method; use fast or literal")),
        }
    }
}

/// What soft streams lose to the request that is under way when a period ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Overlap {
    /// Its distribution (Reuther 2006, 6.2.2). The iteration there converges on the residual life of
    /// a request, which has a closed form.
    #[default]
    Exact,
    /// One worst case in every period (Reuther 2006, 3.2.2).
    WorstCase,
}

/// A soft stream, measured in classes.
#[derive(Clone, Copy)]
pub(crate) struct Soft {
    /// Which of the distributions its requests follow.
    pub kind: usize,
    pub requests: u64,
    pub quality: f64,
    /// What it must be able to reach with no limit to its budget.
    pub best_quality: f64,
}

impl Soft {
    /// Whether `done` requests a period are enough (Reuther 2006, Eq. 3.12), give or take rounding.
    pub fn is_content(&self, done: f64) -> bool {
        done >= self.requests as f64 * (self.quality - 1e-9)
    }

    /// Whether it can catch up, if it could get `most` requests done in a period.
    pub fn can_catch_up(&self, most: f64) -> bool {
        most >= self.requests as f64 * (self.best_quality - 1e-9)
    }

    /// With nothing to spare above `quality`.
    pub fn at(self, quality: f64) -> Self {
        Self {
            quality,
            best_quality: quality,
            ..self
        }
    }
}

/// Each task's reservation time. `demands` only lend their names.
pub(crate) fn reservations(
    admission: &Admission,
    tasks: &[Task],
    demands: &[Demand],
) -> Result<Vec<Duration>, Cause> {
    let worst_cases = tasks.iter().map(|task| task.times.worst_case());
    let blocking = worst_cases.fold(admission.disk.best_effort_worst_case(), Duration::max);
    test_hard(tasks, blocking)?;
    if load(tasks) > 1.0 {
        let percent = (load(tasks) * 100.0).ceil() as u64;
        return Err(Cause::Overload { percent });
    }
    if tasks
        .iter()
        .any(|task| task.requests > MOST_REQUESTS.into())
    {
        return Err(Cause::TooManyRequests {
            most: MOST_REQUESTS,
        });
    }
    reserve(admission, tasks, blocking).map_err(|index| Cause::Quality {
        stream: demands[index].name.clone(),
        quality: tasks[index].quality,
    })
}

/// Earliest deadline first meets every hard deadline if each period holds the hard work that falls
/// due in it, after one request that could not be preempted.
fn test_hard(tasks: &[Task], blocking: Duration) -> Result<(), Cause> {
    let mut by_period = BTreeMap::<Duration, Duration>::new();
    for task in tasks.iter().filter(|task| task.quality.is_hard()) {
        let work = by_period.entry(task.period).or_default();
        *work = work.saturating_add(task.worst_case());
    }
    let (mut work, mut shorter) = (Duration::ZERO, Duration::MAX);
    for (period, own) in by_period {
        work = (work * repeats(shorter, period) as u32).saturating_add(own);
        let needed = work.saturating_add(blocking);
        if needed > period {
            return Err(Cause::WorstCase { needed, period });
        }
        shorter = period;
    }
    Ok(())
}

/// The share of the disk's time that the promises take on average.
fn load(tasks: &[Task]) -> f64 {
    let load = |task: &Task| task.mean() * task.quality.get() / task.period.as_secs_f64();
    tasks.iter().map(load).sum()
}

/// How many periods of `short` make one of `long`.
fn repeats(short: Duration, long: Duration) -> u64 {
    (long.as_nanos() / short.as_nanos()) as u64
}

/// The reservation times, or the first task by rank that cannot reach its quality.
fn reserve(
    admission: &Admission,
    tasks: &[Task],
    blocking: Duration,
) -> Result<Vec<Duration>, usize> {
    let mut reservations: Vec<_> = tasks.iter().map(Task::worst_case).collect();
    let (hard, mut soft): (Vec<_>, Vec<_>) =
        (0..tasks.len()).partition(|&index| tasks[index].quality.is_hard());
    soft.sort_by_key(|&index| (tasks[index].period, Reverse(tasks[index].quality)));
    let Some(longest) = soft.last().map(|&index| tasks[index].period) else {
        return Ok(reservations);
    };

    let kinds = Kinds::new(admission, tasks, longest);
    let mut fast = Fast::new(&kinds.masses);
    let worst_overlap = kinds.classes(blocking) + 1;
    let (lead, spare_losses) = match admission.overlap {
        Overlap::Exact => (kinds.overlap(&soft), SPARE_LOSSES),
        Overlap::WorstCase => (Mass::certain(worst_overlap), 0.0),
    };
    let gained = worst_overlap.saturating_sub(lead.mean().ceil() as usize);

    // The work of all shorter periods, in one period of the longest of them.
    let (mut carried, mut shorter) = (Mass::certain(0), Duration::ZERO);
    for level in soft.chunk_by(|&a, &b| tasks[a].period == tasks[b].period) {
        let period = tasks[level[0]].period;
        let limit = kinds.classes(period);
        let hard_work = |periods: &dyn Fn(Duration) -> bool| {
            let chosen = hard.iter().filter(|&&index| periods(tasks[index].period));
            kinds.work(chosen.map(|&index| (index, &tasks[index])), period)
        };
        if !shorter.is_zero() {
            carried = carried.times(repeats(shorter, period), limit); // Eq. 3.25
        }
        carried = carried.plus(&hard_work(&|own| shorter < own && own <= period), limit);
        let paced = hard_work(&|own| own > period);
        let before = lead.plus(&paced, limit).plus(&carried, limit);

        let describe = |&index: &usize| {
            let quality = tasks[index].quality.get();
            let better = quality + (1.0 - quality) * spare_losses;
            Soft {
                kind: kinds.of_task[index],
                requests: tasks[index].requests,
                quality,
                best_quality: better.min(BEST_QUALITY).max(quality),
            }
        };
        let streams: Vec<_> = level.iter().map(describe).collect();
        let mut settle = |before: &Mass, streams: &[Soft]| {
            let budgets = match admission.method {
                Method::Fast => fast.budgets(before.clone(), streams, limit),
                Method::Literal => literal::budgets(&kinds.masses, before.clone(), streams, limit),
            };
            match level.get(budgets.len()) {
                None => Ok(budgets),
                Some(&failed) if load(tasks) > MOST_POOLED_LOAD => Err(failed),
                Some(&failed) => {
                    pool_the_last(&mut fast, before, streams, budgets, limit).ok_or(failed)
                }
            }
        };
        let budgets = match settle(&before, &streams) {
            Err(_) if admission.overlap == Overlap::Exact => {
                let spare_time = Mass::certain(gained.min(limit / SPARE_TIME));
                let plain = Vec::from_iter(streams.iter().map(|it| it.at(it.quality)));
                settle(&before.plus(&spare_time, limit), &plain)?
            }
            settled => settled?,
        };
        for (&index, &budget) in level.iter().zip(&budgets) {
            reservations[index] = kinds.width * budget as u32;
        }
        if period < longest {
            let work = fast.work(&streams, &budgets, limit);
            (carried, shorter) = (carried.plus(&work, limit).capped(limit), period);
        }
    }
    Ok(reservations)
}

/// Completes `budgets`, if they end among the streams of the lowest quality and those do as a pool.
fn pool_the_last(
    fast: &mut Fast,
    before: &Mass,
    streams: &[Soft],
    mut budgets: Vec<usize>,
    limit: usize,
) -> Option<Vec<usize>> {
    let lowest = streams.last()?.quality;
    let (upper, equals) =
        streams.split_at(streams.partition_point(|stream| stream.quality > lowest));
    if budgets.len() <= upper.len() {
        return None;
    }
    budgets.truncate(upper.len());
    let before = before.plus(&fast.work(upper, &budgets, limit), limit);
    budgets.extend(fast.pooled_budgets(before, equals, limit)?);
    Some(budgets)
}

/// The distinct distributions of the tasks and of best effort, in classes.
struct Kinds {
    width: Duration,
    masses: Vec<Mass>,
    of_task: Vec<usize>,
}

impl Kinds {
    fn new(admission: &Admission, tasks: &[Task], longest: Duration) -> Self {
        let width = match admission.disk.class_width {
            Some(width) => width.max(longest / MOST_CLASSES),
            None => USUAL_CLASS_WIDTH.max(longest / USUAL_CLASSES),
        };
        let last = repeats(width, longest) as usize;
        let mut seen: Vec<Arc<ServiceTimes>> = Vec::new();
        let mut number = |times: &Arc<ServiceTimes>| {
            let known = seen.iter().position(|other| Arc::ptr_eq(other, times));
            known.unwrap_or_else(|| {
                seen.push(times.clone());
                seen.len() - 1
            })
        };
        let of_task = tasks.iter().map(|task| number(&task.times)).collect();
        for times in &admission.disk.best_effort_times() {
            number(times);
        }
        let masses = seen.iter().map(|times| times.classes(width, last));
        Self {
            width,
            masses: masses.collect(),
            of_task,
        }
    }

    fn classes(&self, time: Duration) -> usize {
        repeats(self.width, time) as usize
    }

    /// What is left of the last period's last request, plus one request more: the equations count a
    /// request that starts in time, and we count only one that ends in time.
    fn overlap(&self, soft: &[usize]) -> Mass {
        let residuals: Vec<_> = self.masses.iter().map(Mass::residual).collect();
        let in_use = |kind: &usize| soft.iter().any(|&index| self.of_task[index] == *kind);
        let own: Vec<_> = (0..self.masses.len())
            .filter(in_use)
            .map(|kind| self.masses[kind].clone())
            .collect();
        Mass::slowest(&residuals).plus(&Mass::slowest(&own), usize::MAX)
    }

    /// The time that hard tasks take in `period`, at an even pace (Reuther 2006, Eq. 3.14).
    fn work<'a>(&self, hard: impl Iterator<Item = (usize, &'a Task)>, period: Duration) -> Mass {
        let mut counts = vec![0.0; self.masses.len()];
        for (index, task) in hard {
            counts[self.of_task[index]] +=
                task.requests as f64 * period.div_duration_f64(task.period);
        }
        let limit = self.classes(period);
        let each = |(mass, count): (&Mass, f64)| mass.times((count - 1e-6).ceil() as u64, limit);
        let parts: Vec<_> = self.masses.iter().zip(counts).map(each).collect();
        Mass::sum(&parts, limit)
    }
}
