//! Tests of the terminal UI, which run it in tmux and drive it by keys.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::support::site::{FAKE_CLOCK, Site, path_with_program};

const SCREENS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/screens");

struct Terminal<'a> {
    site: &'a Site,
}

impl<'a> Terminal<'a> {
    fn open(site: &'a Site, command: &str) -> Self {
        let terminal = Self { site };
        terminal.tmux(&["new-session", "-d", "-x80", "-y24", command]);
        terminal
    }

    fn tmux(&self, arguments: &[&str]) -> String {
        let mut command = self.site.program("tmux");
        command
            .envs(FAKE_CLOCK)
            .env("PATH", path_with_program())
            .env("LC_ALL", "C.UTF-8")
            .env("TZ", "UTC")
            .env("SHELL", "/bin/sh");
        String::from_utf8(command.args(["-f/dev/null", "-Stmux"]).args(arguments).output().unwrap().stdout).unwrap()
    }

    /// Presses keys by their names in tmux. A word that names no key is typed, with `_` for a space.
    fn press(&self, keys: &str) -> &Self {
        for key in keys.split(' ') {
            self.tmux(&["send-keys", "--", &key.replace('_', " ")]);
        }
        self
    }

    /// Returns the screen, with what differs between runs masked: the digits of sizes, and the scratch folder's name.
    fn screen(&self) -> String {
        let folder = self.site.path("").file_name().unwrap().to_str().unwrap().to_owned();
        let screen = self.tmux(&["capture-pane", "-p"]).replace(&folder, "scratchdir");
        let mask_size = |piece: &str| match piece.strip_suffix(" KiB") {
            Some(rest) => format!("{}#### KiB", &rest[..rest.len() - 4]),
            None => piece.to_owned(),
        };
        screen.split_inclusive(" KiB").map(mask_size).collect()
    }

    #[track_caller]
    fn wait_for(&self, what: &str, is_expected: impl Fn(&str) -> bool) -> &Self {
        let started = Instant::now();
        while !is_expected(&self.screen()) {
            assert!(started.elapsed() < Duration::from_secs(60), "expected\n{what}\nand saw\n{}", self.screen());
            std::thread::sleep(Duration::from_millis(30));
        }
        self
    }

    /// Waits until these words are on the screen.
    #[track_caller]
    fn sees(&self, words: &str) -> &Self {
        self.wait_for(words, |screen| screen.contains(words))
    }

    /// Waits until the screen equals `tests/screens/NAME.txt`. With `LASTSET_BLESS` set, it writes that file first.
    #[track_caller]
    fn shows(&self, name: &str) -> &Self {
        let path = Path::new(SCREENS).join(name).with_extension("txt");
        if std::env::var_os("LASTSET_BLESS").is_some() {
            std::thread::sleep(Duration::from_secs(1));
            fs::write(&path, self.screen()).unwrap();
        }
        let expected = fs::read_to_string(path).unwrap();
        self.wait_for(&expected, |screen| screen == expected)
    }

    fn click(&self, column: u32, row: u32) -> &Self {
        self.tmux(&["send-keys", "-l", &format!("\x1B[<0;{column};{row}M\x1B[<0;{column};{row}m")]);
        self
    }
}

impl Drop for Terminal<'_> {
    fn drop(&mut self) {
        self.tmux(&["kill-server"]);
    }
}

#[test]
#[ignore = "needs tmux and faketime"]
fn every_screen_is_as_it_was() {
    let site = Site::within("/tmp");
    let mut history = site.program(&format!("{SCREENS}/history.sh"));
    assert!(history.env("PATH", path_with_program()).status().unwrap().success());
    let ui = Terminal::open(&site, "faketime -f '2026-03-11 09:00:00' lastset");
    ui.shows("overview").press("2").shows("chain/whole").press("?").shows("help").press("Enter");
    ui.press("Up Up x").shows("chain/what-if").press("Enter").shows("restore-what-if");
    ui.press("Down Down Down Right Right Enter").shows("confirm-loss").press("y").shows("confirm-overwrite").press("n");
    ui.press("2 / 12 Enter + +").shows("chain/zoomed").press("3 Down Down Right Space").shows("backup");
    ui.press("5 Down Down").shows("media").press("/ diff Enter m").shows("media-mark").press("Escape").sees("verify");
    ui.press("6")
        .shows("jobs")
        .press("a verify Down Down Left Left Left Left Down Down 0_4_1,15_*_*")
        .shows("job-editor");
    ui.press("Escape").sees("run now").press("7 s / trunc Enter Down").shows("events");
    ui.click(4, 1)
        .sees("Needs a person")
        .click(6, 5)
        .press("r")
        .sees("Files")
        .press("Up Up Up Up Down Down Space")
        .sees("NAME");
    ui.press("Right").sees("notes.txt").press("Space").shows("browser");
    ui.tmux(&["resize-window", "-x130", "-y40"]);
    ui.press("Enter 1 Up Enter z End").shows("chain/large");
    ui.tmux(&["resize-window", "-x40", "-y10"]);
    ui.sees("This needs a terminal");
}

#[test]
#[ignore = "needs tmux"]
fn an_operator_backs_up_kills_a_medium_in_the_what_if_view_and_restores() {
    let site = Site::new("log_copies = 2", "");
    site.step("backup mail");
    let contents = site.write();
    let ui = Terminal::open(&site, "lastset; echo ended $?; stty -a; cat");
    ui.sees("Sources").press("3 Enter").sees("Done").press("Enter 2").sees("Load      mail-0002-full");
    ui.press("x").sees("dead?").sees("Load      mail-0001-full → live logs");
    // The medium is wiped, to prove that the restore does not read it.
    fs::write(site.medium(2), vec![0; 200_000]).unwrap();
    ui.press("Enter").sees("--without mail-0002-full").press("Down Down Down Down ~/out Enter").sees("Done");
    assert_eq!(site.contents("out"), contents);
    assert!(!site.event_numbers().contains(&1030));

    // The UI follows what other processes do.
    ui.press("Enter Tab Tab Tab").sees("restore complete");
    site.ok("hold 1 --reason lawsuit");
    ui.sees("lawsuit").press("q").sees("ended 0").sees(" icanon ");
}

#[test]
#[ignore = "needs tmux"]
fn a_backup_is_cancelled_and_a_job_is_added() {
    let site = Site::new("# kept", "");
    let ui = Terminal::open(&site, "lastset");
    let writer = site.open("pub");
    writer.execute_batch("BEGIN EXCLUSIVE").unwrap();
    ui.sees("Sources").press("3 Enter").sees("Running").press("Escape").sees("interrupted");
    assert_eq!(site.files("media"), [""; 0]);
    drop(writer);
    ui.press("Enter 6 a nightly Down Down Down Down @daily Enter")
        .sees("Saved job")
        .press("Enter")
        .sees("waiting")
        .press("r")
        .sees("set 2");
    assert!(fs::read_to_string(site.path("lastset.toml")).unwrap().contains("# kept"));
    assert_eq!(site.restored(0, ""), site.contents("data"));
}

#[test]
#[ignore = "needs tmux"]
fn with_no_config_it_sets_one_up() {
    let site = Site::empty();
    fs::create_dir(site.path("data")).unwrap();
    site.insert("app", 1, 1);
    let ui = Terminal::open(&site, "lastset");
    ui.shows("welcome").press("Down Enter data/app.db Enter").sees("Done").press("Enter").sees("`app` has no backup");
}
