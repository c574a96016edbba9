//! A model of a disk that loses what has not been synced, fed by `tracer.c` from the real system calls.
//!
//! A file's contents last once that file has been synced, and a name once its folder has. Anything else may or may not
//! have reached the disk. That allows too many states to try, so each moment yields the most telling ones:
//!
//! - Only what was synced has lasted.
//! - All names have lasted too, but no more contents.
//! - The changes in one folder have lasted too: its names alone, or with the contents of its files.
//!
//! A rename is taken to be atomic, as it is in a journal: a file that has left one folder has arrived in the other.
//!
//! Files are told apart by their inode numbers, which tmpfs does not give out twice.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::ffi::OsString;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::rc::Rc;
use std::sync::LazyLock;

use crate::failures::crashes::compile;
use crate::support::site::{PROGRAM, Site};

static TRACER: LazyLock<PathBuf> = LazyLock::new(|| compile("power_cuts/tracer.c", "tracer", &[]));

type Inode = u64;

#[derive(Clone, Copy)]
struct Entry {
    inode: Inode,
    is_folder: bool,
}

#[derive(Clone, Default)]
struct State {
    folders: HashMap<Inode, BTreeMap<OsString, Entry>>,
    files: HashMap<Inode, Rc<Vec<u8>>>,
}

/// What is on the disk after a power cut. A folder has no contents, and a second name of a file leads to the first.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Image(BTreeMap<PathBuf, Node>);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Node {
    Folder,
    File(Rc<Vec<u8>>),
    Link(PathBuf),
}

/// The images that a power cut could leave, each with a description of when the power went and what lasted.
pub struct Cuts {
    /// The images from cuts while the command runs.
    pub during: Vec<(String, Image)>,
    /// The images from a cut after the command has ended with exit code 0.
    pub after: Vec<(String, Image)>,
}

struct Disk {
    root: PathBuf,
    synced: State,
    /// The inodes that have had a synced name at some time.
    settled: HashSet<Inode>,
    /// The settled inodes that have since been renamed into another folder.
    moved: HashSet<Inode>,
    /// The parents as they were at the last traced system call.
    parents: Parents,
}

/// For each inode that can be reached, the folders that name it.
type Parents = HashMap<Inode, HashSet<Inode>>;

/// The model leaves these files out, since nothing reads them back after a restart.
fn is_volatile(name: &std::ffi::OsStr) -> bool {
    name == "locks" || name == "reports" || name.to_string_lossy().ends_with("-shm")
}

impl State {
    /// Adds the file or folder at `path`, with all that is below it.
    fn read(&mut self, path: &Path) -> Option<Entry> {
        // Another thread may have removed it.
        let found = path.metadata().ok()?;
        let entry = Entry { inode: found.ino(), is_folder: found.is_dir() };
        if !entry.is_folder {
            self.files.insert(entry.inode, Rc::new(fs::read(path).ok()?));
            return Some(entry);
        }
        let mut entries = BTreeMap::new();
        for child in fs::read_dir(path).ok()? {
            let name = child.unwrap().file_name();
            if is_volatile(&name) {
                continue;
            }
            if let Some(entry) = self.read(&path.join(&name)) {
                entries.insert(name, entry);
            }
        }
        self.folders.insert(entry.inode, entries);
        Some(entry)
    }

    fn parents(&self, root: Inode) -> Parents {
        let mut parents = Parents::from([(root, HashSet::new())]);
        let mut folders = vec![root];
        while let Some(folder) = folders.pop() {
            for entry in self.folders.get(&folder).into_iter().flat_map(BTreeMap::values) {
                parents.entry(entry.inode).or_default().insert(folder);
                folders.push(entry.inode);
            }
        }
        parents
    }
}

impl Disk {
    fn new(root: PathBuf) -> Self {
        let mut disk = Self {
            root,
            synced: State::default(),
            settled: HashSet::new(),
            moved: HashSet::new(),
            parents: Parents::new(),
        };
        disk.synced = disk.read_present();
        disk
    }

    fn root_inode(&self) -> Inode {
        self.root.metadata().unwrap().ino()
    }

    /// Reads the real files as they are now, and notes which of them have moved to another folder.
    fn read_present(&mut self) -> State {
        let mut state = State::default();
        state.read(&self.root);
        let parents = state.parents(self.root_inode());
        self.settled.extend(self.synced.parents(self.root_inode()).keys());
        for (inode, folders) in parents.iter().filter(|(inode, _)| self.settled.contains(inode)) {
            if self.parents.get(inode).is_some_and(|before| before.is_disjoint(folders)) {
                self.moved.insert(*inode);
            }
        }
        self.parents = parents;
        state
    }

    /// Keeps a rename atomic: if a moved file has no name in `state`, it gets the name that it has at present.
    fn complete_rename(&self, state: &mut State, present: &State, inode: Inode) {
        if state.parents(self.root_inode()).contains_key(&inode) {
            return;
        }
        for folder in self.parents.get(&inode).into_iter().flatten() {
            let names = present.folders[folder].clone().into_iter().filter(|(_, entry)| entry.inode == inode);
            state.folders.entry(*folder).or_default().extend(names);
            self.complete_rename(state, present, *folder);
        }
    }

    fn sync(&mut self, inode: Inode, present: &State) {
        if let Some(bytes) = present.files.get(&inode) {
            self.synced.files.insert(inode, bytes.clone());
        }
        if let Some(entries) = present.folders.get(&inode) {
            self.synced.folders.insert(inode, entries.clone());
        }
    }

    /// Returns the images that a power cut could leave just now. The module's header says which are chosen.
    fn images(&self, present: &State) -> Vec<(String, Image)> {
        let root = self.root_inode();
        let mut names = self.synced.clone();
        names.folders.extend(present.folders.clone());
        let mut states = vec![("nothing".to_owned(), self.synced.clone()), ("all names".to_owned(), names)];
        for (folder, entries) in &present.folders {
            let mut state = self.synced.clone();
            state.folders.insert(*folder, entries.clone());
            let title = format!("the folder with {:?}", entries.keys().next());
            states.push((format!("the names in {title}"), state.clone()));
            for entry in entries.values() {
                if let Some(bytes) = present.files.get(&entry.inode) {
                    state.files.insert(entry.inode, bytes.clone());
                }
            }
            states.push((format!("all in {title}"), state));
        }
        for (_, state) in &mut states {
            // A file that arrives takes its name from another, which has then been moved away before it.
            for _ in 0..self.moved.len() {
                for inode in &self.moved {
                    self.complete_rename(state, present, *inode);
                }
            }
        }
        let image = |state: &State| {
            let mut image = Image::default();
            image.add(state, root, Path::new(""), &mut HashMap::new());
            image
        };
        states.iter().map(|(title, state)| (format!("{title} lasted unsynced"), image(state))).collect()
    }
}

impl Image {
    fn add(&mut self, state: &State, folder: Inode, path: &Path, first_names: &mut HashMap<Inode, PathBuf>) {
        for (name, entry) in state.folders.get(&folder).into_iter().flatten() {
            let path = path.join(name);
            if entry.is_folder {
                self.0.insert(path.clone(), Node::Folder);
                self.add(state, entry.inode, &path, first_names);
            } else if let Some(first) = first_names.get(&entry.inode) {
                self.0.insert(path, Node::Link(first.clone()));
            } else {
                first_names.insert(entry.inode, path.clone());
                self.0.insert(path, Node::File(state.files.get(&entry.inode).cloned().unwrap_or_default()));
            }
        }
    }

    /// Replaces all files of the site with those of this image.
    pub fn lay_out(&self, site: &Site) {
        for path in site.files("").iter().map(|name| site.path(name)) {
            if fs::remove_dir_all(&path).is_err() {
                fs::remove_file(&path).unwrap();
            }
        }
        let root = site.path("");
        for (path, node) in &self.0 {
            match node {
                Node::Folder => fs::create_dir(root.join(path)).unwrap(),
                Node::File(bytes) => fs::write(root.join(path), &**bytes).unwrap(),
                Node::Link(first) => fs::hard_link(root.join(first), root.join(path)).unwrap(),
            }
        }
    }
}

/// Runs a command, and returns each distinct image that a power cut could have left. Whatever was written before the
/// command counts as synced.
pub fn cuts(site: &Site, arguments: &str) -> Cuts {
    let mut disk = Disk::new(site.path(""));
    let mut command = site.program(TRACER.to_str().unwrap());
    command.arg(PROGRAM).args(arguments.split(' ')).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut tracer = command.spawn().unwrap();
    let mut tracer_input = tracer.stdin.take().unwrap();
    let mut during = Vec::new();
    for (number, line) in BufReader::new(tracer.stdout.take().unwrap()).lines().map(Result::unwrap).enumerate() {
        let (call, descriptor) = line.split_once(' ').unwrap_or((&line, ""));
        let moment =
            format!("before call {number}, {call} {}", fs::read_link(descriptor).unwrap_or_default().display());
        let present = disk.read_present();
        for (title, image) in disk.images(&present) {
            during.push((format!("{moment}: {title}"), image));
        }
        match call {
            "sync" => disk.sync(fs::metadata(descriptor).unwrap().ino(), &present),
            "syncfs" => disk.synced = present,
            _ => {}
        }
        // The tracer holds the call back until it has read a line.
        tracer_input.write_all(b"\n").unwrap();
    }
    assert!(tracer.wait().unwrap().success());
    let present = disk.read_present();
    Cuts { during: distinct(during), after: distinct(disk.images(&present)) }
}

fn distinct(mut images: Vec<(String, Image)>) -> Vec<(String, Image)> {
    let mut seen = BTreeSet::new();
    images.retain(|(_, image)| seen.insert(image.clone()));
    images
}
