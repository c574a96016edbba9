//! The product as its users meet it: the real binary, on real databases and real files.

#![allow(clippy::unwrap_used, clippy::print_stderr, reason = "a failed step should fail its test, and say where")]

mod archives;
mod backup;
mod buckets;
mod care;
mod cluster;
mod conformance;
mod contract;
mod crashes;
mod damage;
mod destroying;
mod drills;
mod encryption;
mod ese;
mod ese_backup;
mod faults;
mod files;
mod files_paths;
mod fixtures;
mod gate;
mod histories;
mod jobs;
mod lifetimes;
mod loans;
mod losses;
mod manual;
mod postgresql;
mod postgresql_put_back;
mod postgresql_retries;
mod postgresql_setup;
mod power_cuts;
mod restore;
mod retention;
mod rivals;
mod rough;
mod s3_server;
mod scan;
mod site;
mod snapshots;
mod sqlite;
mod staging;
mod storage_group;
mod tape;
mod terminal;
mod tree;
