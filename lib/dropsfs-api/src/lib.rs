//! The messages, errors and client of dropsfs.
