//! Convolution of real sequences.
//!
//! The FFT takes most of a minute to compile. This crate must never depend on another of ours or
//! export anything generic, so that that happens once.
//!
//! ```
//! let ramp: Vec<f64> = (0..100).map(f64::from).collect();
//! let exact = convolution::multiply_out(&ramp, &ramp[20..]);
//! let fast = convolution::convolve(&ramp, &ramp[20..]);
//! assert_eq!((exact.len(), exact[1]), (fast.len(), 20.0));
//! assert!(exact.iter().zip(fast).all(|(exact, fast)| (exact - fast).abs() < 1e-6));
//! ```

#![forbid(unsafe_code)]

use std::cell::RefCell;

use realfft::RealFftPlanner;

/// With an operand this short, multiplying out is faster than three transforms.
const SHORT: usize = 48;

thread_local! {
    static PLANNER: RefCell<RealFftPlanner<f64>> = RefCell::new(RealFftPlanner::new());
}

/// By whichever way is faster.
pub fn convolve(left: &[f64], right: &[f64]) -> Vec<f64> {
    match left.len().min(right.len()) {
        0 => Vec::new(),
        1..=SHORT => multiply_out(left, right),
        _ => by_transform(left, right),
    }
}

/// By the definition, in quadratic time.
pub fn multiply_out(left: &[f64], right: &[f64]) -> Vec<f64> {
    if left.len() > right.len() {
        return multiply_out(right, left);
    }
    let mut sums = vec![0.0; (left.len() + right.len()).saturating_sub(1)];
    for (shift, factor) in left.iter().enumerate() {
        for (sum, weight) in sums[shift..].iter_mut().zip(right) {
            *sum += factor * weight;
        }
    }
    sums
}

fn by_transform(left: &[f64], right: &[f64]) -> Vec<f64> {
    const SIZED: &str = "the plan made the buffers";
    let length = left.len() + right.len() - 1;
    let size = length.next_power_of_two();
    let (forward, inverse) = PLANNER
        .with_borrow_mut(|plans| (plans.plan_fft_forward(size), plans.plan_fft_inverse(size)));

    let mut signal = forward.make_input_vec();
    let mut spectrum_of = |weights: &[f64]| {
        signal[..weights.len()].copy_from_slice(weights);
        signal[weights.len()..].fill(0.0);
        let mut spectrum = forward.make_output_vec();
        forward.process(&mut signal, &mut spectrum).expect(SIZED);
        spectrum
    };
    let mut product = spectrum_of(left);
    let factors = match std::ptr::eq(left, right) {
        true => product.clone(),
        false => spectrum_of(right),
    };
    let scale = (size as f64).recip();
    for (value, factor) in product.iter_mut().zip(&factors) {
        *value *= factor * scale;
    }
    inverse.process(&mut product, &mut signal).expect(SIZED);
    signal.truncate(length);
    signal
}
