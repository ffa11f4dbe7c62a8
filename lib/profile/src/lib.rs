//! Measuring a disk, and the profile that holds the result.
