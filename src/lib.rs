//! `lastset`: backup, catalog and restore. The command line and its JSON are the public interface.
//!
//! Imports point one way. A module uses only modules on later lines, and those on one line do not know one another:
//!
//! 1. `cli`: the command line
//! 2. `tui`, `schedule`: the terminal UI, and jobs
//! 3. `text`: lines and tables for people
//! 4. `ops`: what each command does
//! 5. `planner`, `engine`, `catalog`, `media`
//! 6. `snapshot`, `lock`
//! 7. `config`, `hook`
//! 8. `model`, `key`
//! 9. `sys`: durable files, safe folders, and the pipeline
//! 10. `error`

mod catalog;
mod cli;
mod config;
mod engine;
mod error;
mod hook;
mod key;
mod lock;
mod media;
mod model;
mod ops;
mod planner;
mod schedule;
mod snapshot;
mod sys;
mod text;
mod tui;

/// The program. This crate has no Rust interface of its own.
#[doc(hidden)]
pub fn run() -> std::process::ExitCode {
    cli::main()
}

#[cfg(fuzzing)]
pub use media::read_anything;
