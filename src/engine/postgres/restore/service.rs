//! How a cluster is started on this machine.
//!
//! Its config may be outside the data directory, as on Debian. A server that is started without that config runs with
//! other settings than production's, and says nothing of it.

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tracing::debug;

use crate::engine::postgres::cluster::config_file;
use crate::engine::postgres::cluster::layout::LOG;
use crate::model::words;
use crate::sys::durable;

const DEBIAN_ROOT: &str = "/etc/postgresql";
/// This variable makes Debian's tools look for their clusters elsewhere.
const DEBIAN_ROOT_VARIABLE: &str = "PG_CLUSTER_CONF_ROOT";
const DEBIAN_TOOL: &str = "/usr/bin/pg_ctlcluster";

/// The config file outside `root` that this machine has for it. `on_source` is where the backup found one.
///
/// A path from a medium is never enough: the file has to name `root` as its data directory.
pub fn outside_config(root: &Path, version: u32, on_source: Option<&Path>) -> Option<PathBuf> {
    let data_directory = |file: &Path| config_file::read(&[file]).remove("data_directory");
    let names_root =
        |file: &Path| data_directory(file).is_some_and(|named| durable::resolve(Path::new(&named)) == root);
    let is_outside = |file: &PathBuf| file.is_absolute() && file.is_file() && !durable::resolve(file).starts_with(root);
    let last_used = last_used_config(root).filter(|file| data_directory(file).is_none() || names_root(file));
    let debian_root = std::env::var_os(DEBIAN_ROOT_VARIABLE).map_or(DEBIAN_ROOT.into(), PathBuf::from);
    let clusters = durable::list(&debian_root.join(version.to_string())).unwrap_or_default();
    let others = clusters.into_iter().map(|folder| folder.join("postgresql.conf")).chain(on_source.map(Path::to_owned));
    last_used.into_iter().chain(others.filter(|file| names_root(file))).find(is_outside)
}

/// The config file that the last server in `root` ran with. A server notes its command line in the data directory,
/// with each argument in double quotes.
fn last_used_config(root: &Path) -> Option<PathBuf> {
    let line = std::fs::read_to_string(root.join("postmaster.opts")).ok()?;
    let arguments = Vec::from_iter(line.split('"').skip(1).step_by(2));
    let named = arguments.iter().find_map(|argument| argument.trim_start_matches('-').strip_prefix("config_file="));
    let folder = arguments.windows(2).find(|pair| pair[0] == "-D").map(|pair| Path::new(pair[1]));
    named.map(PathBuf::from).or(folder.map(|folder| folder.join("postgresql.conf")))
}

/// A command that starts a cluster.
pub struct Starter {
    /// The value for [`DEBIAN_ROOT_VARIABLE`], if the command needs one.
    custom_root: Option<String>,
    program: PathBuf,
    arguments: Vec<String>,
    /// Whether the program has to be run as the cluster's owner, rather than change to that user itself.
    needs_owner: bool,
    pub log: PathBuf,
}

impl Starter {
    /// None if this machine has no program that can start the cluster.
    pub fn new(root: &Path, config: Option<&Path>, pg_ctl: Option<&Path>) -> Option<Self> {
        if let Some(debian) = config.and_then(Self::on_debian) {
            return Some(debian);
        }
        let text = |path: &Path| path.to_string_lossy().into_owned();
        let log = root.join(LOG);
        // The other config files are looked for in the folder that the server is pointed at.
        let folder = config
            .filter(|file| config_file::read(&[file]).contains_key("data_directory"))
            .map_or(root, durable::parent);
        let mut arguments = vec!["start".to_owned(), "-D".to_owned(), text(folder), "-l".to_owned(), text(&log)];
        if let Some(file) = config.filter(|file| *file != folder.join("postgresql.conf")) {
            arguments.extend(["-o".to_owned(), format!("-c config_file={}", words::shell(file))]);
        }
        Some(Self { custom_root: None, program: pg_ctl?.to_owned(), arguments, needs_owner: true, log })
    }

    /// Debian has the config of each cluster in a folder VERSION/NAME.
    fn on_debian(config: &Path) -> Option<Self> {
        let folder = config.parent().filter(|folder| folder.join("start.conf").exists())?;
        let name = folder.file_name()?.to_str()?;
        let version = folder.parent()?.file_name()?.to_str().filter(|version| version.parse::<u32>().is_ok())?;
        let debian_root = folder.parent()?.parent()?.to_str()?;
        let custom_root = (debian_root != DEBIAN_ROOT).then(|| debian_root.to_owned());
        let mut arguments = Vec::new();
        // The units of systemd know only the usual place.
        if custom_root.is_some() {
            arguments.push("--skip-systemctl-redirect".to_owned());
        }
        arguments.extend([version, name, "start"].map(str::to_owned));
        let usual_log = PathBuf::from(format!("/var/log/postgresql/postgresql-{version}-{name}.log"));
        let log = std::fs::read_link(folder.join("log")).unwrap_or(usual_log);
        let program = PathBuf::from(DEBIAN_TOOL);
        program.exists().then_some(Self { custom_root, program, arguments, needs_owner: false, log })
    }

    pub fn command(&self, root: &Path) -> Command {
        let mut command = if self.needs_owner { as_owner(&self.program, root) } else { Command::new(&self.program) };
        command.args(&self.arguments);
        if let Some(custom_root) = &self.custom_root {
            command.env(DEBIAN_ROOT_VARIABLE, custom_root);
        }
        command
    }

    /// The command as the present user can paste it into a shell.
    pub fn text(&self, root: &Path) -> String {
        let mut parts = Vec::new();
        if let Some(custom_root) = &self.custom_root {
            parts.push(format!("{DEBIAN_ROOT_VARIABLE}={}", words::shell(custom_root)));
        }
        parts.push(if self.needs_owner { as_owner_text(&self.program, root) } else { words::shell(&self.program) });
        parts.extend(self.arguments.iter().map(words::shell));
        parts.join(" ")
    }
}

/// The owner of `root` with its group, if lastset runs as root and so has to change to them.
fn other_user(root: &Path) -> Option<(u32, u32)> {
    let folder = root.metadata().ok().filter(|_| rustix::process::geteuid().is_root())?;
    Some((folder.uid(), folder.gid()))
}

fn user_name(uid: u32) -> Option<String> {
    debug!(program = "id", uid, "running a program");
    let output = Command::new("id").args(["-nu", &uid.to_string()]).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// The words of a `setpriv` that changes to the owner of `root`, or none if no change is needed. It also gives the
/// owner's other groups: on Debian, one of those may read the TLS key.
fn change_of_user(root: &Path) -> Vec<String> {
    let Some((uid, gid)) = other_user(root) else { return Vec::new() };
    let name = user_name(uid);
    let groups = if name.is_some() { "--init-groups" } else { "--clear-groups" };
    let user = name.unwrap_or_else(|| uid.to_string());
    vec!["setpriv".to_owned(), format!("--reuid={user}"), format!("--regid={gid}"), groups.to_owned()]
}

/// BusyBox has a `setpriv` that cannot change the user. It is told apart by having no `--version`.
fn has_full_setpriv() -> bool {
    debug!(program = "setpriv", "running a program to learn its version");
    Command::new("setpriv").arg("--version").output().is_ok_and(|output| output.status.success())
}

/// A command that runs `program` as the owner of `root`.
fn as_owner(program: &Path, root: &Path) -> Command {
    let mut command = Command::new(program);
    let Some((uid, gid)) = other_user(root) else { return command };
    if has_full_setpriv() {
        command = Command::new("setpriv");
        command.args(change_of_user(root).iter().skip(1)).arg(program);
    } else {
        command.uid(uid).gid(gid);
    }
    command
}

/// The shell words that run `program` as the owner of `root`.
pub fn as_owner_text(program: &Path, root: &Path) -> String {
    let mut parts = Vec::from_iter(change_of_user(root).iter().map(words::shell));
    parts.push(words::shell(program));
    parts.join(" ")
}
