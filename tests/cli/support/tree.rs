//! A file tree to back up, and a picture of one that shows everything a restore has to get right.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::fs;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::site::{Site, parse};

pub const NOBODY: u32 = 65534;

/// By path, with bytes escaped.
pub type Picture = BTreeMap<String, String>;

pub fn picture(root: &Path) -> Picture {
    let mut all = Picture::new();
    look(root, String::new(), &mut HashMap::new(), &mut all);
    all
}

fn look(path: &Path, shown: String, first_names: &mut HashMap<u64, String>, all: &mut Picture) {
    let file = path.symlink_metadata().unwrap();
    let mut list = vec![0; 4096];
    let length = rustix::fs::llistxattr(path, &mut list[..]).unwrap();
    let attribute = |name: &[u8]| {
        let mut value = vec![0; 4096];
        let length = rustix::fs::lgetxattr(path, name, &mut value[..]).unwrap();
        (name.escape_ascii().to_string(), value[..length].escape_ascii().to_string())
    };
    let attributes: BTreeMap<_, _> =
        list[..length].split(|byte| *byte == 0).filter(|name| !name.is_empty()).map(attribute).collect();
    let content = match () {
        () if file.is_symlink() => format!("{:?}", path.read_link().unwrap()),
        () if file.is_file() => {
            format!("{} {:.12}", file.len(), blake3::hash(&fs::read(path).unwrap()).to_hex().as_str())
        }
        () => file.rdev().to_string(),
    };
    let first = first_names.entry(file.ino()).or_insert(shown.clone()).clone();
    let (mode, owner, time) = (file.mode(), (file.uid(), file.gid()), (file.mtime(), file.mtime_nsec()));
    all.insert(shown.clone(), format!("{mode:o} {owner:?} {time:?} {content} {attributes:?} = {first}"));
    if file.is_dir() {
        // By way of the descriptor, since the whole path may be too long.
        let handle = fs::File::open(path).unwrap();
        let here = PathBuf::from(format!("/proc/self/fd/{}", handle.as_raw_fd()));
        let mut names: Vec<OsString> = fs::read_dir(&here).unwrap().map(|entry| entry.unwrap().file_name()).collect();
        names.sort();
        for name in names {
            look(&here.join(&name), format!("{shown}/{}", name.as_encoded_bytes().escape_ascii()), first_names, all);
        }
    }
}

#[track_caller]
pub fn assert_same(found: &Picture, expected: &Picture) {
    let odd = |a: &Picture, b: &Picture| -> Vec<String> {
        a.iter()
            .filter(|(path, own)| b.get(*path) != Some(own))
            .take(5)
            .map(|(path, own)| format!("{path:.200}: {own:.300}"))
            .collect()
    };
    assert!(found == expected, "found {:#?}\nexpected {:#?}", odd(found, expected), odd(expected, found));
}

pub fn noise(seed: u64, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub struct Home {
    pub site: Site,
}

impl Home {
    /// Source `home` in the folder `home`, and pool `disk`, each with these extra config lines.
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

    /// Where `--into out` puts it.
    pub fn out(&self, relative: &str) -> PathBuf {
        self.site.path("out").join(self.at(relative).strip_prefix("/").unwrap())
    }

    pub fn put(&self, relative: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.at(relative).parent().unwrap()).unwrap();
        fs::write(self.at(relative), content).unwrap();
    }

    #[track_caller]
    pub fn shell(&self, script: &str) {
        let output = self.site.program("sh").args(["-ec", script]).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }

    pub fn picture(&self) -> Picture {
        picture(&self.at(""))
    }

    /// Returns the tree as it was.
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
        parse(&command.uid(NOBODY).gid(NOBODY).args(["-c", &format!("./lastset {arguments} --json")]).output().unwrap())
    }

    /// One of everything that a plain copy tends to get wrong. Owners and devices take root.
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
        let set = |name: &str, key: &str, value: &[u8]| {
            rustix::fs::lsetxattr(self.at(name), key, value, rustix::fs::XattrFlags::empty()).unwrap()
        };
        set("odd/plain", "user.binary", b"\0\xFF\n\"");
        set("odd/empty", "user.empty", b"");
        set("odd/link", "trusted.mark", b"on a link");
        set("odd/setuid", "security.capability", &[1, 0, 0, 2, 0, 32, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
        for name in
            [&b"latin-\xE9"[..], b"latin-\xE8", "latin-\u{F7E9}".as_bytes(), b"new\nline \x1B[31m", &[b'n'; 255]]
        {
            fs::write(self.at("odd").join(OsString::from_vec(name.to_vec())), name).unwrap();
        }
        let sparse = fs::File::create(self.at("odd/sparse")).unwrap();
        sparse.write_all_at(b"middle", 3 << 20).and_then(|()| sparse.set_len(9 << 20)).unwrap();
        fs::File::create(self.at("odd/hole")).unwrap().set_len(1 << 20).unwrap();
        let mut folder: OwnedFd = fs::File::open(self.at("odd")).unwrap().into();
        for _ in 0..25 {
            let here = PathBuf::from(format!("/proc/self/fd/{}/{}", folder.as_raw_fd(), "d".repeat(200)));
            fs::create_dir(&here).and_then(|()| fs::write(here.join("deep"), "far down")).unwrap();
            folder = fs::File::open(here).unwrap().into();
        }
    }

    /// Some edits among a few names, so that they often meet. One that cannot be made is left out.
    pub fn edit(&self, random: &mut fastrand::Rng) {
        for _ in 0..random.usize(..9) {
            let mut path = || {
                self.at(&(0..random.usize(1..4))
                    .map(|_| random.choice(["a", "b", "a b", "c.d"]).unwrap())
                    .collect::<Vec<_>>()
                    .join("/"))
            };
            let (path, other) = (path(), path());
            let is_file = path.symlink_metadata().is_ok_and(|file| file.is_file());
            let remove = |path: &Path| fs::remove_dir_all(path).or_else(|_| fs::remove_file(path));
            let _ = fs::create_dir_all(path.parent().unwrap());
            let _ = match random.u8(..12) {
                0..3 if is_file || !path.exists() => {
                    fs::write(&path, noise(random.u64(..4), random.choice([0, 9, 70_000]).unwrap()))
                }
                3 => remove(&path),
                4 => fs::rename(&path, &other),
                5 => rustix::fs::renameat_with(
                    rustix::fs::CWD,
                    &path,
                    rustix::fs::CWD,
                    &other,
                    rustix::fs::RenameFlags::EXCHANGE,
                )
                .map_err(Into::into),
                6 => fs::hard_link(&path, &other),
                7 => std::os::unix::fs::symlink("/no/where", &path),
                8 if is_file => fs::set_permissions(&path, fs::Permissions::from_mode(0o600 | random.u32(..0o100))),
                9 => rustix::fs::lsetxattr(&path, "user.n", &[random.u8(..)], rustix::fs::XattrFlags::empty())
                    .map_err(Into::into),
                10 if is_file => fs::File::options().write(true).open(&path).and_then(|file| {
                    let before = file.metadata()?;
                    file.write_all_at(&noise(random.u64(..), before.len().min(5) as usize), 0)?;
                    file.set_modified(before.modified()?)
                }),
                _ => remove(&path).and_then(|()| fs::create_dir(&path)),
            };
        }
    }
}
