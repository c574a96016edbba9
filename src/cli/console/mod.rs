//! The terminal and the script: how results, progress and advice reach them.

pub mod advice;
pub mod logging;
pub mod output;
pub mod progress;
