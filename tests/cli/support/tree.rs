//! Sets up a file tree to back up, and describes a tree in a [`Picture`], so that a test can compare two of them.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::fs;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, RenameFlags, XattrFlags};
use serde_json::Value;

use super::site::{Site, edit, find, parse};

pub const NOBODY: u32 = 65534;
/// The line that gives a pool one MTF file for each file of a tree.
pub const SINGLE_FILES: &str = "bundles = false";

/// Maps each path of a tree to a line with everything that a restore has to get right. Unprintable bytes are escaped.
pub type Picture = BTreeMap<String, String>;

pub fn picture(root: &Path) -> Picture {
    let mut all = Picture::new();
    add_to_picture(root, String::new(), &mut HashMap::new(), &mut all);
    all
}

fn extended_attributes(path: &Path) -> BTreeMap<String, String> {
    let mut list = vec![0; 4096];
    let length = rustix::fs::llistxattr(path, &mut list[..]).unwrap();
    let attribute = |name: &[u8]| {
        let mut value = vec![0; 4096];
        let length = rustix::fs::lgetxattr(path, name, &mut value[..]).unwrap();
        (name.escape_ascii().to_string(), value[..length].escape_ascii().to_string())
    };
    list[..length].split(|byte| *byte == 0).filter(|name| !name.is_empty()).map(attribute).collect()
}

/// Adds a file, and all that is below it, under the name `shown`. `first_names` has the first name of each inode, which
/// shows the hard links.
fn add_to_picture(path: &Path, shown: String, first_names: &mut HashMap<u64, String>, all: &mut Picture) {
    let file = path.symlink_metadata().unwrap();
    let attributes = extended_attributes(path);
    let content = if file.is_symlink() {
        format!("{:?}", path.read_link().unwrap())
    } else if file.is_file() {
        format!("{} {:.12}", file.len(), blake3::hash(&fs::read(path).unwrap()).to_hex().as_str())
    } else {
        file.rdev().to_string()
    };
    let first = first_names.entry(file.ino()).or_insert(shown.clone()).clone();
    let mode = file.mode();
    let owner = (file.uid(), file.gid());
    let time = (file.mtime(), file.mtime_nsec());
    all.insert(shown.clone(), format!("{mode:o} {owner:?} {time:?} {content} {attributes:?} = {first}"));
    if file.is_dir() {
        // The folder is read through its descriptor, since the whole path may be too long.
        let handle = fs::File::open(path).unwrap();
        let here = PathBuf::from(format!("/proc/self/fd/{}", handle.as_raw_fd()));
        let mut names: Vec<OsString> = fs::read_dir(&here).unwrap().map(|entry| entry.unwrap().file_name()).collect();
        names.sort();
        for name in names {
            add_to_picture(
                &here.join(&name),
                format!("{shown}/{}", name.as_encoded_bytes().escape_ascii()),
                first_names,
                all,
            );
        }
    }
}

#[track_caller]
pub fn assert_same(found: &Picture, expected: &Picture) {
    let differences = |picture: &Picture, other: &Picture| -> Vec<String> {
        picture
            .iter()
            .filter(|(path, line)| other.get(*path) != Some(line))
            .take(5)
            .map(|(path, line)| format!("{path:.200}: {line:.300}"))
            .collect()
    };
    assert!(
        found == expected,
        "found {:#?}\nexpected {:#?}",
        differences(found, expected),
        differences(expected, found)
    );
}

pub fn noise(seed: u64, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Flips a bit where a medium has these bytes, which have to be noise, so that zstd leaves them as they are.
pub fn damage_content(medium: &Path, bytes: &[u8]) {
    edit(medium, |stored| {
        let start = find(stored, &bytes[..32]).unwrap();
        stored[start] ^= 1;
    });
}

/// Returns the names, without their folders, of the files in a list of a report.
pub fn names(list: &Value) -> Vec<&str> {
    let paths = list["files"].as_array().unwrap().iter().map(|file| file["path"].as_str().unwrap());
    paths.map(|path| path.rsplit('/').next().unwrap()).collect()
}

pub struct Home {
    pub site: Site,
}

impl Home {
    /// Sets up source `home` in the folder `home`, and pool `disk`, each with these extra config lines.
    pub fn new(source: &str, pool: &str) -> Self {
        let home = Self { site: Site::empty() };
        home.put("keep", "never changed");
        home.configure(&format!("paths = [\"home\"]\n{source}"), pool);
        home
    }

    pub fn configure(&self, source: &str, pool: &str) {
        let config = format!(
            "[sources.home]\nengine = \"files\"\n{source}\n[pools.disk]\nkind = \"disk\"\npath = \"media\"\n{pool}\n"
        );
        fs::write(self.site.path("lastset.toml"), config).unwrap();
        self.site.ok("init");
    }

    pub fn at(&self, relative: &str) -> PathBuf {
        self.site.path("home").join(relative)
    }

    /// Returns where a restore with `--into out` puts this path of the tree.
    pub fn out(&self, relative: &str) -> PathBuf {
        self.site.path("out").join(self.at(relative).strip_prefix("/").unwrap())
    }

    pub fn put(&self, relative: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.at(relative).parent().unwrap()).unwrap();
        fs::write(self.at(relative), content).unwrap();
    }

    /// Overwrites some bytes of a file.
    pub fn patch(&self, relative: &str, offset: u64, bytes: &[u8]) {
        fs::File::options().write(true).open(self.at(relative)).unwrap().write_all_at(bytes, offset).unwrap();
    }

    #[track_caller]
    pub fn shell(&self, script: &str) {
        let output = self.site.program("sh").args(["-ec", script]).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }

    pub fn picture(&self) -> Picture {
        picture(&self.at(""))
    }

    /// Takes a backup of this type, and returns a picture of the tree.
    #[track_caller]
    pub fn backup(&self, kind: &str) -> Picture {
        self.site.ok(&format!("backup home --type {kind}"));
        self.picture()
    }

    #[track_caller]
    pub fn restore(&self, code: i32, arguments: &str) -> Value {
        self.shell("rm -rf out");
        self.site.exits(code, &format!("restore home --into out {arguments}"))
    }

    #[track_caller]
    pub fn restored(&self, code: i32, arguments: &str) -> Picture {
        self.restore(code, arguments);
        picture(&self.out(""))
    }

    /// Hands lastset's own folders to a user who is not root, and runs it as that one.
    pub fn as_nobody(&self, arguments: &str) -> (i32, Value) {
        assert!(rustix::process::geteuid().is_root(), "this test needs root");
        self.site.copy_program();
        self.shell(&format!("chown -R {NOBODY}:{NOBODY} state media lastset.toml; chown {NOBODY} ."));
        let mut command = self.site.program("sh");
        command.uid(NOBODY).gid(NOBODY).args(["-c", &format!("./lastset {arguments} --json")]);
        parse(&command.output().unwrap())
    }

    /// Adds one of everything that a plain copy tends to get wrong. This needs root, for the owners and the devices.
    pub fn add_oddities(&self) {
        self.shell(
            "cd home; mkdir -p odd/empty odd/shared odd/x.zst; cd odd
             echo one >plain; ln plain second; ln plain ../third; echo x >x; echo y >x.zst/y; : >nothing; echo z >'back\\slash'
             ln -s plain link; ln -s /no/where dangling; ln -P link link2; mkfifo fifo; mknod null c 1 3; mknod disk b 7 0
             echo tool >setuid; chown 1234:5678 setuid; chmod 4750 setuid; chown -h 7:8 link; chmod 1777 shared
             setfacl -m u:1234:rw plain; echo before >shared/no-acl; setfacl -d -m g:99:rx shared; echo after >shared/acl
             touch -d '1969-07-20 20:17:40.123456789' x; touch -h -d '2100-01-01 00:00:00.5' dangling
             mkdir closed; echo in >closed/file; chmod 0 closed/file; chmod 500 closed",
        );
        let set_attribute = |name: &str, key: &str, value: &[u8]| {
            rustix::fs::lsetxattr(self.at(name), key, value, XattrFlags::empty()).unwrap()
        };
        set_attribute("odd/plain", "user.binary", b"\0\xFF\n\"");
        set_attribute("odd/empty", "user.empty", b"");
        set_attribute("odd/link", "trusted.mark", b"on a link");
        set_attribute(
            "odd/setuid",
            "security.capability",
            &[1, 0, 0, 2, 0, 32, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
        );
        for name in
            [&b"latin-\xE9"[..], b"latin-\xE8", "latin-\u{F7E9}".as_bytes(), b"new\nline \x1B[31m", &[b'n'; 255]]
        {
            fs::write(self.at("odd").join(OsString::from_vec(name.to_vec())), name).unwrap();
        }
        let sparse = fs::File::create(self.at("odd/sparse")).unwrap();
        sparse.write_all_at(b"middle", 3 << 20).unwrap();
        sparse.set_len(9 << 20).unwrap();
        fs::File::create(self.at("odd/hole")).unwrap().set_len(1 << 20).unwrap();
        let mut folder: OwnedFd = fs::File::open(self.at("odd")).unwrap().into();
        for _ in 0..25 {
            let here = PathBuf::from(format!("/proc/self/fd/{}/{}", folder.as_raw_fd(), "d".repeat(200)));
            fs::create_dir(&here).unwrap();
            fs::write(here.join("deep"), "far down").unwrap();
            folder = fs::File::open(here).unwrap().into();
        }
    }

    /// Makes random edits among a few names, so that they often meet. An edit that cannot be made is left out.
    pub fn edit(&self, random: &mut fastrand::Rng) {
        for _ in 0..random.usize(..9) {
            let _ = self.edit_once(random);
        }
    }

    fn random_path(&self, random: &mut fastrand::Rng) -> PathBuf {
        let depth = random.usize(1..4);
        let mut names = Vec::new();
        for _ in 0..depth {
            names.push(random.choice(["a", "b", "a b", "c.d"]).unwrap());
        }
        self.at(&names.join("/"))
    }

    fn edit_once(&self, random: &mut fastrand::Rng) -> io::Result<()> {
        let path = self.random_path(random);
        let other = self.random_path(random);
        let is_file = path.symlink_metadata().is_ok_and(|file| file.is_file());
        let _ = fs::create_dir_all(path.parent().unwrap());
        match random.u8(..12) {
            0..3 if is_file || !path.exists() => {
                let seed = random.u64(..4);
                let size = random.choice([0, 9, 70_000, 70_000, 2_500_000]).unwrap();
                fs::write(&path, noise(seed, size))?;
            }
            3 => remove(&path)?,
            4 => fs::rename(&path, &other)?,
            5 => rustix::fs::renameat_with(CWD, &path, CWD, &other, RenameFlags::EXCHANGE)?,
            6 => fs::hard_link(&path, &other)?,
            7 => std::os::unix::fs::symlink("/no/where", &path)?,
            8 if is_file => fs::set_permissions(&path, fs::Permissions::from_mode(0o600 | random.u32(..0o100)))?,
            9 => rustix::fs::lsetxattr(&path, "user.n", &[random.u8(..)], XattrFlags::empty())?,
            10 if is_file => {
                // The contents change, but the length and the modification time do not show it.
                let file = fs::File::options().write(true).open(&path)?;
                let before = file.metadata()?;
                file.write_all_at(&noise(random.u64(..), before.len().min(5) as usize), 0)?;
                file.set_modified(before.modified()?)?;
            }
            _ => {
                remove(&path)?;
                fs::create_dir(&path)?;
            }
        }
        Ok(())
    }
}

/// Removes a folder with all that is in it, or any other kind of file.
fn remove(path: &Path) -> io::Result<()> {
    fs::remove_dir_all(path).or_else(|_| fs::remove_file(path))
}
