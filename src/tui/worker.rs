//! All of the UI's I/O: one thread that looks things up, and one for the command that is running.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, unbounded};

use super::{Host, Reply};
use crate::config::Config;
use crate::error::Result;
use crate::model::{Answer, Event, FilePath, Monitor, SetSummary, Silent, Target, now};
use crate::ops::chain_view::{ChainView, Listed};
use crate::ops::list::{EventFilter, MediumReport};
use crate::ops::media::cartridges;
use crate::ops::plan::Query;
use crate::ops::status::{self, Status};
use crate::ops::{Workspace, chain_view, list};

/// A change that leaves no event, such as a disk being unmounted, shows after at most this long.
const REFRESH_INTERVAL: Duration = Duration::from_secs(20);
const MAX_EVENTS: u32 = 2000;

/// A command line, without `lastset`.
pub type Arguments = Vec<OsString>;

/// What all screens draw from.
#[derive(Clone)]
pub struct Facts {
    pub config: Config,
    pub status: Status,
    pub media: Vec<MediumReport>,
    /// The newest first.
    pub events: Vec<Event>,
}

/// A message from the UI to the worker.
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
    /// Runs a command that changes nothing, with no dialog.
    Preview(Arguments),
    Run(Arguments),
    Answer(Answer),
    Cancel,
}

/// A message from the worker to the UI.
pub enum News {
    NoConfig,
    Facts(Result<Box<Facts>>),
    ChainView(Result<Arc<ChainView>>),
    Contents(String, Vec<SetSummary>),
    /// Where each cartridge is, by label.
    Slots(BTreeMap<String, String>),
    Folder(Option<FilePath>, Result<Vec<Listed>>),
    Preview(Arguments, Reply),
    Task(String, Option<u64>),
    /// How many bytes of the task are done, and how long it has run.
    Progress(u64, Duration),
    Notice(String),
    Request(Option<String>),
    Done(Reply),
}

/// The running command's monitor.
struct CommandMonitor {
    news: Sender<News>,
    answers: Receiver<Answer>,
    done: AtomicU64,
    since: Mutex<Instant>,
    is_cancelled: AtomicBool,
}

impl CommandMonitor {
    /// Nobody is listening once the UI has ended.
    fn send(&self, news: News) {
        let _ = self.news.send(news);
    }
}

impl Monitor for CommandMonitor {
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

    fn answer(&self, timeout: Duration) -> Option<Answer> {
        self.answers.recv_timeout(timeout).ok()
    }

    fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Ordering::Relaxed)
    }
}

pub struct Worker {
    asks: Sender<Ask>,
    news: Receiver<News>,
    answers: Sender<Answer>,
    monitor: Arc<CommandMonitor>,
    host: Arc<Mutex<Host>>,
}

fn current(host: &Mutex<Host>) -> Host {
    host.lock().unwrap_or_else(PoisonError::into_inner).clone()
}

impl Worker {
    pub fn start(host: Host) -> Self {
        let (asks, inbox) = unbounded();
        let (outbox, news) = unbounded();
        let (answers, answer_receiver) = unbounded();
        let monitor = Arc::new(CommandMonitor {
            news: outbox,
            answers: answer_receiver,
            done: 0.into(),
            since: Mutex::new(Instant::now()),
            is_cancelled: false.into(),
        });
        let worker = Self { asks, news, answers, monitor, host: Arc::new(Mutex::new(host)) };
        let host = Arc::clone(&worker.host);
        let monitor = Arc::clone(&worker.monitor);
        std::thread::spawn(move || look_up(&host, &inbox, &monitor));
        worker
    }

    pub fn news(&self) -> impl Iterator<Item = News> {
        self.news.try_iter()
    }

    pub fn progress(&self) -> News {
        News::Progress(
            self.monitor.done.load(Ordering::Relaxed),
            self.monitor.since.lock().unwrap_or_else(PoisonError::into_inner).elapsed(),
        )
    }

    /// Never blocks the UI.
    pub fn ask(&self, ask: Ask) {
        match ask {
            Ask::Run(words) => {
                let host = current(&self.host);
                let monitor = Arc::clone(&self.monitor);
                monitor.is_cancelled.store(false, Ordering::Relaxed);
                // An answer that was meant for an earlier command must not reach this one.
                while monitor.answers.try_recv().is_ok() {}
                monitor.task("Starting", None);
                std::thread::spawn(move || monitor.send(News::Done(host.command(&words, &*monitor))));
            }
            Ask::Cancel => self.monitor.is_cancelled.store(true, Ordering::Relaxed),
            Ask::Answer(answer) => drop(self.answers.send(answer)),
            Ask::UseConfig(path) => self.host.lock().unwrap_or_else(PoisonError::into_inner).config = Some(path),
            other => drop(self.asks.send(other)),
        }
    }
}

impl Host {
    fn command(&self, words: &[OsString], monitor: &dyn Monitor) -> Reply {
        let mut arguments = Arguments::new();
        if let Some(path) = &self.config {
            arguments.extend(["--config".into(), path.into()]);
        }
        for path in &self.identities {
            arguments.extend(["--identity".into(), path.into()]);
        }
        arguments.extend_from_slice(words);
        (self.run)(&arguments, monitor)
    }

    /// Returns None if there is no config.
    fn workspace(&self) -> Result<Option<Workspace>> {
        let Some(path) = Config::locate(self.config.as_deref()).ok().filter(|path| path.exists()) else {
            return Ok(None);
        };
        let mut config = Config::load(&path)?;
        config.identities.extend(self.identities.iter().cloned());
        Ok(Some(Workspace::open_to_read(config, &Silent)?))
    }
}

/// Answers the UI's questions. It notices what other processes do by the newest event, which is cheap to read every
/// second.
fn look_up(host: &Mutex<Host>, inbox: &Receiver<Ask>, monitor: &CommandMonitor) {
    let mut asks = vec![Ask::Refresh];
    let mut shown_version = None;
    let mut refreshed_at = Instant::now();
    loop {
        let host = current(host);
        match host.workspace() {
            Ok(None) => monitor.send(News::NoConfig),
            Err(error) => monitor.send(News::Facts(Err(error))),
            Ok(Some(workspace)) => {
                let newest = list::events(&workspace, &EventFilter { limit: Some(1), ..EventFilter::default() })
                    .ok()
                    .and_then(|mut events| events.pop());
                // The facts are read again when the newest event or the config changes.
                let version = Some((newest.map(|event| event.time), workspace.config.clone()));
                if version != shown_version || refreshed_at.elapsed() > REFRESH_INTERVAL {
                    asks.push(Ask::Refresh);
                }
                // Of several asks of one kind, only the last is still wanted.
                while let Some(ask) = asks.pop() {
                    asks.retain(|other| std::mem::discriminant(other) != std::mem::discriminant(&ask));
                    if ask == Ask::Refresh {
                        shown_version = version.clone();
                        refreshed_at = Instant::now();
                    }
                    if let Some(news) = answer(&host, &workspace, ask) {
                        monitor.send(news);
                    }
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
            let entries = browse(workspace, &source, &target, folder.as_ref());
            News::Folder(folder, entries)
        }
        Ask::Preview(words) => News::Preview(words.clone(), host.command(&words, &Silent)),
        Ask::UseConfig(_) | Ask::Run(_) | Ask::Answer(_) | Ask::Cancel => return None,
    })
}

fn browse(workspace: &Workspace, source: &str, target: &str, folder: Option<&FilePath>) -> Result<Vec<Listed>> {
    let target = if target.is_empty() { Target::Latest } else { Target::parse(target)? };
    chain_view::browse(workspace, source, &Query { target, ..Query::default() }, folder)
}

fn facts(workspace: &Workspace) -> Result<Facts> {
    let mut events = list::events(workspace, &EventFilter { limit: Some(MAX_EVENTS), ..EventFilter::default() })?;
    events.reverse();
    let status = status::status(workspace, &[], now(), &Silent)?;
    let media = list::media(workspace, None)?;
    Ok(Facts { config: workspace.config.clone(), status, media, events })
}

/// Where each cartridge of a library is, by label. A single drive is left out, since its tape would have to be read.
fn slots(workspace: &Workspace) -> BTreeMap<String, String> {
    let mut places = BTreeMap::new();
    for (pool, _) in workspace.config.tape_pools().filter(|(_, tape)| tape.changer.is_some()) {
        let Ok(slots) = cartridges::inventory(workspace, Some(&pool.name), false, &Silent) else { continue };
        for slot in slots {
            let Some(label) = slot.label else { continue };
            let place = match (slot.drive, slot.slot) {
                (Some(drive), _) => format!("drive {drive}"),
                (None, Some(number)) => format!("slot {number}"),
                (None, None) => continue,
            };
            places.insert(label, place);
        }
    }
    places
}
