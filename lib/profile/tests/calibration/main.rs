mod bench;
mod drift;
mod geometry;
mod real_layouts;
mod timings;
