//! The product as its users meet it: the real binary, on real databases and real files.

#![allow(clippy::unwrap_used, reason = "a failed step should fail its test")]

mod archives;
mod backup;
mod cluster;
mod conformance;
mod contract;
mod ese;
mod ese_backup;
mod faults;
mod files;
mod files_paths;
mod histories;
mod postgresql;
mod postgresql_retries;
mod postgresql_setup;
mod restore;
mod rough;
mod scan;
mod site;
mod snapshots;
mod sqlite;
mod staging;
mod storage_group;
mod tape;
mod tree;
