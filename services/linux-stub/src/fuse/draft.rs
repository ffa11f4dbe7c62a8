//! A small new file, which goes to dropsfs in one call.
//!
//! An archiver writes a file, sets its owner, mode and times, and closes it. Relaying each step would
//! double the wait. So they are gathered until the file is closed, or anyone looks at it.

use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use dropsfs_api::relay::{Attributes, Call, Changes, SetTime};
use platform::{clock, lock};
use units::{Bytes, Time};

use super::file::Opened;
use super::translate;

const LARGEST: usize = 256 << 10;
/// Writes and changes of owner clear these, which is left to the volume.
pub const PRIVILEGES: u16 = 0o6000;

#[derive(Default)]
pub struct Draft(Mutex<State>);

#[derive(Default)]
struct State {
    content: Option<Box<Content>>,
    delivered: Time,
}

struct Content {
    file: Arc<Opened>,
    attributes: Attributes,
    data: Vec<u8>,
    changes: Changes,
}

impl Draft {
    pub fn begin(&self, file: &Arc<Opened>, attributes: &Attributes) {
        lock(&self.0).content = (attributes.stat.mode & PRIVILEGES == 0).then(|| {
            Box::new(Content {
                file: Arc::clone(file),
                attributes: attributes.clone(),
                data: Vec::new(),
                changes: Changes::default(),
            })
        });
    }

    /// Whether what dropsfs said at `moment` may lack some of it.
    pub fn was_open_at(&self, moment: Time) -> bool {
        let state = lock(&self.0);
        state.content.is_some() || state.delivered >= moment
    }

    /// Says whether it has taken the write.
    pub fn write(&self, offset: Bytes, data: &[u8]) -> bool {
        let mut state = lock(&self.0);
        let content = state.content.as_mut().filter(|content| {
            offset == Bytes::of(&content.data)
                && content.data.len() + data.len() <= LARGEST
                && content.changes == Changes::default()
                && content.file.volume.has_space_for(Bytes::mib(4))
        });
        content.map(|content| content.data.extend(data)).is_some()
    }

    /// If it takes the changes, this is roughly what the file is then like.
    pub fn change(&self, new: Changes) -> Option<Attributes> {
        let mut state = lock(&self.0);
        let is_simple = new.size.is_none() && new.mode.is_none_or(|mode| mode & PRIVILEGES == 0);
        let content = state.content.as_mut().filter(|_| is_simple)?;
        let (changes, stat) = (&mut content.changes, &mut content.attributes.stat);
        changes.mode = new.mode.or(changes.mode);
        changes.uid = new.uid.or(changes.uid);
        changes.gid = new.gid.or(changes.gid);
        changes.accessed = new.accessed.or(changes.accessed);
        changes.modified = new.modified.or(changes.modified);

        stat.size = content.data.len() as u64;
        stat.mode = changes.mode.unwrap_or(stat.mode);
        stat.uid = changes.uid.unwrap_or(stat.uid);
        stat.gid = changes.gid.unwrap_or(stat.gid);
        stat.modified = match changes.modified {
            Some(SetTime::To(time)) => time,
            _ => translate::timestamp(SystemTime::now()),
        };
        Some(content.attributes.clone())
    }

    /// Ends it. From now on the file is like any other.
    pub fn deliver(&self) {
        let mut state = lock(&self.0);
        let Some(content) = state.content.take() else {
            return;
        };
        let Content {
            file,
            data,
            changes,
            ..
        } = *content;
        if !data.is_empty() || changes != Changes::default() {
            let call = Call::Fill(file.opening, &data, changes);
            _ = (file.volume.change(call, |()| [file.identity()]))
                .map_err(|errno| file.lose(errno));
        }
        state.delivered = clock::now();
    }
}
