//! `lastset`: backup, catalog and restore. The command line and its JSON are the public interface.
//!
//! Imports point one way: `cli`, `tui`, `text`, `schedule`, `ops`, then `planner`, `engine`, `catalog` and `media` (which do not
//! know one another), then `snapshot`, `lock`, `hook`, `pipeline`, `config`, `model`, `tree`, `durable` and `error`.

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
