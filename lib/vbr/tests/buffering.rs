use std::time::Duration;

use units::{Bandwidth, Bytes};
use vbr::{Delivery, Film};

const REQUEST: u64 = 4096;
const FRAME_MS: u64 = 40;

/// A playback, with times in milliseconds and the buffer in requests.
#[derive(Clone, Copy, Debug)]
struct Playback {
    requests: u64,
    period: u64,
    hold: u64,
    lead: u64,
    buffer: u64,
}

impl Playback {
    /// Plays millisecond by millisecond. Gives the most that the buffer held, unless it ran dry.
    fn play(self, frames: &[Bytes]) -> Option<u64> {
        let all = frames.iter().copied().sum::<Bytes>().0.div_ceil(REQUEST);
        let frame_at = |now: u64, delay: u64| {
            let since = now
                .checked_sub(delay)
                .filter(|since| since % FRAME_MS == 0)?;
            frames.get((since / FRAME_MS) as usize)
        };
        let (mut claimed, mut read, mut shown, mut freed, mut fullest) = (0, 0, 0, 0, 0);
        for now in 0..self.lead + frames.len() as u64 * FRAME_MS {
            if now % self.period == 0 {
                read = claimed;
                claimed = (claimed + self.requests)
                    .min(freed / REQUEST + self.buffer)
                    .min(all);
                fullest = fullest.max(claimed - freed / REQUEST);
            }
            shown += frame_at(now, self.lead).map_or(0, |frame| frame.0);
            if shown > read * REQUEST {
                return None;
            }
            freed += frame_at(now, self.lead + self.hold).map_or(0, |frame| frame.0);
        }
        Some(fullest)
    }
}

fn scenes(random: &mut fastrand::Rng, count: usize) -> Vec<Bytes> {
    let scene = |_| {
        let (level, length) = (random.u64(1..60_000), random.usize(1..60));
        (0..length)
            .map(|_| Bytes(random.u64(1..=level)))
            .collect::<Vec<_>>()
    };
    (0..count).flat_map(scene).collect()
}

#[test]
fn the_lead_and_the_size_are_enough_and_no_less_would_be() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let frames = scenes(&mut random, 8);
        let film = Film::new(&frames, 25.0).unwrap();
        let (period, hold) = (random.u64(10..1_500), random.u64(..3) * 170);
        let bandwidth = Bandwidth(film.average().0 * random.u64(70..250) / 100);
        let delivery = Delivery::new(bandwidth, Duration::from_millis(period), Bytes(REQUEST));
        let needs = film.buffering(delivery, Duration::from_millis(hold));

        let (lead, buffer) = (needs.lead.as_millis() as u64, needs.size.0 / REQUEST);
        let play = |lead, buffer| {
            Playback {
                requests: delivery.requests(),
                period,
                hold,
                lead,
                buffer,
            }
            .play(&frames)
        };
        assert_eq!(play(lead, buffer), Some(buffer));
        assert_eq!(play(lead, buffer - 1), None);
        assert_eq!(play(lead - 1, 1 << 40), None);
        assert_eq!(
            play(lead, 1 << 40),
            Some(needs.size_without_pauses.0 / REQUEST)
        );
    }
}

#[test]
fn a_film_of_constant_rate_needs_what_equation_4_1_says() {
    let second = Duration::from_secs(1);
    let film = Film::new(&[Bytes::kib(64); 500], 25.0).unwrap();
    let delivery = Delivery::new(film.average(), second, Bytes::kib(64));
    for (hold, periods) in [(Duration::ZERO, 2), (second * 2, 4)] {
        let needs = film.buffering(delivery, hold);
        assert_eq!(
            (needs.lead, needs.size),
            (second, Bytes::kib(64 * 25 * periods))
        );
        assert_eq!(delivery.steady_buffer(second + hold), needs.size);
    }
    assert_eq!(
        delivery.steady_buffer(second * 3 / 2),
        Bytes::kib(64 * 25 * 3)
    );
}

#[test]
fn a_fifth_more_bandwidth_saves_most_of_a_long_films_buffer() {
    let film = Film::new(&scenes(&mut fastrand::Rng::with_seed(2), 3_000), 25.0).unwrap();
    let size = |percent: u64| {
        let bandwidth = Bandwidth(film.average().0 * percent / 100);
        let delivery = Delivery::new(bandwidth, Duration::from_secs(1), Bytes(REQUEST));
        film.buffering(delivery, Duration::ZERO).size
    };
    assert!(size(120) * 2 < size(100));
}
