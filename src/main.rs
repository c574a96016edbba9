//! `lastset`: backup, catalog and restore. The command line and its JSON are the public interface.
//!
//! Imports point one way: `cli`, `ops`, then `planner`, `engine`, `catalog` and `media` (which do not
//! know one another), then `config`, `model`, `durable` and `error`.

mod catalog;
mod cli;
mod config;
mod durable;
mod engine;
mod error;
mod media;
mod model;
mod ops;
mod planner;

fn main() -> std::process::ExitCode {
    cli::main()
}
