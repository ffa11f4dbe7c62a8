//! The mechanics of a disk drive.
