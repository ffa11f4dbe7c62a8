//! Admission by Quality-Assuring Scheduling.
