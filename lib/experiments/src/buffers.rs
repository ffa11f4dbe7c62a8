//! Memory against bandwidth, for streams of variable rate (Reuther 2006, 6.5.2).

use std::time::Duration;

use report::Plot;
use units::{Bandwidth, Bytes};
use vbr::{Delivery, Film};

use crate::lab::REQUEST;
use crate::page::Findings;

const FRAMES_PER_SECOND: usize = 25;
const FILM_SECONDS: usize = 90 * 60;
/// The relative sizes in an MPEG-2 group of pictures: an I frame, and two B frames to each P frame.
const GROUP: [f64; 12] = [3.0, 0.6, 0.6, 1.4, 0.6, 0.6, 1.4, 0.6, 0.6, 1.4, 0.6, 0.6];

/// About 5 Mbit/s, in scenes of 2 to 40 s whose rates lie within `spread` of that.
fn film(spread: f64, seed: u64) -> Film {
    let (mut random, mut frames) = (fastrand::Rng::with_seed(seed), Vec::new());
    while frames.len() < FILM_SECONDS * FRAMES_PER_SECOND {
        let size = 25_000.0 * (1.0 + spread * (2.0 * random.f64() - 1.0));
        let scene = GROUP
            .iter()
            .cycle()
            .take(random.usize(2..=40) * FRAMES_PER_SECOND);
        frames.extend(scene.map(|weight| Bytes((size * weight) as u64)));
    }
    Film::new(&frames, FRAMES_PER_SECOND as f64).expect("it has frames")
}

pub fn trade() -> Findings {
    let mut findings = Findings::new(
        "The buffer for three made-up films of 90 minutes, whose scenes differ in rate by more and more. The\n\
         thesis's films are not published. As there, 20 % more bandwidth saves much of the memory.\n\
         `drops buffer` does the same for a real film.",
    );
    findings.table(&["film", "at its average rate", "20 % above", "50 % above"]);
    let mut plot = Plot::new(
        "Buffer against bandwidth",
        "bandwidth above the average, %",
        "MiB",
    );
    for (seed, (name, spread)) in (1..).zip([("calm", 0.3), ("mixed", 0.55), ("busy", 0.8)]) {
        let film = film(spread, seed);
        let buffer = |extra: u64| {
            let bandwidth = Bandwidth(film.average().0 * (100 + extra) / 100);
            let delivery = Delivery::new(bandwidth, Duration::from_secs(4), REQUEST);
            film.buffering(delivery, Duration::ZERO).size
        };
        findings.row(&[&name, &buffer(0), &buffer(20), &buffer(50)]);
        let point = |extra| {
            (
                extra as f64,
                buffer(extra).0 as f64 / Bytes::mib(1).0 as f64,
            )
        };
        plot = plot.line(name, (0..=60).step_by(5).map(point));
    }
    findings.plots.push(("figure-6.23".into(), plot.to_svg()));
    findings
}
