//! The files that the kernel knows, and the names by which it last reached them.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};

use dropsfs_api::relay::Identity;
use platform::{Errno, Result, lock};
use units::{Bytes, Time};

use super::draft::Draft;
use super::lane::{Lane, View};

/// FUSE's number for the root. All others are the volume's, on which this one is never a file's.
pub const ROOT: u64 = 1;
/// Names that were changed from outside the mount could lead in a circle.
const DEEPEST: usize = 2048;

pub struct Node {
    pub identity: Identity,
    /// Counts the changes of its content before `viewed`, so that what was read ahead is seen to be old.
    /// A file can grow under its reader without that.
    version: AtomicU64,
    viewed: AtomicU64,
    /// The lane that it was last written through.
    behind: Mutex<Option<Weak<Lane>>>,
    /// Held during a change of its content.
    pub changing: Mutex<()>,
    pub draft: Draft,
}

impl Node {
    /// Whether what dropsfs said of it at `moment` may lack what was written before.
    pub fn was_behind_at(&self, moment: Time) -> bool {
        self.draft.was_open_at(moment) || lock(&self.behind).is_some()
    }

    /// The only lane that may hold data of it.
    pub fn behind(&self) -> Option<Arc<Lane>> {
        lock(&self.behind).as_ref()?.upgrade()
    }

    pub fn write_behind(&self, lane: &Arc<Lane>) {
        *lock(&self.behind) = Some(Arc::downgrade(lane));
    }

    /// Where its lane holds data of it.
    pub fn unwritten(&self) -> Option<Range<Bytes>> {
        self.behind()?.extent_of(self.identity)
    }

    /// Its content has been changed from `offset` on, in its lane or on the volume.
    pub fn changed_from(&self, offset: Bytes) {
        if offset.0 < self.viewed.load(SeqCst) {
            self.version.fetch_add(1, SeqCst);
        }
    }

    /// For reading ahead up to `end`, unless its lane holds some of that. A write at the same time is
    /// either seen here, or changes the version.
    pub fn view(&self, end: Bytes) -> Option<View> {
        self.viewed.fetch_max(end.0, SeqCst);
        let version = self.version.load(SeqCst);
        (self.unwritten().is_none_or(|range| range.start >= end)).then_some(View { version, end })
    }

    /// Returns once dropsfs has all that was written to it.
    pub fn settle(&self) {
        self.draft.deliver();
        if let Some(lane) = self.behind() {
            lane.drain(self.identity, None);
        }
    }
}

struct Known {
    node: Arc<Node>,
    /// How often the kernel was told of it, less what it has forgotten.
    lookups: u64,
    parent: u64,
    name: Box<[u8]>,
}

pub struct Nodes {
    root: u32,
    known: Mutex<HashMap<u64, Known>>,
}

impl Nodes {
    pub fn new(root: Identity) -> Self {
        let nodes = Self {
            root: root.inode,
            known: Mutex::default(),
        };
        nodes.remember(root, ROOT, b"");
        nodes
    }

    pub fn number(&self, inode: u32) -> u64 {
        if inode == self.root {
            ROOT
        } else {
            inode.into()
        }
    }

    pub fn get(&self, number: u64) -> Result<Arc<Node>> {
        let known = lock(&self.known);
        Ok(Arc::clone(&known.get(&number).ok_or(Errno::STALE)?.node))
    }

    pub fn parent(&self, number: u64) -> u64 {
        (lock(&self.known).get(&number)).map_or(ROOT, |known| known.parent)
    }

    /// The kernel is about to be told of a file, and will [forget](Self::forget) it in time.
    pub fn remember(&self, identity: Identity, parent: u64, name: &[u8]) -> Arc<Node> {
        let (number, mut known) = (self.number(identity.inode), lock(&self.known));
        let old = known.remove(&number);
        let lookups = old.as_ref().map_or(0, |old| old.lookups) + 1;
        let same = (old.map(|old| old.node)).filter(|node| node.identity == identity);
        let node = same.unwrap_or_else(|| {
            Arc::new(Node {
                identity,
                version: AtomicU64::new(0),
                viewed: AtomicU64::new(0),
                behind: Mutex::default(),
                changing: Mutex::default(),
                draft: Draft::default(),
            })
        });
        let entry = Known {
            node: Arc::clone(&node),
            lookups,
            parent,
            name: name.into(),
        };
        known.insert(number, entry);
        node
    }

    /// A node whose data is still in a lane stays, for the next lookup to find.
    pub fn forget(&self, number: u64, lookups: u64) {
        let mut known = lock(&self.known);
        let Some(entry) = known.get_mut(&number).filter(|_| number != ROOT) else {
            return;
        };
        entry.lookups = entry.lookups.saturating_sub(lookups);
        if entry.lookups == 0 && entry.node.unwritten().is_none() {
            known.remove(&number);
        }
    }

    pub fn moved(&self, identity: Identity, parent: u64, name: &[u8]) {
        if let Some(known) = lock(&self.known).get_mut(&self.number(identity.inode)) {
            (known.parent, known.name) = (parent, name.into());
        }
    }

    /// From the volume's root.
    pub fn path(&self, number: u64) -> String {
        let known = lock(&self.known);
        let below_root = |number| known.get(&number).filter(|_| number != ROOT);
        let upwards = std::iter::successors(below_root(number), |entry| below_root(entry.parent));
        let names = Vec::from_iter(upwards.take(DEEPEST).map(|entry| &entry.name));
        let part = |name| format!("/{}", String::from_utf8_lossy(name));
        names.into_iter().rev().map(|name| part(name)).collect()
    }
}
