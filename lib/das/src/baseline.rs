//! The subsets of the schedulers that ours is compared with.
//!
//! Both rank all streams by period and then by quality (Reuther 2006, Eq. 3.11), and give a soft
//! stream its reservation time in each period, whatever that achieves.

use std::time::Duration;

use units::Time;

use crate::stream::{Standing, Stream};
use crate::subset::{Gate, Subset};
use crate::timetable::Timetable;

impl Subset {
    /// Reuther 2006, Figure 5.2, with two corrections in its favour: a stream with nothing queued claims no
    /// time, and a period that is overbooked at worst leaves none instead of less than none.
    pub fn follow_the_thesis(&mut self, timetable: &Timetable, now: Time) {
        let blocking = timetable.blocking;
        let (mut time_left, mut counted_until) = (Duration::ZERO, now);
        let mut worst_load = 0.0_f64;

        for (gate, level) in self.gates.iter_mut().zip(&timetable.levels) {
            if !level.is_running() {
                continue;
            }
            time_left += (level.end - counted_until).mul_f64((1.0 - worst_load).max(0.0)); // Eq. 3.50
            counted_until = level.end;
            for stream in level.members.iter().map(|&index| timetable.stream(index)) {
                let terms = &stream.terms;
                let (whole, left) = match stream.is_hard() {
                    true => (terms.reservation, terms.worst_case * stream.queued),
                    false => (
                        terms.reservation + terms.worst_case,
                        stream.budget + terms.worst_case,
                    ),
                };
                if stream.is_started() {
                    worst_load += whole.div_duration_f64(level.period); // Eq. 3.47 and 3.48
                }
                if is_waiting(stream) {
                    *gate = up_to(stream);
                    time_left = time_left.saturating_sub(left); // Eq. 3.42 to 3.44
                    if time_left < blocking {
                        return;
                    }
                }
            }
        }
        self.open(timetable.settings.surplus);
    }

    pub fn follow_priorities(&mut self, timetable: &Timetable) {
        let members = timetable.levels.iter().flat_map(|level| &level.members);
        let mut streams = members.map(|&index| timetable.stream(index));
        match streams.find(|stream| is_waiting(stream)) {
            Some(first) => self.gates[first.level] = up_to(first),
            None => self.open(timetable.settings.surplus),
        }
    }
}

fn is_waiting(stream: &Stream) -> bool {
    stream.queued > 0 && stream.standing == Standing::Entitled
}

fn up_to(stream: &Stream) -> Gate {
    Gate {
        hard: false,
        ranks: stream.rank + 1,
        standing: Standing::Entitled,
    }
}
