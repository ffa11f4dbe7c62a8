mod bench;
mod drift;
mod geometry;
mod timings;
