//! The product as its users meet it: the real binary, on real databases and real files.

#![allow(clippy::unwrap_used, clippy::print_stderr, reason = "a failed step should fail its test, and say where")]

mod commands;
mod contract;
mod engines;
mod failures;
mod following;
mod pools;
mod random;
mod support;
