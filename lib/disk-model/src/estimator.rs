//! Predicting a request's service time from the one before it (Reuther 2006, 5.2.2).
//!
//! Time is counted in turns here. While the head follows the sectors in their order, the phase
//! under it and the time differ by a constant, the *lag*. Reaching another place adds a whole number
//! of turns to the lag: the smallest that leaves time for the command and the seek.

use std::time::Duration;

use units::{Bytes, Direction, Time};

use crate::geometry::{Geometry, Map, Place, SECTOR};

/// A request's place on the disk. Find it once, when the request arrives.
#[derive(Clone, Copy, Debug, Default)]
pub struct Target {
    first: Place,
    last: Place,
    /// The turns that handing the data over from the drive's buffer would take.
    from_buffer: f64,
    direction: Direction,
}

/// Follows a drive's head, and says how long a request would take. Only `new` allocates.
#[derive(Clone, Debug)]
pub struct Estimator {
    map: Map,
    nanos_per_turn: f64,
    turns_per_nano: f64,
    overhead: f64,
    seek: Vec<f64>,
    write_settle: f64,
    read_ahead: f64,
    buffer_turns_per_byte: f64,

    head: Place,
    lag: f64,
    buffer: Option<Buffer>,
}

/// The phases between which a read needs no seek.
#[derive(Clone, Copy, Debug)]
struct Buffer {
    from: f64,
    /// All before this is in the buffer. The rest comes as the head passes over it.
    filled: f64,
    /// Where reading ahead stops.
    limit: f64,
}

impl Buffer {
    #[inline]
    fn covers(&self, target: &Target) -> bool {
        (self.from..=self.limit).contains(&target.first.begins)
    }
}

/// How a request gets served, and what that does to the lag.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Access {
    done: f64,
    lag: f64,
    /// The buffer's `filled` afterwards, if the request is served by reading ahead.
    read_ahead: Option<f64>,
}

impl Access {
    /// Whether the head has to find its place, which it may fail to do.
    pub(crate) fn positions(&self) -> bool {
        self.read_ahead.is_none()
    }

    pub(crate) fn delay(&mut self, turns: u32) {
        self.done += f64::from(turns);
        self.lag += f64::from(turns);
    }
}

impl Estimator {
    /// # Panics
    /// If the geometry has no sector, a track of no sectors, or fewer than two seek times.
    pub fn new(geometry: &Geometry) -> Self {
        assert!(geometry.seek.len() >= 2, "a seek curve has two ends");
        let turns = |time: Duration| time.div_duration_f64(geometry.rotation);
        let nanos_per_turn = geometry.rotation.as_nanos() as f64;
        Self {
            map: Map::new(&geometry.zones),
            nanos_per_turn,
            turns_per_nano: nanos_per_turn.recip(),
            overhead: turns(geometry.overhead),
            seek: geometry.seek.iter().copied().map(turns).collect(),
            write_settle: turns(geometry.write_settle),
            read_ahead: turns(geometry.read_ahead),
            buffer_turns_per_byte: turns(geometry.buffer_time_per_mib) / Bytes::mib(1).0 as f64,
            head: Place::default(),
            lag: 0.0,
            buffer: None,
        }
    }

    /// Allows `margin` for a command to get to the drive, and for errors in the clock.
    ///
    /// SATF prefers the request that is only just in reach, so on a real clock the slightest delay
    /// would cost a whole revolution.
    pub fn with_margin(mut self, margin: Duration) -> Self {
        self.overhead += margin.as_nanos() as f64 * self.turns_per_nano;
        self
    }

    pub fn locate(&self, offset: Bytes, size: Bytes, direction: Direction) -> Target {
        let first = offset.0 / SECTOR.0;
        Target {
            first: self.map.place(first),
            last: self.map.place(first + size.div_ceil(SECTOR).max(1) - 1),
            from_buffer: size.0 as f64 * self.buffer_turns_per_byte,
            direction,
        }
    }

    /// How long `target` would take if it were started `now`.
    #[inline]
    pub fn service_time(&self, now: Time, target: &Target) -> Duration {
        self.time_until(now, &self.access(now, target))
    }

    /// The service time less the transfer: what the drive would lose on the way to `target`.
    /// Unlike the service time, it does not favour small requests.
    #[inline]
    pub fn positioning_time(&self, now: Time, target: &Target) -> Duration {
        let transfer = target.last.ends - target.first.begins;
        self.duration(self.access(now, target).done - transfer - self.turns(now))
    }

    /// A floor under the positioning time, at any moment. It never falls as targets get further
    /// from the head, so a search outwards from the head can stop on it.
    #[inline]
    pub fn least_positioning_time(&self, target: &Target) -> Duration {
        match self.buffer {
            Some(buffer) if buffer.covers(target) => Duration::ZERO,
            _ if target.first.track == self.head.track => Duration::ZERO,
            _ => self.duration(self.overhead + self.seek_to(&target.first)),
        }
    }

    /// Notes that the drive has served `target`. The time at which it finished tells where the
    /// platter is, so neither a missed revolution nor a drifting spindle leaves an error behind.
    pub fn completed(&mut self, target: &Target, started: Time, finished: Time) {
        let mut access = self.access(started, target);
        let waited_for_the_platter = access.done == access.lag + target.last.ends;
        if waited_for_the_platter {
            access.lag = self.turns(finished) - target.last.ends;
        }
        self.follow(target, &access);
    }

    #[inline]
    pub(crate) fn access(&self, now: Time, target: &Target) -> Access {
        let now = self.turns(now);
        let seek = match target.direction {
            _ if target.first.track == self.head.track => 0.0,
            Direction::Read => self.seek_to(&target.first),
            Direction::Write => self.seek_to(&target.first) + self.write_settle,
        };
        let ready = now + self.overhead + seek;
        let lag = self.lag + ceiling(ready - self.lag - target.first.begins);
        let direct = Access {
            done: lag + target.last.ends,
            lag,
            read_ahead: None,
        };
        match self.by_reading_ahead(now, target) {
            Some(access) if access.done <= direct.done => access,
            _ => direct,
        }
    }

    #[inline]
    fn by_reading_ahead(&self, now: f64, target: &Target) -> Option<Access> {
        let buffer = self.buffer.as_ref()?;
        if target.direction == Direction::Write || !buffer.covers(target) {
            return None;
        }
        // A drive that got to the limit has stopped, and goes on when that sector comes round.
        let (filled, lag) = match now - self.lag - buffer.limit {
            stopped_for if stopped_for > 0.0 => (buffer.limit, self.lag + ceiling(stopped_for)),
            _ => (buffer.filled, self.lag),
        };
        let in_buffer = match target.last.ends <= filled {
            true => now,
            false => lag + target.last.ends,
        };
        Some(Access {
            done: in_buffer.max(now + target.from_buffer),
            lag,
            read_ahead: Some(filled),
        })
    }

    #[inline]
    fn seek_to(&self, place: &Place) -> f64 {
        let steps = self.seek.len() - 1;
        let along = (place.arm - self.head.arm).abs().sqrt() * steps as f64;
        let step = (along as u32 as usize).min(steps - 1);
        let (below, above) = (self.seek[step], self.seek[step + 1]);
        below + (above - below) * (along - step as f64)
    }

    pub(crate) fn follow(&mut self, target: &Target, access: &Access) {
        self.head = target.last;
        self.lag = access.lag;
        self.buffer = (target.direction == Direction::Read).then(|| Buffer {
            from: target.first.begins,
            filled: access.read_ahead.unwrap_or(target.last.ends),
            limit: target.last.ends + self.read_ahead,
        });
    }

    #[inline]
    pub(crate) fn time_until(&self, now: Time, access: &Access) -> Duration {
        self.duration(access.done - self.turns(now))
    }

    #[inline]
    fn turns(&self, time: Time) -> f64 {
        time.as_nanos() as f64 * self.turns_per_nano
    }

    #[inline]
    fn duration(&self, turns: f64) -> Duration {
        Duration::from_nanos((turns * self.nanos_per_turn + 0.5) as u64)
    }
}

/// `f64::ceil`, which on plain x86-64 is a call into the maths library.
#[inline]
fn ceiling(value: f64) -> f64 {
    let whole = value as i64 as f64;
    whole + f64::from(u8::from(whole < value))
}
