//! Who is connected, and how many can be.

use std::sync::Arc;
use std::time::Duration;

use platform::Monitor;

use super::socket::Socket;

/// With more clients in their handshake, the one that has been at it longest is dropped. So those
/// that stall there need no time limit, and cannot keep others out.
const MAX_NEGOTIATING: usize = 128;
/// Each has a queue, of which a disk has twice as many.
const MAX_SERVED: usize = 256;

#[derive(Default)]
pub struct Clients(Monitor<State>);

#[derive(Default)]
struct State {
    /// The oldest first, each with the name of the export that it has chosen.
    all: Vec<(Arc<Socket>, Option<String>)>,
    stopping: bool,
}

/// A client's place, until it is dropped.
pub struct Client {
    clients: Arc<Clients>,
    pub socket: Arc<Socket>,
}

impl Clients {
    /// None once the server is stopping.
    pub fn enter(self: &Arc<Self>, socket: Socket) -> Option<Client> {
        let (clients, socket) = (Arc::clone(self), Arc::new(socket));
        let State { all, stopping } = &mut *self.0.lock();
        if *stopping {
            return None;
        }
        let mut negotiating = (0..all.len()).filter(|&index| all[index].1.is_none());
        if let Some(oldest) = negotiating.nth_back(MAX_NEGOTIATING - 1) {
            all.remove(oldest).0.hang_up();
        }
        all.push((Arc::clone(&socket), None));
        Some(Client { clients, socket })
    }

    pub fn of_export(&self, name: &str) -> usize {
        let uses_it = |(_, export): &&(_, Option<String>)| export.as_deref() == Some(name);
        self.0.lock().all.iter().filter(uses_it).count()
    }

    /// Each connection ends when it has answered what it has been asked. This waits for that, up to `limit`.
    pub fn stop(&self, limit: Duration) {
        let mut state = self.0.lock();
        state.stopping = true;
        (state.all.iter()).for_each(|(socket, _)| socket.stop_receiving());
        drop(state);
        drop(self.0.wait_until_within(limit, |it| it.all.is_empty()));
    }
}

impl Client {
    /// Runs `open`, and counts the client as one of the export's if that succeeds.
    pub fn choose<T>(
        &self,
        export: &str,
        open: impl FnOnce() -> Result<T, String>,
    ) -> Result<T, String> {
        let note = |all: &mut [(Arc<Socket>, _)], choice| {
            if let Some(ours) = all
                .iter_mut()
                .find(|(socket, _)| Arc::ptr_eq(socket, &self.socket))
            {
                ours.1 = choice;
            }
        };
        let mut state = self.clients.0.lock();
        if state.all.iter().filter(|(_, it)| it.is_some()).count() >= MAX_SERVED {
            return Err(format!("the server takes at most {MAX_SERVED} connections"));
        }
        note(&mut state.all, Some(export.to_owned()));
        drop(state);
        open().inspect_err(|_| note(&mut self.clients.0.lock().all, None))
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        let is_other = |(socket, _): &(Arc<Socket>, _)| !Arc::ptr_eq(socket, &self.socket);
        self.clients.0.lock().all.retain(is_other);
        self.clients.0.notify_all();
    }
}
