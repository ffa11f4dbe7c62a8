//! The shared-memory stream buffer.
