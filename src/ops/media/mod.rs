//! The commands that handle single media. `scan` and `gate` are outside this folder, since backups need them too.

pub mod cartridges;
pub mod copy;
pub mod erase;
