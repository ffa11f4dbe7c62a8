//! The choices that are made once, when a scheduler is set up.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub kind: Kind,
    /// By default, the kind's [`Kind::usual_policy`].
    pub policy: Option<Policy>,
    pub surplus: Surplus,
    /// How many best-effort requests can wait at once.
    pub queue_limit: usize,
    /// Promised work aims to be done this long before it is due, though by no more than a quarter of
    /// its period. On a real clock, that absorbs a hiccup beyond the worst case. It costs no capacity.
    pub headroom: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            kind: Kind::Drops,
            policy: None,
            surplus: Surplus::Run,
            queue_limit: 4096,
            headroom: Duration::ZERO,
        }
    }
}

impl Settings {
    pub fn policy(&self) -> Policy {
        self.policy.unwrap_or(self.kind.usual_policy())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{name:?} is unknown; use one of {known}")]
pub struct UnknownName {
    name: String,
    known: String,
}

/// An enum whose variants have names, in files and on the command line.
macro_rules! named {
    ($(#[$doc:meta])* $type:ident { $($(#[$note:meta])* $variant:ident = $name:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
        pub enum $type {
            $($(#[$note])* #[serde(rename = $name)] $variant,)*
        }

        impl $type {
            pub const ALL: &[Self] = &[$(Self::$variant),*];
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self {
                    $(Self::$variant => $name,)*
                })
            }
        }

        impl FromStr for $type {
            type Err = UnknownName;

            fn from_str(name: &str) -> Result<Self, UnknownName> {
                let bare = |name: &str| name.to_lowercase().replace(['-', '_', ' '], "");
                let found = Self::ALL.iter().find(|one| bare(&one.to_string()) == bare(name));
                found.copied().ok_or_else(|| UnknownName {
                    name: name.into(),
                    known: [$($name),*].join(", "),
                })
            }
        }
    };
}

named! {
    /// How the active subset is formed. All but the first are there for comparison.
    Kind {
        /// Hard streams first, and each soft stream's quality as a floor.
        Drops = "drops",
        /// The subset of Reuther 2006, Figure 5.2.
        Thesis = "thesis",
        /// One stream at a time, by the priorities of Reuther 2006, Eq. 3.11.
        Priority = "priority",
        /// One queue for all, and no guarantees.
        None = "none",
    }
}

impl Kind {
    pub fn usual_policy(self) -> Policy {
        match self {
            Self::Drops => Policy::Fair,
            Self::Thesis | Self::Priority => Policy::Satf,
            Self::None => Policy::CScan,
        }
    }
}

named! {
    /// How a request is picked from the active subset. Without an estimator, distance stands in for
    /// access time.
    Policy {
        /// SATF that keeps sequential runs whole, and bounds every best-effort client's wait.
        Fair = "fair",
        /// As `fair`, with best effort ahead of streams while slack lasts (Reuther 2006, 5.2.1).
        BestEffortFirst = "best-effort-first",
        /// Shortest access time first.
        Satf = "satf",
        /// SATF with urgent forcing: a best-effort request that has waited too long goes first.
        Satfuf = "satfuf",
        /// Shortest seek time first.
        Sstf = "sstf",
        /// An elevator that serves on its way up only.
        CScan = "c-scan",
        Fifo = "fifo",
    }
}

named! {
    /// What becomes of a soft stream's requests beyond its promise.
    Surplus {
        /// They compete with best effort for the slack.
        Run = "run",
        Drop = "drop",
    }
}
