//! The way back from the media: sets are found, their objects walked and checked, and their parts decoded.

pub mod audit;
pub mod objects;
pub mod salvage;
pub mod scan;
pub mod set_reader;
pub mod spool;
pub mod unpack;
