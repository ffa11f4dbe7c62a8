//! The volume, judged by a model of a file system, by e2fsprogs and by Linux.

mod block_sizes;
mod damage;
mod directories;
mod files;
mod foreign;
mod linux;
mod permissions;
mod power_cuts;
mod random;
mod slow_disk;
mod streams;
mod support;
