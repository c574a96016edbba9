//! The other side of the UI: one thread that looks things up, and one for the command that is running.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, unbounded};

use super::{Host, Reply};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::model::{Answer, Event, FilePath, Monitor, SetSummary, Silent, Target, now};
use crate::ops::chain_view::{ChainView, Listed};
use crate::ops::list::{EventFilter, MediumReport};
use crate::ops::media::cartridges;
use crate::ops::plan::Query;
use crate::ops::status::{self, Status};
use crate::ops::{Workspace, chain_view, list};

/// Anything that leaves no event, such as a disk that is unmounted, shows after so long.
const STALE: Duration = Duration::from_secs(20);
const MOST_EVENTS: u32 = 2000;

/// A command line, without `lastset`.
pub type Words = Vec<OsString>;

#[derive(Clone)]
pub struct Facts {
    pub config: Config,
    pub status: Status,
    pub media: Vec<MediumReport>,
    /// The newest first.
    pub events: Vec<Event>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Ask {
    Refresh,
    UseConfig(PathBuf),
    ChainView(String),
    Contents(String),
    Slots,
    Folder {
        source: String,
        target: String,
        folder: Option<FilePath>,
    },
    /// A command that changes nothing.
    Preview(Words),
    Run(Words),
    Answer(Answer),
    Cancel,
}

pub enum News {
    NoConfig,
    Facts(Result<Box<Facts>>),
    ChainView(Result<Arc<ChainView>>),
    Contents(String, Vec<SetSummary>),
    /// Where each cartridge is, by label.
    Slots(BTreeMap<String, String>),
    Folder(Option<FilePath>, Result<Vec<Listed>>),
    Preview(Words, Reply),
    Task(String, Option<u64>),
    /// Bytes of the task, and for how long it has run.
    Progress(u64, Duration),
    Notice(String),
    Request(Option<String>),
    Done(Reply),
}

/// The running command's monitor.
struct Link {
    news: Sender<News>,
    answers: Receiver<Answer>,
    done: AtomicU64,
    since: Mutex<Instant>,
    is_cancelled: AtomicBool,
}

impl Link {
    /// Nobody is listening once the UI has ended.
    fn send(&self, news: News) {
        let _ = self.news.send(news);
    }
}

impl Monitor for Link {
    fn task(&self, label: &str, bytes: Option<u64>) {
        self.done.store(0, Ordering::Relaxed);
        *self.since.lock().unwrap_or_else(PoisonError::into_inner) = Instant::now();
        self.send(News::Task(label.to_owned(), bytes));
    }

    fn advance(&self, bytes: u64) {
        self.done.fetch_add(bytes, Ordering::Relaxed);
    }

    fn notice(&self, message: &str) {
        self.send(News::Notice(message.to_owned()));
    }

    fn news(&self, line: &str) {
        self.task(line, None);
    }

    fn is_attended(&self) -> bool {
        true
    }

    fn request(&self, message: &str) {
        self.send(News::Request(Some(message.to_owned())));
    }

    fn end_request(&self) {
        self.send(News::Request(None));
    }

    fn answer(&self, patience: Duration) -> Option<Answer> {
        self.answers.recv_timeout(patience).ok()
    }

    fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Ordering::Relaxed)
    }
}

pub struct Worker {
    asks: Sender<Ask>,
    news: Receiver<News>,
    answers: Sender<Answer>,
    link: Arc<Link>,
    host: Arc<Mutex<Host>>,
}

fn current(host: &Mutex<Host>) -> Host {
    host.lock().unwrap_or_else(PoisonError::into_inner).clone()
}

impl Worker {
    pub fn start(host: Host) -> Self {
        let ((asks, inbox), (outbox, news), (answers, heard)) = (unbounded(), unbounded(), unbounded());
        let link = Arc::new(Link {
            news: outbox,
            answers: heard,
            done: 0.into(),
            since: Mutex::new(Instant::now()),
            is_cancelled: false.into(),
        });
        let worker = Self { asks, news, answers, link, host: Arc::new(Mutex::new(host)) };
        let (host, link) = (Arc::clone(&worker.host), Arc::clone(&worker.link));
        std::thread::spawn(move || look_up(&host, &inbox, &link));
        worker
    }

    pub fn news(&self) -> impl Iterator<Item = News> {
        self.news.try_iter()
    }

    pub fn progress(&self) -> News {
        News::Progress(
            self.link.done.load(Ordering::Relaxed),
            self.link.since.lock().unwrap_or_else(PoisonError::into_inner).elapsed(),
        )
    }

    /// Never waits.
    pub fn ask(&self, ask: Ask) {
        match ask {
            Ask::Run(words) => {
                let (host, link) = (current(&self.host), Arc::clone(&self.link));
                link.is_cancelled.store(false, Ordering::Relaxed);
                link.answers.try_iter().for_each(drop);
                link.task("Starting", None);
                std::thread::spawn(move || link.send(News::Done(host.command(&words, &*link))));
            }
            Ask::Cancel => self.link.is_cancelled.store(true, Ordering::Relaxed),
            Ask::Answer(answer) => drop(self.answers.send(answer)),
            Ask::UseConfig(path) => self.host.lock().unwrap_or_else(PoisonError::into_inner).config = Some(path),
            other => drop(self.asks.send(other)),
        }
    }
}

impl Host {
    fn command(&self, words: &[OsString], monitor: &dyn Monitor) -> Reply {
        let flags = self
            .config
            .iter()
            .map(|path| ("--config", path))
            .chain(self.identities.iter().map(|path| ("--identity", path)));
        (self.run)(
            &flags.flat_map(|(flag, path)| [flag.into(), path.into()]).chain(words.iter().cloned()).collect::<Words>(),
            monitor,
        )
    }

    /// None if there is no config.
    fn workspace(&self) -> Option<Result<Workspace>> {
        let path = Config::locate(self.config.as_deref()).ok().filter(|path| path.exists())?;
        Some(Config::load(&path).and_then(|mut config| {
            config.identities.extend(self.identities.iter().cloned());
            Workspace::open_to_read(config, &Silent)
        }))
    }
}

/// Follows what other processes do by the newest event, which is cheap to ask for every second.
fn look_up(host: &Mutex<Host>, inbox: &Receiver<Ask>, link: &Link) {
    let (mut asks, mut seen, mut refreshed) = (vec![Ask::Refresh], None, Instant::now());
    loop {
        let host = current(host);
        match host.workspace() {
            None => link.send(News::NoConfig),
            Some(Err(error)) => link.send(News::Facts(Err(error))),
            Some(Ok(workspace)) => {
                let newest = list::events(&workspace, &EventFilter { limit: Some(1), ..EventFilter::default() })
                    .ok()
                    .and_then(|mut events| events.pop());
                let pulse = Some((newest.map(|event| event.time), workspace.config.clone()));
                if pulse != seen || refreshed.elapsed() > STALE {
                    asks.push(Ask::Refresh);
                }
                // Of several of one kind, only the last is still wanted.
                while let Some(ask) = asks.pop() {
                    asks.retain(|other| std::mem::discriminant(other) != std::mem::discriminant(&ask));
                    if ask == Ask::Refresh {
                        (seen, refreshed) = (pulse.clone(), Instant::now());
                    }
                    answer(&host, &workspace, ask).into_iter().for_each(|news| link.send(news));
                }
            }
        }
        match inbox.recv_timeout(Duration::from_secs(1)) {
            Ok(ask) => asks = [ask].into_iter().chain(inbox.try_iter()).collect(),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}

fn answer(host: &Host, workspace: &Workspace, ask: Ask) -> Option<News> {
    Some(match ask {
        Ask::Refresh => News::Facts(facts(workspace).map(Box::new)),
        Ask::ChainView(source) => News::ChainView(chain_view::chain_view(workspace, &source).map(Arc::new)),
        Ask::Contents(label) => News::Contents(label.clone(), list::contents(workspace, &label).unwrap_or_default()),
        Ask::Slots => News::Slots(slots(workspace)),
        Ask::Folder { source, target, folder } => {
            let target: Result<Target, Error> =
                if target.is_empty() { Ok(Target::Latest) } else { Target::parse(&target) };
            let listed = target.and_then(|target| {
                chain_view::browse(workspace, &source, &Query { target, ..Query::default() }, folder.as_ref())
            });
            News::Folder(folder, listed)
        }
        Ask::Preview(words) => News::Preview(words.clone(), host.command(&words, &Silent)),
        Ask::UseConfig(_) | Ask::Run(_) | Ask::Answer(_) | Ask::Cancel => return None,
    })
}

fn facts(workspace: &Workspace) -> Result<Facts> {
    let mut events = list::events(workspace, &EventFilter { limit: Some(MOST_EVENTS), ..EventFilter::default() })?;
    events.reverse();
    let (status, media) = (status::status(workspace, &[], now(), &Silent)?, list::media(workspace, None)?);
    Ok(Facts { config: workspace.config.clone(), status, media, events })
}

/// Only of libraries: a single drive would have to be read.
fn slots(workspace: &Workspace) -> BTreeMap<String, String> {
    let libraries = workspace.config.tape_pools().filter(|(_, tape)| tape.changer.is_some());
    let all = libraries
        .filter_map(|(pool, _)| cartridges::inventory(workspace, Some(&pool.name), false, &Silent).ok())
        .flatten();
    all.filter_map(|slot| {
        Some((
            slot.label?,
            slot.drive.map(|drive| format!("drive {drive}")).or(slot.slot.map(|slot| format!("slot {slot}")))?,
        ))
    })
    .collect()
}
