//! `lastset status --prometheus`: metrics in Prometheus's text format.
//!
//! The names of sources, pools and jobs have no characters that a label would have to escape.

use crate::model::Timestamp;
use crate::ops::status::{FollowerState, JobState, JobStatus, SourceStatus, Status};
use crate::text::Text;

struct Gauge<T> {
    name: &'static str,
    help: &'static str,
    /// None leaves the sample out.
    value: fn(&T) -> Option<f64>,
}

const OVERALL_GAUGES: [Gauge<Status>; 2] = [
    Gauge {
        name: "health",
        help: "0 ok, 1 warning, 2 critical.",
        value: |status| Some(f64::from(status.health as u8)),
    },
    Gauge {
        name: "status_timestamp_seconds",
        help: "When this was written.",
        value: |status| Some(unix_seconds(Some(status.time))),
    },
];

const SOURCE_GAUGES: [Gauge<SourceStatus>; 12] = [
    Gauge {
        name: "source_health",
        help: "0 ok, 1 warning, 2 critical.",
        value: |source| Some(f64::from(source.health as u8)),
    },
    Gauge {
        name: "last_success_timestamp_seconds",
        help: "When the last backup that ended began; 0 for never.",
        value: |source| Some(unix_seconds(source.last_success.map(|last| last.time))),
    },
    Gauge {
        name: "at_stake_seconds",
        help: "The changes of so long would be lost with this machine.",
        value: |source| source.seconds_at_stake,
    },
    Gauge {
        name: "restorable",
        help: "Whether the latest point can be restored.",
        value: |source| Some(source.exposure.is_whole.into()),
    },
    Gauge {
        name: "risks",
        help: "Media that the latest restore cannot do without.",
        value: |source| Some(source.exposure.risks.len() as f64),
    },
    Gauge {
        name: "survivable_media",
        help: "How many media may die, at least.",
        value: |source| source.exposure.survives.map(|count| count as f64),
    },
    Gauge {
        name: "damaged_media",
        help: "Damaged media with sets of the source.",
        value: |source| Some(source.exposure.damaged.len() as f64),
    },
    Gauge {
        name: "live_log_bytes",
        help: "The size of the live logs.",
        value: |source| Some(source.live_log_bytes as f64),
    },
    Gauge {
        name: "last_drill_timestamp_seconds",
        help: "When the last drill began; 0 for never.",
        value: |source| Some(unix_seconds(source.last_drill.as_ref().map(|drill| drill.time))),
    },
    Gauge {
        name: "last_drill_passed",
        help: "Whether it passed.",
        value: |source| source.last_drill.as_ref().map(|drill| drill.passed.into()),
    },
    Gauge {
        name: "following",
        help: "Whether the follower of a source with `continuous` is closing generations.",
        value: |source| Some((source.following.as_ref()?.state == FollowerState::Following).into()),
    },
    Gauge {
        name: "follow_lag_seconds",
        help: "The commits of so long may be in no generation yet.",
        value: |source| source.following.as_ref()?.seconds_behind,
    },
];

/// A pool that a source is followed to.
struct FollowedPool<'a> {
    source: &'a str,
    pool: &'a str,
    seconds_behind: Option<f64>,
}

const JOB_GAUGES: [Gauge<JobStatus>; 4] = [
    Gauge {
        name: "job_overdue",
        help: "Whether it is overdue or stuck.",
        value: |job| Some(matches!(job.state, JobState::Overdue | JobState::Stuck).into()),
    },
    Gauge {
        name: "job_failures",
        help: "How often it has failed since it last fell due.",
        value: |job| Some(job.job_record.failures.into()),
    },
    Gauge {
        name: "job_last_success_timestamp_seconds",
        help: "When it last did its work; 0 for never.",
        value: |job| Some(unix_seconds(job.job_record.last_success)),
    },
    Gauge {
        name: "job_next_timestamp_seconds",
        help: "When it falls due.",
        value: |job| job.next.map(|time| time.timestamp() as f64),
    },
];

/// Returns 0 for never.
fn unix_seconds(time: Option<Timestamp>) -> f64 {
    time.map_or(0, |time| time.timestamp()) as f64
}

pub fn metrics(status: &Status) -> Text {
    let mut text = Text::default();
    add_gauges(&mut text, &OVERALL_GAUGES, std::slice::from_ref(status), |_| String::new());
    add_gauges(&mut text, &SOURCE_GAUGES, &status.sources, |source| format!("{{source=\"{}\"}}", source.source));
    add_pool_lags(&mut text, status);
    add_gauges(&mut text, &JOB_GAUGES, &status.jobs, job_labels);
    text
}

fn add_pool_lags(text: &mut Text, status: &Status) {
    let mut pools = Vec::new();
    for source in &status.sources {
        for lag in source.following.iter().flat_map(|following| &following.pools) {
            pools.push(FollowedPool { source: &source.source, pool: &lag.pool, seconds_behind: lag.seconds_behind });
        }
    }
    let gauge = Gauge {
        name: "pool_lag_seconds",
        help: "The commits of so long are not in a pool of `continuous` yet.",
        value: |pool: &FollowedPool| pool.seconds_behind,
    };
    add_gauges(text, &[gauge], &pools, |pool| format!("{{source=\"{}\",pool=\"{}\"}}", pool.source, pool.pool));
}

/// The job's name is in the label `name`, since Prometheus keeps the label `job` for itself.
fn job_labels(job: &JobStatus) -> String {
    let record = &job.job_record;
    format!("{{name=\"{}\",source=\"{}\"}}", record.job, record.source.as_deref().unwrap_or_default())
}

fn add_gauges<T>(text: &mut Text, gauges: &[Gauge<T>], subjects: &[T], labels: fn(&T) -> String) {
    for Gauge { name, help, value } in gauges {
        text.line(format!("# HELP lastset_{name} {help}"));
        text.line(format!("# TYPE lastset_{name} gauge"));
        for subject in subjects {
            if let Some(value) = value(subject) {
                text.line(format!("lastset_{name}{} {value}", labels(subject)));
            }
        }
    }
}
