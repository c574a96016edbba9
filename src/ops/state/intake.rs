//! Sorts the log files that lie on disk: those that the catalog knows, new ones, and those that cannot be the source's.

use std::path::PathBuf;

use crate::config::Source;
use crate::engine::{Engine, LogFile};
use crate::error::{Code, Error, Kind, Result};
use crate::model::{Generation, History, Point};
use crate::ops::Workspace;
use crate::ops::state::clashes;

pub struct Intake<'a> {
    pub workspace: &'a Workspace,
    pub source: &'a Source,
    pub engine: &'a Engine<'a>,
    pub history: &'a History,
    /// The signature that the source is writing under now.
    pub signature: Option<&'a str>,
    pub rejected: Vec<(PathBuf, Error)>,
    /// The generations that the catalog lacks.
    pub new: Vec<Generation>,
}

impl Intake<'_> {
    /// Returns the files that are the source's.
    pub fn accept(&mut self, files: Vec<LogFile>) -> Result<Vec<LogFile>> {
        let mut accepted = Vec::new();
        for file in files {
            clashes::prefer_rewritten_log(self.workspace, self.source, self.history, &file.generation)?;
            match self.note_if_new(&file) {
                Ok(()) => accepted.push(file),
                Err(error) if error.code.is_some() || error.kind == Kind::Damaged => {
                    self.rejected.push((file.path, error));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(accepted)
    }

    fn note_if_new(&mut self, file: &LogFile) -> Result<()> {
        if is_cataloged(self.workspace, self.history, file, self.signature)? {
            return Ok(());
        }
        self.new.push(match self.engine.followed() {
            Some(engine) => engine.describe_fully(file)?,
            None => file.generation.clone(),
        });
        Ok(())
    }
}

/// Whether the catalog has this log already. It is an error if the log cannot be the source's.
fn is_cataloged(workspace: &Workspace, history: &History, file: &LogFile, signature: Option<&str>) -> Result<bool> {
    let Generation { stream, number, digest, parent, .. } = &file.generation;
    let path = file.path.display();
    let Some(known) = history.stream_named(stream) else {
        let is_related = history.streams.iter().any(|other| other.name.signature == stream.signature);
        if history.streams.is_empty() || is_related || signature == Some(&stream.signature) {
            return Ok(false);
        }
        return Err(Error::failed(format!("{path} has the signature {stream}, which is not this source's"))
            .code(Code::WrongSignature));
    };
    let recorded = |number: u64| workspace.catalog.generation(Point { stream: known.id, number });
    let same_number = recorded(*number)?;
    let fits = match (&same_number, parent) {
        (Some(generation), _) => generation.digest == *digest,
        (None, Some(parent)) => recorded(parent.number)?.is_none_or(|generation| generation.digest == parent.digest),
        (None, None) => true,
    };
    if fits {
        // A fold ends at a generation that is on record already, and adds how far back it reaches.
        let point = Point { stream: known.id, number: *number };
        let is_new_fold = file.generation.is_folded() && workspace.catalog.fold_around(point)?.is_none();
        return Ok(same_number.is_some() && !is_new_fold);
    }
    Err(Error::failed(format!("{path} is not the generation {number} that the catalog knows"))
        .code(Code::BrokenSequence))
}
