//! An axis: where a value goes, and which values get a mark.

/// About so many marks suit an axis.
const MARKS: f64 = 6.0;

#[derive(Clone, Debug)]
pub(crate) struct Scale {
    low: f64,
    high: f64,
    logarithmic: bool,
    pub marks: Vec<(f64, String)>,
}

impl Scale {
    /// From one round number to another, around all `values`.
    pub fn around(values: impl IntoIterator<Item = f64>) -> Self {
        let (low, high) = extent(values).unwrap_or((0.0, 1.0));
        let step = round_step(low, high);
        let (low, high) = ((low / step + 1e-9).floor(), (high / step - 1e-9).ceil());
        Self::between(low * step, high.max(low + 1.0) * step)
    }

    /// Exactly from `low` to `high`.
    pub fn between(low: f64, high: f64) -> Self {
        let step = round_step(low, high);
        let high = if high > low { high } else { low + step };
        let decimals = (-step.log10().floor()).max(0.0) as usize;
        let marks = (low / step - 1e-6).ceil() as i64..=(high / step + 1e-6).floor() as i64;
        let marks = marks.map(|mark| mark as f64 * step);
        Self {
            low,
            high,
            logarithmic: false,
            marks: marks
                .map(|mark| (mark, format!("{mark:.decimals$}")))
                .collect(),
        }
    }

    /// A little beyond all `values` that are above zero. Powers of two are marked as such.
    pub fn logarithmic(values: impl IntoIterator<Item = f64>) -> Self {
        let positive = values.into_iter().filter(|value| *value > 0.0);
        let positive: Vec<_> = positive.collect();
        let (low, high) = extent(positive.iter().copied()).unwrap_or((1.0, 10.0));
        let (low, high) = (low / 1.15, high * 1.15);
        let (base, factors): (f64, &[f64]) = match (high / low).log10() {
            ..4.0 if positive.iter().all(|value| value.log2().fract() == 0.0) => (2.0, &[1.0]),
            ..4.0 => (10.0, &[1.0, 2.0, 5.0]),
            _ => (10.0, &[1.0]),
        };
        let powers = low.log(base).floor() as i32..=high.log(base).ceil() as i32;
        let marks = powers.flat_map(|power| {
            let decimals = (-power).max(0) as usize;
            let marks = factors.iter().map(move |factor| factor * base.powi(power));
            marks.map(move |mark| (mark, format!("{mark:.decimals$}")))
        });
        Self {
            low,
            high,
            logarithmic: true,
            marks: marks
                .filter(|(mark, _)| (low..=high).contains(mark))
                .collect(),
        }
    }

    /// A slot of width 1 for each name, with the name in its middle.
    pub fn slots(names: impl IntoIterator<Item = String>) -> Self {
        let marks: Vec<_> = (0..).map(|slot| f64::from(slot) + 0.5).zip(names).collect();
        Self {
            low: 0.0,
            high: marks.len().max(1) as f64,
            logarithmic: false,
            marks,
        }
    }

    pub fn reversed(self) -> Self {
        Self {
            low: self.high,
            high: self.low,
            ..self
        }
    }

    /// How far along the axis `value` is, from 0 to 1.
    pub fn share(&self, value: f64) -> f64 {
        let share = match self.logarithmic {
            true => (value.max(self.low) / self.low).log(self.high / self.low),
            false => (value - self.low) / (self.high - self.low),
        };
        share.clamp(0.0, 1.0)
    }
}

fn extent(values: impl IntoIterator<Item = f64>) -> Option<(f64, f64)> {
    let finite = values.into_iter().filter(|value| value.is_finite());
    finite
        .map(|value| (value, value))
        .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
}

/// 1, 2 or 5 times a power of ten.
fn round_step(low: f64, high: f64) -> f64 {
    let span = if high > low {
        high - low
    } else {
        low.abs().max(1.0)
    };
    let power = 10f64.powf((span / MARKS).log10().floor());
    let steps = [1.0, 2.0, 5.0].map(|factor| factor * power);
    steps
        .into_iter()
        .find(|step| span / step <= MARKS + 2.0)
        .unwrap_or(10.0 * power)
}
