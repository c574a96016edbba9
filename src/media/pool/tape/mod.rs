//! A pool on tape: the drive, the changer or the operator who loads it, and the test of a drive.

pub mod changer;
pub mod drive_test;
pub mod library;
pub mod operator;
