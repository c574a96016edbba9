//! Reading from media: finds sets, walks and checks their objects, and decodes their parts.
//!
//! [`set_reader::SetReader`] is the entry point. It holds the loaded medium in a `cursor`, which it lends to one
//! smaller type for each job: walking `objects`, `unpack`, `audit`, `salvage`, and `scan` for finding sets.

mod audit;
mod cursor;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
pub mod loader;
pub mod objects;
mod salvage;
pub mod scan;
pub mod set_reader;
pub mod spool;
pub mod unpack;
