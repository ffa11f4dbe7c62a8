//! Sharing the slack between best-effort clients.
//!
//! They are served in rounds. In each, a client may use one slice of disk time, in whatever order
//! suits the disk. No client can thus hold the head for long, and a sequential one still gets far
//! enough to make its seek worth while.

use std::time::Duration;

use units::Time;

use crate::ClientId;

const SLICE: Duration = Duration::from_millis(250);
/// A client with no more requests than this is likely to be waiting for them.
const FEW: u32 = 4;
/// Such a client does not have to wait for its turn in the round for longer than this.
const MAX_SYNC_WAIT: Duration = Duration::from_millis(50);
/// The fair policy goes out of its way for an overdue request once in this much slack. SATFUF goes
/// for every one, so under load they all become overdue and it ends up as FIFO (Reuther 2006, 6.2.3).
const SLACK_PER_RESCUE: Duration = Duration::from_millis(250);
/// With this many clients known, a new one takes the place of one that has nothing queued.
const REMEMBERED: usize = 64;

struct Client {
    id: ClientId,
    queued: u32,
    /// In this round.
    used: Duration,
    waiting_since: Time,
}

pub(crate) struct Clients {
    clients: Vec<Client>,
    pub queued: usize,
    slack_since_rescue: Duration,
}

impl Clients {
    pub fn new(queue_limit: usize) -> Self {
        Self {
            clients: Vec::with_capacity(queue_limit.max(REMEMBERED)),
            queued: 0,
            slack_since_rescue: Duration::ZERO,
        }
    }

    /// Notes a new request, and returns an index that holds while the client has any queued.
    pub fn submitted(&mut self, id: ClientId, now: Time) -> u32 {
        let index = self.index_of(id).unwrap_or_else(|| self.enrol(id));
        let client = &mut self.clients[index];
        if client.queued == 0 {
            client.waiting_since = now;
        }
        client.queued += 1;
        self.queued += 1;
        index as u32
    }

    pub fn index_of(&self, id: ClientId) -> Option<usize> {
        self.clients.iter().position(|client| client.id == id)
    }

    fn enrol(&mut self, id: ClientId) -> usize {
        let newcomer = Client {
            id,
            queued: 0,
            used: Duration::ZERO,
            waiting_since: Time::ZERO,
        };
        let idle = self
            .clients
            .iter()
            .enumerate()
            .filter(|(_, client)| client.queued == 0);
        match idle.min_by_key(|(_, client)| client.waiting_since) {
            Some((index, _)) if self.clients.len() >= REMEMBERED => {
                self.clients[index] = newcomer;
                index
            }
            _ => {
                self.clients.push(newcomer);
                self.clients.len() - 1
            }
        }
    }

    pub fn dispatched(&mut self, index: u32) -> ClientId {
        let client = &mut self.clients[index as usize];
        client.queued -= 1;
        self.queued -= 1;
        client.id
    }

    pub fn served(&mut self, id: ClientId, took: Duration, now: Time) {
        if let Some(index) = self.index_of(id) {
            let client = &mut self.clients[index];
            (client.used, client.waiting_since) = (client.used + took, now);
        }
    }

    pub fn had_slack(&mut self, time: Duration) {
        self.slack_since_rescue += time;
    }

    /// Whether it is time to look for an overdue request. It then is not for a while.
    pub fn may_rescue(&mut self) -> bool {
        let is_time = self.slack_since_rescue >= SLACK_PER_RESCUE;
        if is_time {
            self.slack_since_rescue = Duration::ZERO;
        }
        is_time
    }

    /// Begins a new round if every waiting client has had its slice.
    pub fn renew(&mut self) {
        let has_turn = |client: &Client| client.queued > 0 && client.used < SLICE;
        if self.queued > 0 && !self.clients.iter().any(has_turn) {
            for client in &mut self.clients {
                client.used = Duration::ZERO;
            }
        }
    }

    #[inline]
    pub fn has_turn(&self, index: u32) -> bool {
        self.clients[index as usize].used < SLICE
    }

    /// The client with few requests that has waited longest, if that is too long.
    pub fn longest_waiting(&self, now: Time) -> Option<u32> {
        let is_late = |client: &Client| {
            (1..=FEW).contains(&client.queued)
                && client.used < SLICE
                && client.waiting_since + MAX_SYNC_WAIT < now
        };
        let clients = (0..).zip(&self.clients);
        let late = clients.filter(|(_, client)| is_late(client));
        Some(late.min_by_key(|(_, client)| client.waiting_since)?.0)
    }
}
