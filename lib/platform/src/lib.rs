//! Schemes, shared memory, waiting and clocks on Redox and Linux.
