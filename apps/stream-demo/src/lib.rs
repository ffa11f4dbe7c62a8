//! Guaranteed streams against a greedy load.
