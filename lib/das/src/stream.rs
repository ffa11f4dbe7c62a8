//! One stream's accounting: what it is owed, and what it may spend.

use std::time::Duration;

use qas::Terms;
use units::{Quality, Time};

use crate::work::{Claims, Work, nanos};
use crate::{Account, Kind, Settings, Surplus};

/// Credit is capped below one request, so that earlier surplus cannot offset a long run of misses.
const MOST_CREDIT: f64 = 0.999;
/// Where surplus is welcome, a stream keeps this many requests above its floor.
const CUSHION: f64 = 2.0;
/// How much of each period's mean service time goes into the estimate.
const LEARNING_RATE: f64 = 0.25;

/// The strength of a stream's claim to its next request, strongest first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    /// The request is owed, and there is budget for it.
    Entitled,
    /// It is owed, but the budget is spent.
    Behind,
    /// The promise is kept without it.
    #[default]
    Ahead,
}

/// More requests a period, from some period on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Raise {
    pub requests: u32,
    pub from: Time,
    /// It waits for a moment at which nothing is outstanding, so nothing before need allow for it.
    pub deferred: bool,
}

#[derive(Debug)]
pub(crate) struct Stream {
    pub terms: Terms,
    pub level: usize,
    /// Its place among the level's members.
    pub rank: usize,
    pub standing: Standing,
    pub claims: Claims,
    pub account: Account,

    /// Requests in each period to come. Zero while it is stopped.
    pub granted: u32,
    pub raise: Option<Raise>,
    /// The time that requests with a deadline were given, of the period that ends at `lent_until`.
    pub lent: Duration,
    pub lent_until: Time,
    /// Requests that the caller may still submit in this period.
    pub allowance: u32,

    pub queued: u32,
    /// Whether its last request began where the one before it had ended.
    pub is_sequential: bool,
    pub budget: Duration,
    /// Requests short of the floor.
    debt: f64,
    /// The whole requests of that when the period began.
    arrears: u64,
    /// It is in arrears since a period ended before it could spend its budget.
    pub is_crowded_out: bool,
    keeps_floor: bool,
    /// One request's mean service time: as admitted, or as seen lately if that is longer.
    estimate: Duration,
    this_period: Account,
}

impl Stream {
    pub fn new(terms: Terms, settings: &Settings) -> Self {
        Self {
            terms,
            level: 0,
            rank: 0,
            standing: Standing::Ahead,
            claims: Claims::default(),
            account: Account::default(),
            granted: 0,
            raise: None,
            lent: Duration::ZERO,
            lent_until: Time::ZERO,
            allowance: 0,
            queued: 0,
            is_sequential: false,
            budget: Duration::ZERO,
            debt: match settings.surplus {
                Surplus::Run => CUSHION,
                Surplus::Drop => 0.0,
            },
            arrears: 0,
            is_crowded_out: false,
            keeps_floor: settings.kind == Kind::Drops,
            estimate: terms.mean,
            this_period: Account::default(),
        }
    }

    pub fn is_hard(&self) -> bool {
        self.terms.quality.is_hard()
    }

    /// Orders a level's streams: by quality, and then the furthest behind first.
    pub fn precedence(&self) -> (Quality, u64) {
        (self.terms.quality, self.arrears)
    }

    /// Whether it has periods to come.
    pub fn is_started(&self) -> bool {
        self.granted > 0 || self.raise.is_some()
    }

    pub fn lent_of(&self, period_end: Time) -> Duration {
        match period_end == self.lent_until {
            true => self.lent,
            false => Duration::ZERO,
        }
    }

    /// Accounts for the period that has ended, and sets up the one that begins `now`.
    pub fn turn_period(&mut self, now: Time, any_is_crowded_out: bool) {
        let past = std::mem::take(&mut self.this_period);
        self.account.due += past.due;
        self.account.done += past.done;
        self.account.disk_time += past.disk_time;
        if past.done > 0 {
            let seen = past.disk_time.div_f64(past.done as f64);
            self.estimate = self.estimate.mul_f64(1.0 - LEARNING_RATE)
                + seen.min(self.terms.worst_case).mul_f64(LEARNING_RATE);
        }
        self.estimate = self.estimate.max(self.terms.mean);

        if let Some(raise) = self.raise.take_if(|raise| raise.from <= now) {
            self.granted = raise.requests;
        }
        // A stream that is lending has no requests of its own.
        self.allowance = if self.lent_until > now {
            0
        } else {
            self.granted
        };
        self.is_crowded_out = match self.standing {
            Standing::Entitled => !self.is_hard() && self.debt > CUSHION,
            Standing::Behind => false,
            Standing::Ahead => self.is_crowded_out && self.debt > CUSHION && past.due > 0,
        };
        self.queued = 0;
        self.debt = self.debt.max(-MOST_CREDIT);
        self.arrears = if self.keeps_floor {
            self.debt as u64
        } else {
            0
        };
        // Savings from one period carry a stream through a slow one, without a second visit. But
        // admission counts on budgets to keep a slow period from the streams below.
        let savings = match self.keeps_floor && (self.is_crowded_out || !any_is_crowded_out) {
            true => self.budget.min(self.terms.reservation),
            false => Duration::ZERO,
        };
        self.budget = self.terms.reservation + savings;
    }

    pub fn submitted(&mut self) {
        self.allowance -= 1;
        self.queued += 1;
        self.this_period.due += 1;
        self.debt += self.terms.quality.get();
    }

    /// A request of this period has ended in time. It was started with `standing`.
    pub fn served(&mut self, took: Duration, standing: Standing) {
        self.this_period.done += 1;
        self.this_period.disk_time += took;
        self.debt -= 1.0;
        if standing == Standing::Entitled {
            self.budget = self.budget.saturating_sub(took);
        }
    }

    /// Brings `standing` and `claims` up to date.
    pub fn reckon(&mut self) {
        let short = match self.keeps_floor {
            true => (self.debt + (1.0 - 1e-9)) as u32,
            false if self.budget.is_zero() => 0,
            false => self.queued,
        };
        let owed = short.min(self.queued);
        self.standing = match (self.is_hard(), owed, self.budget.is_zero()) {
            (true, ..) | (_, 1.., false) => Standing::Entitled,
            (_, 1.., true) => Standing::Behind,
            (_, 0, _) => Standing::Ahead,
        };
        self.claims = self.claims_for(self.queued, owed.into(), self.budget);
    }

    /// What it will claim of each period to come.
    pub fn future_claims(&self) -> Claims {
        let requests = match self.raise {
            Some(raise) if !raise.deferred => raise.requests,
            _ => self.granted,
        };
        let owed = f64::from(requests) * self.terms.quality.get();
        self.claims_for(requests, owed, self.terms.reservation)
    }

    fn claims_for(&self, requests: u32, owed: f64, budget: Duration) -> Claims {
        let one = Work::new(self.estimate, self.terms.deviation);
        if self.is_hard() {
            return Claims {
                worst_case: self.terms.worst_case * requests,
                hard: one * requests.into(),
                ..Claims::default()
            };
        }
        // A request starts if any budget is left.
        let affordable = match budget.is_zero() {
            true => 0.0,
            false => f64::from((nanos(budget) / nanos(self.estimate)) as u32) + 1.0,
        };
        Claims {
            entitled: one * owed.min(affordable),
            owed: one * owed,
            ..Claims::default()
        }
    }
}
