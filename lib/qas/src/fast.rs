//! Reservation times in near-linear time.
//!
//! Let `S(k)` be the sum of `k` service times. A stream's request `k + 1` starts when the stream has
//! used `S(k)`, so `U(x) = Σ_{k<a} P(S(k) = x)` is the expected number of its requests that start at
//! `x`. One starts if `x` is below the budget `r`, and the work `Z` before the stream leaves time:
//!
//! ```text
//! E A(r) = Σ_{x<r} U(x) · P(Z < d − x)
//! ```
//!
//! One running sum thus finds `r`, where Reuther 2006, Eq. 3.21 to 3.28, needs a search.

use std::{collections::HashMap, rc::Rc};

use crate::{analysis::Soft, mass::Mass};

/// Streams are out of reach of the period's end if it costs them less than this share of the losses
/// that they accept.
const OUT_OF_REACH: f64 = 1e-4;

/// The share of their losses that streams in a pool may owe to their budgets.
const LOST_TO_BUDGET: f64 = 0.1;

/// What streams with the same kind and number of requests have in common.
struct Batch {
    /// `U`.
    starts: Mass,
    /// `S(a)`.
    whole: Mass,
}

pub(crate) struct Fast<'a> {
    kinds: &'a [Mass],
    /// By kind, number of requests and period.
    batches: HashMap<(usize, u64, usize), Rc<Batch>>,
    /// By the same, and budget.
    own_times: HashMap<(usize, u64, usize, usize), Rc<Mass>>,
}

impl<'a> Fast<'a> {
    pub fn new(kinds: &'a [Mass]) -> Self {
        Self {
            kinds,
            batches: HashMap::new(),
            own_times: HashMap::new(),
        }
    }

    /// The budgets of `streams`, which share a period of `limit` classes with the work `before`.
    /// They end before the first stream that cannot reach its quality.
    pub fn budgets(&mut self, before: Mass, streams: &[Soft], limit: usize) -> Vec<usize> {
        let mut budgets = Vec::with_capacity(streams.len());
        self.settle(before, streams, limit, &mut budgets);
        budgets
    }

    /// Adds the budgets of `streams`, and returns the work up to and with them.
    ///
    /// Most streams are done long before the period ends, and need what they would need alone. So we
    /// suppose that of all, check it with one sum, and only where it fails look at each half.
    fn settle(
        &mut self,
        before: Mass,
        streams: &[Soft],
        limit: usize,
        budgets: &mut Vec<usize>,
    ) -> Option<Mass> {
        if let [stream] = streams {
            let budget = self.budget(&before, stream, limit)?;
            budgets.push(budget);
            return Some(before.plus(&self.own_time(stream, budget, limit), limit));
        }
        let highest = streams
            .iter()
            .map(|stream| stream.quality)
            .fold(0.0, f64::max);
        let is_clear = |work: &Mass| 1.0 - work.total() <= OUT_OF_REACH * (1.0 - highest);
        if is_clear(&before)
            && let Some(alone) = self.budgets_alone(streams, limit)
        {
            let after = before.plus(&self.work(streams, &alone, limit), limit);
            if is_clear(&after) {
                budgets.extend(alone);
                return Some(after);
            }
        }
        let (upper, lower) = streams.split_at(streams.len() / 2);
        let between = self.settle(before, upper, limit, budgets)?;
        self.settle(between, lower, limit, budgets)
    }

    fn budgets_alone(&mut self, streams: &[Soft], limit: usize) -> Option<Vec<usize>> {
        let nothing = Mass::certain(0);
        let alone = |stream| self.budget(&nothing, stream, limit);
        streams.iter().map(alone).collect()
    }

    fn budget(&mut self, before: &Mass, stream: &Soft, limit: usize) -> Option<usize> {
        let mut progress = self.progress(before, stream, limit);
        let (budget, done) = progress.find(|&(_, done)| stream.is_content(done))?;
        let can_catch_up = |done| stream.can_catch_up(done);
        (can_catch_up(done) || progress.any(|(_, done)| can_catch_up(done))).then_some(budget)
    }

    /// Each budget `r`, with `E A(r)`.
    fn progress(
        &mut self,
        before: &Mass,
        stream: &Soft,
        limit: usize,
    ) -> impl Iterator<Item = (usize, f64)> + use<> {
        let (batch, chance_below) = (self.batch(stream, limit), before.cumulative());
        (batch.starts.first()..batch.starts.end()).scan(0.0, move |done, used| {
            let starts = batch.starts.weights()[used - batch.starts.first()];
            *done += starts * chance_below(limit.saturating_sub(used));
            Some((used + 1, *done))
        })
    }

    /// Budgets for streams of one quality that reach it together, though the last would not alone.
    ///
    /// The scheduler ranks equals by what they are owed, so they take turns at being last and share
    /// what the period's end costs. Their budgets are generous, to leave nearly all their losses for that.
    pub fn pooled_budgets(
        &mut self,
        mut before: Mass,
        equals: &[Soft],
        limit: usize,
    ) -> Option<Vec<usize>> {
        let generous = |stream: &Soft| stream.at(1.0 - (1.0 - stream.quality) * LOST_TO_BUDGET);
        let budgets = self.budgets_alone(&Vec::from_iter(equals.iter().map(generous)), limit)?;
        let mut spare = 0.0;
        for (stream, &budget) in equals.iter().zip(&budgets) {
            let done = self
                .progress(&before, stream, limit)
                .take_while(|&(needed, _)| needed <= budget)
                .last();
            spare +=
                done.map_or(0.0, |(_, done)| done) - stream.requests as f64 * stream.best_quality;
            before = before.plus(&self.own_time(stream, budget, limit), limit);
        }
        (spare >= 0.0).then_some(budgets)
    }

    /// The time that `streams` take together with these budgets.
    pub fn work(&mut self, streams: &[Soft], budgets: &[usize], limit: usize) -> Mass {
        let own = |(stream, &budget)| self.own_time(stream, budget, limit);
        let own_times: Vec<_> = streams.iter().zip(budgets).map(own).collect();
        let runs = own_times.chunk_by(Rc::ptr_eq);
        let parts: Vec<_> = runs
            .map(|run| run[0].times(run.len() as u64, limit))
            .collect();
        Mass::sum(&parts, limit)
    }

    /// A stream ends with a request that crosses its budget, or with its last one below the budget.
    /// The period's end can be ignored here, since it cuts only what lies beyond it.
    fn own_time(&mut self, stream: &Soft, budget: usize, limit: usize) -> Rc<Mass> {
        let (batch, request) = (self.batch(stream, limit), &self.kinds[stream.kind]);
        let compute = || {
            let near = batch
                .starts
                .between(budget.saturating_sub(request.end()), budget);
            let crossing = near.plus(request, limit).between(budget, limit);
            Rc::new(crossing.merged(&batch.whole.between(0, budget)))
        };
        let key = (stream.kind, stream.requests, limit, budget);
        self.own_times.entry(key).or_insert_with(compute).clone()
    }

    /// By doubling: the second half of a batch starts as the first did, after the whole first half.
    fn batch(&mut self, stream: &Soft, limit: usize) -> Rc<Batch> {
        let request = &self.kinds[stream.kind];
        let compute = || {
            let (mut starts, mut whole) = (Mass::certain(0), request.between(0, limit));
            for bit in (0..stream.requests.ilog2()).rev() {
                starts = starts.plus(&whole, limit).merged(&starts);
                whole = whole.plus(&whole, limit);
                if stream.requests >> bit & 1 == 1 {
                    starts = starts.merged(&whole);
                    whole = whole.plus(request, limit);
                }
            }
            Rc::new(Batch { starts, whole })
        };
        let key = (stream.kind, stream.requests, limit);
        self.batches.entry(key).or_insert_with(compute).clone()
    }
}
