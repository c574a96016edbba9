//! Writing to media: files are cut into parts, encoded on all cores, and laid out as a set.

pub mod allocator;
pub mod encode;
pub mod pack;
pub mod set_writer;
pub mod tape_buffer;
pub mod writer_stage;
