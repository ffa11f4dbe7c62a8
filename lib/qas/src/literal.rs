//! Reservation times by the equations of Reuther 2006, 3.2.2, as they are printed.
//!
//! This is the judge of the fast method, and the baseline of its speed. It skips the terms that the
//! equations set to zero, and shares nothing else between streams.

use convolution::multiply_out;

use crate::{analysis::Soft, mass::Mass};

/// See [`Fast::budgets`](crate::fast::Fast::budgets).
pub(crate) fn budgets(
    kinds: &[Mass],
    mut before: Mass,
    streams: &[Soft],
    limit: usize,
) -> Vec<usize> {
    let mut budgets = Vec::with_capacity(streams.len());
    for stream in streams {
        let request = &kinds[stream.kind];
        let sums = partial_sums(request, stream.requests, limit);
        let done = |budget| expected_done(&before, &sums, budget, limit);

        // Eq. 3.21, by bisection.
        let (mut short, mut budget) = (0, sums.iter().map(Mass::end).max().unwrap_or(1));
        if !stream.can_catch_up(done(budget)) {
            break;
        }
        while budget - short > 1 {
            match short.midpoint(budget) {
                middle if stream.is_content(done(middle)) => budget = middle,
                middle => short = middle,
            }
        }
        budgets.push(budget);
        before = work_after(&before, request, &sums, budget, limit);
    }
    budgets
}

/// The time that the first `k` requests take, for each `k` below `count` (Eq. 3.16 and 3.26).
fn partial_sums(request: &Mass, count: u64, limit: usize) -> Vec<Mass> {
    let one_more = |sum: &Mass| {
        let weights = multiply_out(sum.weights(), request.weights());
        let longer = Mass::new(sum.first() + request.first(), weights);
        Some(longer.between(0, limit).trimmed())
    };
    let sums = std::iter::successors(Some(Mass::certain(0)), one_more);
    sums.take(count as usize).collect()
}

/// Eq. 3.28, summed over the requests: the expected value in Eq. 3.21.
fn expected_done(before: &Mass, sums: &[Mass], budget: usize, limit: usize) -> f64 {
    let mut done = 0.0;
    for sum in sums {
        for (earlier, chance) in before.classes() {
            let allowed = budget.min(limit.saturating_sub(earlier));
            let terms = sum.classes().take_while(|&(used, _)| used < allowed);
            done += terms.map(|(_, weight)| chance * weight).sum::<f64>();
        }
    }
    done
}

/// Eq. 3.30 to 3.35. The weights of Eq. 3.30 undo the normalising of Eq. 3.35, and Eq. 3.31 concerns
/// only what lies beyond the period.
fn work_after(before: &Mass, request: &Mass, sums: &[Mass], budget: usize, limit: usize) -> Mass {
    let mut after = vec![0.0; limit + request.end()];
    for (done, sum) in (1..).zip(sums) {
        for (earlier, chance) in before.classes() {
            let allowed = budget.min(limit.saturating_sub(earlier));
            for (used, weight) in sum.classes().take_while(|&(used, _)| used < allowed) {
                // Request number `done` is the last if it exhausts the budget, the period or the batch.
                let shortest = if done == sums.len() {
                    0
                } else {
                    allowed - used
                };
                let skipped = shortest.saturating_sub(request.first());
                let Some(last) = request.weights().get(skipped..) else {
                    continue;
                };
                let ends = &mut after[earlier + used + request.first() + skipped..];
                for (end, last) in ends.iter_mut().zip(last) {
                    *end += chance * weight * last;
                }
            }
        }
    }
    Mass::new(0, after).between(0, limit).trimmed()
}
