//! What a restore under way has on record. Backups and retention read it too, so it stands apart from the restore.

pub mod env;
pub mod locate;
pub mod options;
pub mod unfinished;
