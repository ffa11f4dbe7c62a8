//! Workload, system and sample files.
