//! Tests of failures: kills, power cuts, damage, full disks, and state that was lost or put back.

pub mod bad_environment;
pub mod crashes;
pub mod damage;
pub mod faults;
pub mod losses;
pub mod power_cuts;
pub mod rivals;
