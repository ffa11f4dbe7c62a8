//! The Dynamic Active Subset disk scheduler.
