//! The entries of the event log, and their numbers.

use serde::Serialize;

use super::{SetId, Timestamp, keywords};

keywords! {
    Level {
        Info = "info",
        Warning = "warning",
        Error = "error",
    }
}

/// Event numbers. Those below 1000 are the ones that ESE operators know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
    FullBackupStarted = 210,
    BackupComplete = 213,
    FileBegun = 220,
    FileEnded = 221,
    LogsCopied = 223,
    LogsTruncated = 224,
    RestoreComplete = 902,
    LogBackupStarted = 1001,
    BackupFailed = 1002,
    LogsHeld = 1003,
    BackupWarning = 1004,
    SetAdopted = 1005,
    GenerationClosed = 1010,
    RollFailed = 1011,
    NewSignature = 1012,
    LiveLogUnusable = 1013,
    SourceReleased = 1014,
    SnapshotReleased = 1015,
    Acknowledged = 1016,
    RestoreStarted = 1020,
    RestoreFailed = 1021,
    DataLossAccepted = 1022,
    RestoreAbandoned = 1023,
    MediumDamaged = 1030,
    MediumUnavailable = 1031,
    MediumMarked = 1032,
    MediumLabelled = 1033,
    MediumErased = 1034,
    MediumScanned = 1035,
    MediumRepaired = 1036,
    MediumVerified = 1037,
    MediumRecycled = 1038,
    SetCopied = 1040,
    CopyFailed = 1041,
    SetsExpired = 1042,
    HoldChanged = 1043,
    SetsRevived = 1044,
    MediaDeleted = 1045,
    DrillPassed = 1050,
    DrillFailed = 1051,
    DrillIncomplete = 1052,
    JobStarted = 1060,
    JobDone = 1061,
    JobFailed = 1062,
    JobSkipped = 1063,
    BecameFull = 1064,
    DaemonNews = 1065,
    ConfigRefused = 1066,
    FollowNews = 1070,
    FollowFailed = 1071,
}

impl EventKind {
    /// The events that only report the steps of work which has gone as it should.
    pub const ROUTINE: [Self; 11] = [
        Self::FullBackupStarted,
        Self::LogBackupStarted,
        Self::FileBegun,
        Self::FileEnded,
        Self::LogsCopied,
        Self::LogsTruncated,
        Self::LogsHeld,
        Self::GenerationClosed,
        Self::JobStarted,
        Self::JobDone,
        Self::JobSkipped,
    ];

    pub fn level(self) -> Level {
        use EventKind::*;
        match self {
            BackupFailed | RollFailed | RestoreFailed | MediumDamaged | CopyFailed | DrillFailed | JobFailed
            | ConfigRefused | FollowFailed => Level::Error,
            MediumRepaired | BecameFull | DrillIncomplete | RestoreAbandoned => Level::Warning,
            BackupWarning | NewSignature | LiveLogUnusable | DataLossAccepted | MediumUnavailable
            | SnapshotReleased => Level::Warning,
            _ => Level::Info,
        }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Event {
    pub time: Timestamp,
    /// The event number, such as 213.
    pub id: u32,
    pub level: Level,
    pub source: Option<String>,
    pub set: Option<SetId>,
    pub message: String,
}
