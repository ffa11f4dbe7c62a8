//! The admission and scheduling service.
