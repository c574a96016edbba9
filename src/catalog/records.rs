//! How restores, drills and jobs have gone.

use rusqlite::params;

use super::columns::{Columns, Time};
use super::{Catalog, execute, rows};
use crate::error::Result;
use crate::model::{Drill, JobRecord};

impl Catalog {
    /// Records how long a restore took for so many stored bytes.
    pub fn add_timing(&self, source: &str, pool: &str, bytes: u64, seconds: f64) -> Result<()> {
        let sql = "INSERT INTO timings VALUES (NULL, ?, ?, ?, ?)";
        self.write(|connection| {
            execute(connection, sql, (source, pool, bytes, seconds))?;
            // Only the last few are ever read.
            let sql = "DELETE FROM timings WHERE source = ?1 AND pool = ?2 AND id <= (
                           SELECT id FROM timings WHERE source = ?1 AND pool = ?2 ORDER BY id DESC LIMIT 1 OFFSET 5)";
            execute(connection, sql, (source, pool))?;
            Ok(())
        })
    }

    /// Seconds for each stored byte, over the last restores that were most like one of `source` from `pool`.
    pub fn restore_pace(&self, source: &str, pool: &str) -> Result<Option<f64>> {
        let sql =
            "WITH alike AS (SELECT *, 2 * (source = ?1) + (pool = ?2) AS likeness FROM timings WHERE likeness > 0)
                   SELECT total(seconds) / total(bytes) FROM (
                       SELECT * FROM alike WHERE likeness = (SELECT max(likeness) FROM alike) ORDER BY id DESC \
                       LIMIT 5)";
        self.read(|connection| connection.query_row(sql, (source, pool), |row| row.get(0)))
    }

    /// Seconds for each stored byte, over the last backups of a source.
    pub fn backup_pace(&self, source: &str) -> Result<Option<f64>> {
        let sql = "SELECT total(max(finished - started, 0)) / 1e6 / total(bytes_stored) FROM (
                       SELECT * FROM sets WHERE source_id = (SELECT id FROM sources WHERE name = ?)
                       AND +state = 'complete' AND NOT is_replica ORDER BY started DESC LIMIT 200)";
        self.read(|connection| connection.query_row(sql, [source], |row| row.get(0)))
    }

    /// Records a drill. It takes the place of the drills in `replaces`, and of any drill with the same flags.
    pub fn put_drill(&self, source: &str, drill: &Drill, replaces: &[Drill]) -> Result<()> {
        let sql = "INSERT OR REPLACE INTO drills VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)";
        let not_checked = serde_json::json!(drill.not_checked).to_string();
        let Drill { time, seconds, problem, flags, files_left_out, pool, scope, .. } = drill;
        let values = (source, Time(*time), seconds, problem, flags, files_left_out, not_checked, pool, scope);
        self.write(|connection| {
            for earlier in replaces {
                execute(connection, "DELETE FROM drills WHERE source = ? AND flags = ?", (source, &earlier.flags))?;
            }
            execute(connection, sql, values)?;
            Ok(())
        })
    }

    /// The last drill of a source, and earlier drills whose failure stands. The worst comes first, and then the newest.
    pub fn drills(&self, source: &str) -> Result<Vec<Drill>> {
        let sql = "SELECT * FROM drills WHERE source = ? ORDER BY problem IS NULL, left_out = 0, time DESC";
        self.read(|connection| {
            rows(connection, sql, [source], |row| {
                let problem: Option<String> = row.get("problem")?;
                let files_left_out = row.get("left_out")?;
                Ok(Drill {
                    time: row.time("time")?,
                    seconds: row.get("seconds")?,
                    passed: problem.is_none() && files_left_out == 0,
                    problem,
                    flags: row.get("flags")?,
                    pool: row.get("pool")?,
                    scope: row.get("scope")?,
                    files_left_out,
                    not_checked: row.json("not_checked")?,
                })
            })
        })
    }

    pub fn put_job_record(&self, job_record: &JobRecord) -> Result<()> {
        let JobRecord { job, source, served, retry_at, failures, started, outcome, message, last_success } = job_record;
        let source = source.as_deref().unwrap_or_default();
        let outcome = outcome.map(|outcome| outcome.word());
        let retry_at = retry_at.map(Time);
        let started = started.map(Time);
        let last_success = last_success.map(Time);
        let values = params![job, source, Time(*served), retry_at, failures, started, outcome, message, last_success];
        let sql = "INSERT OR REPLACE INTO duties VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)";
        self.write_one(sql, values)
    }

    pub fn job_records(&self) -> Result<Vec<JobRecord>> {
        self.read(|connection| {
            rows(connection, "SELECT * FROM duties", [], |row| {
                Ok(JobRecord {
                    job: row.get("job")?,
                    source: Some(row.get("source")?).filter(|name: &String| !name.is_empty()),
                    served: row.time("served")?,
                    retry_at: row.any_time("retry_at")?,
                    failures: row.get("failures")?,
                    started: row.any_time("started")?,
                    outcome: row.get::<_, Option<String>>("outcome")?.and_then(|word| word.parse().ok()),
                    message: row.get("message")?,
                    last_success: row.any_time("last_success")?,
                })
            })
        })
    }
}
