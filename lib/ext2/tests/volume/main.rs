//! The volume, judged by a model of a file system, by e2fsprogs and by Linux.

mod power_cuts;
mod random;
mod slow_disk;
mod support;
