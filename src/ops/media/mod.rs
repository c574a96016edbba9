//! The commands that handle media one by one. `scan` and the `gate` are beside this folder, since backups need them too.

pub mod cartridges;
pub mod copy;
pub mod erase;
