//! The messages, errors and client of qasd.
