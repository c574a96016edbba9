//! What the operator has laid down for sets and jobs, and how the jobs have gone.

pub mod job_record;
pub mod retention;
pub mod schedule;
