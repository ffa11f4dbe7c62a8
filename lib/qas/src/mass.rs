//! Distributions over classes of time, and their sums.

use convolution::convolve;

/// A tail this light is folded into the last class before it. The FFT's noise lies well below it.
const NEGLIGIBLE: f64 = 1e-11;

/// A weight for each class of time. What happens after a period's end decides nothing, so sums are
/// cut off at a limit: a distribution's missing weight is the chance of getting that far.
#[derive(Clone, Debug, Default)]
pub(crate) struct Mass {
    first: usize,
    weights: Vec<f64>,
}

impl Mass {
    pub fn new(first: usize, weights: Vec<f64>) -> Self {
        Self { first, weights }
    }

    pub fn certain(class: usize) -> Self {
        Self::new(class, vec![1.0])
    }

    pub fn first(&self) -> usize {
        self.first
    }

    /// The class after the last one.
    pub fn end(&self) -> usize {
        self.first + self.weights.len()
    }

    pub fn weights(&self) -> &[f64] {
        &self.weights
    }

    pub fn classes(&self) -> impl Iterator<Item = (usize, f64)> {
        (self.first..).zip(self.weights.iter().copied())
    }

    pub fn total(&self) -> f64 {
        self.weights.iter().sum()
    }

    pub fn mean(&self) -> f64 {
        let moment = |(class, weight)| class as f64 * weight;
        self.classes().map(moment).sum()
    }

    /// The part from class `from` up to, and without, class `to`.
    pub fn between(&self, from: usize, to: usize) -> Self {
        let (from, to) = (from.max(self.first), to.min(self.end()));
        if from >= to {
            return Self::default();
        }
        Self::new(
            from,
            self.weights[from - self.first..to - self.first].to_vec(),
        )
    }

    /// The weight below any class.
    pub fn cumulative(&self) -> impl Fn(usize) -> f64 + use<> {
        let mut below = Vec::with_capacity(self.weights.len() + 1);
        below.push(0.0);
        below.extend(self.weights.iter().scan(0.0, |sum, weight| {
            *sum += weight;
            Some(*sum)
        }));
        let first = self.first;
        move |class| below[class.saturating_sub(first).min(below.len() - 1)]
    }

    /// Both weights of each class, added.
    pub fn merged(self, other: &Self) -> Self {
        if self.weights.is_empty() {
            return other.clone();
        }
        if other.weights.is_empty() {
            return self;
        }
        let first = self.first.min(other.first);
        let mut weights = vec![0.0; self.end().max(other.end()) - first];
        for (class, weight) in self.classes().chain(other.classes()) {
            weights[class - first] += weight;
        }
        Self::new(first, weights)
    }

    /// The distribution of the lesser of this time and `limit`.
    pub fn capped(self, limit: usize) -> Self {
        match 1.0 - self.total() {
            beyond if beyond > NEGLIGIBLE => self.merged(&Self::new(limit, vec![beyond])),
            _ => self,
        }
    }

    /// The least distribution that is at least as likely as each of `all` to exceed any time.
    pub fn slowest(all: &[Self]) -> Self {
        let cumulatives: Vec<_> = all.iter().map(Self::cumulative).collect();
        let below = |class| cumulatives.iter().map(|of| of(class)).fold(1.0, f64::min);
        let first = all.iter().map(Self::first).max().unwrap_or(0);
        let end = all.iter().map(Self::end).max().unwrap_or(0);
        let weights = (first..end).map(|class| below(class + 1) - below(class));
        Self::new(first, weights.collect())
    }

    /// What is left of the request under way, on a disk that is never idle, at a moment that takes
    /// no notice of it.
    pub fn residual(&self) -> Self {
        let below = self.cumulative();
        let longer: Vec<_> = (1..self.end())
            .map(|class| (1.0 - below(class)).max(0.0))
            .collect();
        match longer.iter().sum::<f64>() {
            0.0 => Self::certain(0),
            mean => Self::new(1, longer.iter().map(|weight| weight / mean).collect()),
        }
    }

    /// The sum of two independent times, below `limit` (Reuther 2006, Eq. 3.26).
    pub fn plus(&self, other: &Self, limit: usize) -> Self {
        let first = self.first + other.first;
        let room = limit.saturating_sub(first);
        let left = &self.weights[..room.min(self.weights.len())];
        let right = &other.weights[..room.min(other.weights.len())];
        let mut weights = convolve(left, right);
        weights.truncate(room);
        Self::new(first, weights).trimmed()
    }

    /// The sum of `count` independent copies, below `limit`.
    pub fn times(&self, count: u64, limit: usize) -> Self {
        let mut sum = Self::certain(0);
        for bit in (0..u64::BITS - count.leading_zeros()).rev() {
            sum = sum.plus(&sum, limit);
            if count >> bit & 1 == 1 {
                sum = sum.plus(self, limit);
            }
        }
        sum
    }

    /// The sum of all, below `limit`. Adding in pairs keeps most of the operands short.
    pub fn sum(parts: &[Self], limit: usize) -> Self {
        match parts {
            [] => Self::certain(0),
            [only] => only.between(0, limit),
            _ => {
                let (left, right) = parts.split_at(parts.len() / 2);
                Self::sum(left, limit).plus(&Self::sum(right, limit), limit)
            }
        }
    }

    /// Without its negligible tails. A sum of `n` times is then `√n` wide, where it was `n`.
    pub fn trimmed(mut self) -> Self {
        let (high, above) = negligible(self.weights.iter().rev());
        self.weights.truncate(self.weights.len() - high);
        let (low, below) = negligible(self.weights.iter());
        self.weights.drain(..low);
        self.first += low;
        if let Some(last) = self.weights.last_mut() {
            *last += above;
            self.weights[0] += below;
        }
        self
    }
}

/// How many of the first weights add up to nothing that matters, and their sum.
fn negligible<'a>(weights: impl Iterator<Item = &'a f64>) -> (usize, f64) {
    let (mut count, mut sum) = (0, 0.0);
    for weight in weights {
        if sum + weight > NEGLIGIBLE {
            break;
        }
        (count, sum) = (count + 1, sum + weight);
    }
    (count, sum)
}
