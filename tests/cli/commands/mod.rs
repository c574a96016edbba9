//! Tests of each command, on whichever engine is simplest for it.

pub mod archives;
pub mod backup;
pub mod destroying;
pub mod drills;
pub mod gate;
pub mod jobs;
pub mod restore;
pub mod retention;
pub mod scan;
pub mod staging;
pub mod terminal;
pub mod verify_heal_copy;
