//! The product as its users meet it: the real binary, on real databases and real files.

#![allow(clippy::unwrap_used, reason = "a failed step should fail its test")]

mod archives;
mod backup;
mod cluster;
mod contract;
mod ese;
mod faults;
mod histories;
mod postgresql;
mod postgresql_retries;
mod postgresql_setup;
mod restore;
mod rough;
mod scan;
mod site;
mod sqlite;
mod staging;
mod tape;
