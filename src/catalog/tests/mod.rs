//! Tests of the catalog, through its own methods, on a catalog in a temporary folder.
//!
//! There is one source with one database. Each set lies on a medium of its own.

mod clashes;
mod damage;
mod expiry;
mod generations;
mod history;
mod opening;
mod sets;

use chrono::TimeDelta;
use tempfile::TempDir;
use uuid::Uuid;

use super::*;
use crate::model::BackupType::{Copy, Full, Incremental};
use crate::model::{
    BackupType, Base, Content, Digest, EngineKind, Generation, History, Item, Label, Location, Manifest, Medium,
    MediumId, Member, Place, Point, Range, SetHead, SetId, SetState, StreamName, Timestamp, Volume, VolumeEnd,
};

const SOURCE: &str = "mail";
const DATABASE: &str = "priv";
/// How many bytes each item takes on its medium.
const STORED: u64 = 10;

fn hour(number: u64) -> Timestamp {
    "2020-01-01T00:00:00Z".parse::<Timestamp>().unwrap() + TimeDelta::hours(number as i64)
}

fn digest(text: &str) -> Digest {
    blake3::hash(text.as_bytes()).into()
}

/// A generation that follows the one before it, and closes at the hour of its number.
fn generation(number: u64) -> Generation {
    Generation {
        stream: StreamName { signature: "first".into(), branch: 1 },
        number,
        digest: digest(&format!("log {number}")),
        parent: (number > 1).then(|| generation(number - 1).as_parent()),
        closed: hour(number),
        logged: true,
        members: vec![Member { name: DATABASE.into(), since: 1 }],
        unread: Vec::new(),
        extent: None,
        forks: Vec::new(),
        detail: serde_json::Value::Null,
        span: None,
        piece: None,
    }
}

fn generations(numbers: impl IntoIterator<Item = u64>) -> Vec<Generation> {
    numbers.into_iter().map(generation).collect()
}

fn item(content: Content) -> Item {
    let place = Place { first_volume: 1, last_volume: 1, address: 0, objects: 4 };
    Item { content, size: 100, stored: STORED, place, stretches: Vec::new() }
}

/// The manifest of a backup that ends at the last of `logs`. A full or a copy has its base as the first item.
fn manifest(kind: BackupType, logs: Vec<Generation>) -> Manifest {
    let point = logs.last().unwrap().clone();
    let mut items = Vec::new();
    if kind.takes_databases() {
        items.push(item(Content::Base(Base {
            database: DATABASE.into(),
            stream: point.stream.clone(),
            start: point.number,
            ready: point.number,
            digest: digest(&format!("base {}", point.digest)),
            detail: serde_json::json!({}),
        })));
    }
    items.extend(logs.into_iter().map(|log| item(Content::Log(log))));
    Manifest {
        format: Manifest::FORMAT,
        set: SetHead {
            id: 0,
            uuid: Uuid::new_v4(),
            source: SOURCE.into(),
            engine: EngineKind::Sqlite,
            kind,
            started: point.closed,
            host: "host".into(),
            owner: "owner".into(),
            recipients: Vec::new(),
            replica: None,
            followed: false,
        },
        finished: point.closed + TimeDelta::minutes(1),
        point,
        succeeds: Vec::new(),
        items,
        volumes: Vec::new(),
        truncates: None,
    }
}

/// A set, and the medium that it lies on.
#[derive(Clone, Copy)]
struct Written {
    set: SetId,
    medium: MediumId,
}

struct Fixture {
    catalog: Catalog,
    folder: TempDir,
}

impl Fixture {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let catalog = Catalog::open(&folder.path().join("catalog.db")).unwrap();
        Self { catalog, folder }
    }

    /// Gives a set its volume with this sequence number, on a new medium.
    fn add_volume(&self, set: SetId, sequence: u16) -> MediumId {
        let name = format!("set{set}-{sequence}");
        let label = Label::new(name.clone(), "disk", 1024);
        let medium = self.catalog.put_medium(Medium::new(label.clone(), Location::InPool(name), None)).unwrap();
        let volume = Volume { sequence, label, start_block: 2, start_address: 0 };
        self.catalog.put_volume(set, &volume, Some(VolumeEnd { mark: 90, next: 92 })).unwrap();
        medium.id
    }

    /// Begins a backup, and leaves it running.
    fn begin(&self, manifest: &mut Manifest) -> Written {
        self.catalog.begin_set(&mut manifest.set).unwrap();
        Written { set: manifest.set.id, medium: self.add_volume(manifest.set.id, 1) }
    }

    fn write(&self, mut manifest: Manifest) -> Written {
        let written = self.begin(&mut manifest);
        self.catalog.complete_set(&manifest).unwrap();
        written
    }

    fn back_up(&self, kind: BackupType, logs: impl IntoIterator<Item = u64>) -> Written {
        self.write(manifest(kind, generations(logs)))
    }

    /// Takes in a set as a scan does. Returns its number, and the generation on which it clashes with other sets.
    fn adopt(&self, mut manifest: Manifest) -> (SetId, Option<u64>) {
        self.catalog.admit_set(&mut manifest.set).unwrap();
        self.add_volume(manifest.set.id, 1);
        (manifest.set.id, self.catalog.adopt_set(&manifest).unwrap())
    }

    fn history(&self) -> History {
        self.catalog.history(SOURCE).unwrap()
    }

    /// A point of the newest stream.
    fn point(&self, number: u64) -> Point {
        Point { number, ..self.history().latest().unwrap() }
    }

    fn state(&self, set: SetId) -> SetState {
        self.catalog.summary(set).unwrap().state
    }

    fn medium(&self, id: MediumId) -> Medium {
        self.catalog.medium_by_id(id).unwrap().unwrap()
    }

    fn claim_on(&self, medium: MediumId) -> Claim {
        self.catalog.residents(medium).unwrap()[0].claim
    }

    /// The sets that a plan may use, in order.
    fn planned_sets(&self) -> Vec<SetId> {
        sets_in(&self.history())
    }

    /// The runs of logs that a plan may read.
    fn sound_runs(&self) -> Vec<Range> {
        self.history().runs.iter().filter(|run| !run.holder.damaged).map(|run| run.generations()).collect()
    }
}

fn sets_in(history: &History) -> Vec<SetId> {
    let mut sets: Vec<SetId> = history.holders().filter_map(|holder| holder.set).collect();
    sets.sort_unstable();
    sets.dedup();
    sets
}
