//! Bounds the clients that are served at once, so that no user can take the room of another.

use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use parking_lot::Mutex;

/// For root, and again for whoever runs the daemon. Other users are guests.
const MAX_PER_OWNER: usize = 256;
const MAX_PER_GUEST: usize = 8;
/// Beyond this many, a guest gets in only by displacing one who has more.
const MAX_GUESTS: usize = 64;
/// Displaced clients hold their memory until their threads notice.
const MAX_DISPLACED: usize = 16;

pub struct Slots {
    owner: u32,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    /// Oldest first.
    clients: Vec<Client>,
    last_id: u64,
}

struct Client {
    id: u64,
    uid: u32,
    /// `None` for a call through the mount, which cannot be displaced and ends by itself.
    stream: Option<Arc<UnixStream>>,
    is_displaced: bool,
}

/// Dropping it frees the place.
pub struct Slot {
    slots: Arc<Slots>,
    id: u64,
}

impl Table {
    fn count(&self, uid: u32) -> usize {
        self.clients.iter().filter(|client| client.uid == uid).count()
    }
}

impl Slots {
    pub fn new(owner: u32) -> Arc<Self> {
        Arc::new(Self { owner, table: Mutex::default() })
    }

    pub fn is_guest(&self, uid: u32) -> bool {
        uid != 0 && uid != self.owner
    }

    pub fn take(self: &Arc<Self>, uid: u32, stream: Option<Arc<UnixStream>>) -> Option<Slot> {
        let mut table = self.table.lock();
        let held = table.count(uid);
        let has_room = if self.is_guest(uid) {
            held < MAX_PER_GUEST && self.make_room(&mut table, held)
        } else {
            held < MAX_PER_OWNER
        };
        if !has_room {
            return None;
        }
        table.last_id += 1;
        let id = table.last_id;
        table.clients.push(Client { id, uid, stream, is_displaced: false });
        Some(Slot { slots: Arc::clone(self), id })
    }

    /// For a guest who has `held` places already.
    fn make_room(&self, table: &mut Table, held: usize) -> bool {
        let guests = || table.clients.iter().filter(|client| self.is_guest(client.uid));
        if guests().count() >= MAX_GUESTS + MAX_DISPLACED {
            return false;
        }
        if guests().filter(|client| !client.is_displaced).count() < MAX_GUESTS {
            return true;
        }
        let Some(index) = self.client_to_displace(table, held) else { return false };
        let client = &mut table.clients[index];
        client.is_displaced = true;
        if let Some(stream) = &client.stream {
            let _ = stream.shutdown(Shutdown::Both);
        }
        true
    }

    /// The oldest connection of the guest who has the most places. A guest who has none may displace anyone,
    /// and any other only one who then still has as many.
    fn client_to_displace(&self, table: &Table, held: usize) -> Option<usize> {
        let mut chosen = None;
        let mut most_places = if held == 0 { 0 } else { held + 1 };
        for (index, client) in table.clients.iter().enumerate() {
            if !self.is_guest(client.uid) || client.is_displaced || client.stream.is_none() {
                continue;
            }
            let places = table.count(client.uid);
            if places > most_places {
                chosen = Some(index);
                most_places = places;
            }
        }
        chosen
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut table = self.slots.table.lock();
        let Some(index) = table.clients.iter().position(|client| client.id == self.id) else {
            return;
        };
        let client = table.clients.remove(index);
        // Closing a socket closes the descriptors that wait in it, which can block.
        drop(table);
        drop(client);
    }
}
