//! Tests of tape pools, on the real st driver in the virtual machine of `tests/tape-lab`.
//!
//! Each call of `Lab::run` boots a guest, so a test puts several commands into one script.

use std::cell::Cell;
use std::fmt;
use std::fs;
use std::path::PathBuf;
use std::sync::Mutex;

use serde_json::{Value, json};

use crate::support::site::{Contents, PROGRAM, Site};

const LAB: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/tape-lab/tape-lab");
const LIBRARY: &str = "changer = \"/dev/sg1\"";

/// Only one guest runs at a time, since it takes two cores to itself.
static GUEST: Mutex<()> = Mutex::new(());

struct Lab {
    site: Site,
    options: String,
    snapshot_count: Cell<u32>,
}

/// A saved state of the databases, which a script can put in place between two backups.
struct Snapshot {
    /// The shell command that puts this state in place.
    apply: String,
    contents: Contents,
}

/// Prints the command that applies the snapshot, for use in a script.
impl fmt::Display for Snapshot {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.apply)
    }
}

impl Lab {
    /// Sets up source `mail`, pool `disk` and tape pool `lto`.
    ///
    /// `source` and `pool` are extra config lines for `mail` and `lto`. `options` are flags for `tape-lab`.
    fn new(source: &str, pool: &str, options: &str) -> Self {
        let pool = format!("[pools.lto]\nkind = \"tape\"\ndrive = \"/dev/nst0\"\nblock_size = \"64K\"\n{pool}");
        Self { site: Site::new(source, &pool), options: options.to_owned(), snapshot_count: Cell::new(0) }
    }

    /// Changes the databases now, and saves their new state.
    fn snapshot(&self) -> Snapshot {
        let contents = self.site.write();
        let number = self.snapshot_count.get();
        self.snapshot_count.set(number + 1);
        assert!(self.site.program("cp").args(["-r", "data", &format!("v{number}")]).status().unwrap().success());
        Snapshot { apply: format!("cp v{number}/* data"), contents }
    }

    /// In the script, `l ARGUMENTS` runs lastset. Returns the exit code and the JSON of each such line.
    fn run(&self, script: &str) -> Vec<(i64, Value)> {
        let prelude = "l() { code=0; \"$0\" \"$@\" --json >>answers 2>>notices || code=$?; echo $code >>answers; }";
        let script = format!("{prelude}; : >answers; : >notices; set -e\n{script}");
        let _guest = GUEST.lock();
        let mut lab = self.site.program(LAB);
        lab.env("HOME", std::env::home_dir().unwrap())
            .args(["--state", "tapes", "--timeout", "600"])
            .args(self.options.split_whitespace());
        let output = lab.args(["--", "bash", "-c", &script, PROGRAM]).output().unwrap();
        assert!(output.status.success(), "{output:?}\n{}", self.read("answers"));
        let values: Vec<Value> =
            serde_json::Deserializer::from_str(&self.read("answers")).into_iter().map(Result::unwrap).collect();
        // Each command has written its JSON, and then its exit code.
        values.chunks(2).map(|pair| (pair[1].as_i64().unwrap(), pair[0].clone())).collect()
    }

    /// Runs a script whose `l` commands must exit with these codes, and returns the JSON of each.
    #[track_caller]
    fn expect(&self, codes: &[i64], script: &str) -> Vec<Value> {
        let (found, values): (Vec<i64>, Vec<Value>) = self.run(script).into_iter().unzip();
        assert_eq!(found, codes, "{values:#?}\n{}", self.read("notices"));
        values
    }

    fn read(&self, file: &str) -> String {
        fs::read_to_string(self.site.path(file)).unwrap_or_default()
    }

    fn image(&self, slot: u32) -> PathBuf {
        self.site.path(&format!("tapes/LAB{slot:03}L8.tap"))
    }

    /// Applies an action of `tape-lab image` to the cartridge in this slot.
    fn damage(&self, slot: u32, action: &str) {
        let mut lab = self.site.program(LAB);
        lab.env("HOME", std::env::home_dir().unwrap()).arg("image").arg(self.image(slot)).args(action.split(' '));
        assert!(lab.status().unwrap().success());
    }
}

fn message(value: &Value) -> &str {
    value["error"]["message"].as_str().unwrap_or_else(|| panic!("{value:#}"))
}

#[test]
#[ignore = "needs QEMU"]
fn a_full_spans_three_cartridges_and_comes_back_after_the_state_is_lost() {
    let lab = Lab::new("", &format!("{LIBRARY}\nbuffer_size = \"1M\""), "--capacity 3 --tapes 5 --cleaning 1");
    lab.site.insert("priv", 2400, 4000);
    let full = lab.snapshot();
    let first = lab.snapshot();
    let second = lab.snapshot();
    let backups = format!(
        "{full}; l backup mail -p lto\n{first}; l backup mail -p lto -t incremental\n{second}; l backup mail -p lto -t incremental"
    );
    let catalog = "l sets; l media list; l plan mail";
    let values =
        lab.expect(&[0; 11], &format!("{backups}\n{catalog}\nrm -r state; l media scan\n{catalog}\nl media inventory"));
    assert_eq!(values[0]["media"], json!(["LAB002L8", "LAB003L8", "LAB004L8"]));
    assert_eq!(values[2]["media"], json!(["LAB004L8"]));
    let before_scan = &values[3..6];
    let after_scan = &values[7..10];
    assert_eq!(before_scan, after_scan);
    let inventory = &values[10];
    assert_eq!(inventory[0]["state"], "cleaning");
    assert_eq!(inventory[1]["full"], true);
    assert_eq!(inventory[4]["state"], "unknown");
    assert!(!lab.read("tapes/moves").contains("CLN"));

    fs::remove_file(lab.site.path("tapes/moves")).unwrap();
    lab.expect(&[0], "l restore mail --into out");
    assert_eq!(lab.site.contents("out"), second.contents);
    assert_eq!(lab.read("tapes/moves"), "load LAB002L8\nload LAB003L8\nload LAB004L8\n");

    let bare = "mkdir bare; ln -s ../answers ../notices bare; cd bare; l init --tape $TAPE --changer $CHANGER; l media scan; l restore mail --into out";
    lab.expect(&[0; 3], bare);
    assert_eq!(lab.site.contents("bare/out"), second.contents);
}

#[test]
#[ignore = "needs QEMU"]
fn each_kind_of_damage_ends_in_another_route_or_an_exact_gap() {
    // Each cartridge gets one set: a full, a differential that holds generation 2, and a full that holds 2-3.
    let lab = Lab::new("", &format!("{LIBRARY}\nappend = false"), "");
    lab.site.insert("priv", 50, 4000);
    let one = lab.snapshot();
    let two = lab.snapshot();
    let three = lab.snapshot();
    let backups = format!(
        "{one}; l backup mail -p lto\n{two}; l backup mail -p lto -t differential\n{three}; l backup mail -p lto"
    );
    lab.expect(&[0; 3], &backups);
    let image = fs::read(lab.image(3)).unwrap();
    let catalog = fs::read(lab.site.path("state/catalog.db")).unwrap();
    for (damage, reaches_all) in [("unreadable 1:1", true), ("corrupt 1:1 100", true), ("cut 1:1", false), ("", false)]
    {
        fs::write(lab.image(3), &image).unwrap();
        fs::write(lab.site.path("state/catalog.db"), &catalog).unwrap();
        if damage.is_empty() {
            fs::remove_file(lab.image(3)).unwrap()
        } else {
            lab.damage(3, damage)
        }
        let code = if reaches_all { 0 } else { 3 };
        let report = &lab.expect(&[code], "rm -rf out; l restore mail --into out --accept-data-loss")[0];
        let reached = if reaches_all { &three } else { &two };
        assert_eq!(lab.site.contents("out"), reached.contents, "{damage}");
        assert!(!report["incidents"].as_array().unwrap().is_empty());
        if !reaches_all {
            let gap = &report["gaps"][0];
            assert_eq!(gap["first"], 3, "{damage}");
            assert_eq!(gap["last"], 3, "{damage}");
            assert_eq!(gap["media"], json!(["LAB003L8"]), "{damage}");
        }
    }
}

#[test]
#[ignore = "needs QEMU"]
fn after_a_write_error_nothing_is_truncated_and_the_next_cartridge_is_taken() {
    let lab = Lab::new("", LIBRARY, "--dirty");
    let first = lab.snapshot();
    lab.expect(&[0], &format!("{first}; l backup mail -p lto"));
    assert!(lab.read("notices").contains("asks to be cleaned"));
    lab.damage(1, "unwritable 7");
    let second = lab.snapshot();
    let incremental = "l backup mail -p lto -t incremental";
    let values = lab.expect(
        &[1, 0, 0],
        &format!("{second}; {incremental}; ls state/logs/mail/*2.log; {incremental}; l restore mail --into out"),
    );
    assert!(message(&values[0]).contains("write error"));
    assert_eq!(values[2]["media"], json!(["LAB001L8", "LAB002L8"]));
    assert_eq!(lab.site.contents("out"), second.contents);
}

#[test]
#[ignore = "needs QEMU"]
fn what_is_not_ours_to_write_keeps_its_bytes() {
    let lab = Lab::new("", "append = false", "--tapes 5 --write-protect 5");
    let swap = |slot: u32| format!("mtx unload; mtx load {slot}");
    let set_up = format!(
        "mtx load 1; tar cf $TAPE data\n{}; l backup mail -p lto\n{}; mv state mine; l backup mail -p lto; rm -r state; mv mine state\n{}; tar cf $TAPE data",
        swap(2),
        swap(3),
        swap(4)
    );
    lab.expect(&[0, 0], &set_up);
    lab.damage(4, "unreadable 0:0");
    let images = || [1, 2, 3, 4, 5].map(|slot| fs::read(lab.image(slot)).unwrap());
    let before = images();
    let attempts: String = (1..=5)
        .map(|slot| {
            format!("mtx load {slot}; l backup mail -p lto; l media label NEW; l drive test --yes; mtx unload\n")
        })
        .collect();
    // All three commands fail on each of the five cartridges, and so does a backup with no tape.
    let mut codes = vec![1; 16];
    // The rewinding device is an error in the config.
    codes.push(2);
    let script = format!("{attempts}l backup mail -p lto; sed -i s/nst0/st0/ lastset.toml; l backup mail -p lto");
    let values = lab.expect(&codes, &script);
    let reasons = [
        "another program's data",
        "not expired",
        "this catalog does not know",
        "cannot be read",
        "write-protected",
        "no tape",
    ];
    let backups = values.iter().step_by(3);
    for (backup, reason) in backups.zip(reasons) {
        assert!(message(backup).contains(reason), "{backup}");
    }
    assert!(values[16]["error"]["hint"].as_str().unwrap().contains("/dev/nst0"));
    assert!(images() == before);
}

#[test]
#[ignore = "needs QEMU"]
fn a_cartridge_ahead_is_adopted_and_one_behind_or_swapped_is_refused() {
    let lab = Lab::new("", LIBRARY, "");
    let one = lab.snapshot();
    let two = lab.snapshot();
    let three = lab.snapshot();
    let backup = "l backup mail -p lto";
    let script = format!(
        "{one}; {backup}; cp state/catalog.db old\n{two}; {backup}; cp old state/catalog.db\n{three}; {backup}; l restore mail --to gen:2 --into out"
    );
    lab.expect(&[0; 4], &script);
    assert!(lab.read("notices").contains("ahead of the catalog"));
    assert_eq!(lab.site.contents("out"), two.contents);

    lab.damage(1, "cut 5:0");
    let cut = fs::read(lab.image(1)).unwrap();
    let values = lab.expect(&[0, 0, 0], &format!("{backup}; l media list; l restore mail --into later"));
    assert_eq!(values[0]["media"], json!(["LAB002L8"]));
    assert_eq!(values[1][0]["state"], "damaged");
    assert_eq!(lab.site.contents("later"), three.contents);

    // Another tape turns up under the second one's barcode.
    fs::write(lab.image(2), &cut).unwrap();
    assert_eq!(lab.expect(&[0], backup)[0]["media"], json!(["LAB003L8"]));
    assert!(fs::read(lab.image(1)).unwrap() == cut);
    assert!(fs::read(lab.image(2)).unwrap() == cut);
}

#[test]
#[ignore = "needs QEMU"]
fn with_no_changer_a_hook_is_asked_and_no_writer_waits_for_the_tape() {
    let lab = Lab::new(
        "",
        "load_command = \"sh hook\"\nbuffer_size = \"1M\"\ncompression = \"none\"",
        "--capacity 1 --tapes 12",
    );
    lab.site.insert("priv", 9000, 4000);
    let snapshot = lab.snapshot();
    // The operator first puts the full cartridge back, and brings a blank one only once the database is free.
    let hook = "echo \"$LASTSET_PURPOSE $LASTSET_LABEL\" >>asked; n=$(wc -l <asked)
        case $n in 1) slot=1;; 2) slot=1;; *) slot=$((n - 1));; esac
        [ $LASTSET_PURPOSE = write ] || slot=$(expr \"${LASTSET_LABEL#lto-}\" + 0)
        [ $n != 3 ] || until python3 -c 'import sqlite3; sqlite3.connect(\"data/priv.db\").execute(\"BEGIN EXCLUSIVE\")'; do :; done
        mtx unload || true; mtx load $slot";
    fs::write(lab.site.path("hook"), hook).unwrap();
    let values =
        lab.expect(&[0, 0], &format!("{snapshot}; l backup mail -p lto; cp notices seen; l restore mail --into out"));
    assert!(lab.read("seen").contains("is lto-0001, which this set has just filled"));
    assert!(lab.read("asked").contains("read lto-0002"));
    assert!(values[0]["media"].as_array().unwrap().len() > 2);
    assert_eq!(lab.site.contents("out"), snapshot.contents);
}

#[test]
#[ignore = "needs QEMU"]
fn the_operator_can_say_that_a_tape_is_gone() {
    let lab = Lab::new("log_copies = 2", "", "");
    lab.site.step("backup mail --pool disk");
    let snapshot = lab.snapshot();
    let ask =
        "(sleep 3; echo gone) | script --quiet --return --command \"$0 restore mail --into out\" screen >/dev/null";
    let values =
        lab.expect(&[0, 0], &format!("{snapshot}; mtx load 1; l backup mail -p lto; mtx unload; {ask}; l media list"));
    assert!(lab.read("screen").contains("Load cartridge lto-0001 into /dev/nst0"));
    assert_eq!(values[1][1]["state"], "lost");
    assert_eq!(lab.site.contents("out"), snapshot.contents);
}

#[test]
#[ignore = "needs QEMU"]
fn a_rebuilt_catalog_does_not_count_on_a_cartridge_that_was_erased() {
    let lab = Lab::new("", &format!("{LIBRARY}\nappend = false"), "--capacity 2");
    lab.site.insert("priv", 2500, 1000);
    let script = "l backup mail -p lto; l media erase LAB001L8 --accept-data-loss --yes; rm -r state
                  l media scan -p lto; l plan mail";
    let values = lab.expect(&[0, 0, 0, 1], script);
    assert_eq!(values[0]["media"], json!(["LAB001L8", "LAB002L8"]));
    assert_eq!(values[3]["status"], "impossible");
}

#[test]
#[ignore = "needs QEMU"]
fn two_pools_share_a_library_and_its_cartridges_can_be_labelled_read_and_erased() {
    let second = "[pools.vault]\nkind = \"tape\"\ndrive = \"/dev/nst1\"\nchanger = \"/dev/sg2\"\ndrive_index = 1\nslots = \"3-4\"\neject = true";
    let lab = Lab::new("log_copies = 2", &format!("changer = \"/dev/sg2\"\n{second}"), "--drives 2 --capacity 2");
    let one = lab.snapshot();
    let two = lab.snapshot();
    let three = lab.snapshot();
    let script = format!(
        "l drive test -p lto --slot 2 --fill --yes; l media label MONDAY -p lto --slot 2
         {one}; l backup mail -p lto\n{two}; l backup mail -p lto -t incremental\n{three}; l backup mail -p vault
         l media erase MONDAY --yes; l media inventory; mtx unload; mtx load 3; l extract $TAPE --into out"
    );
    let values = lab.expect(&[0; 8], &script);
    assert_eq!(values[0]["checks"].as_array().unwrap().len(), 8);
    assert_eq!(values[2]["media"][0], "MONDAY");
    assert_eq!(values[3]["media"][0], "LAB001L8");
    assert_eq!(values[4]["media"][0], "LAB003L8");
    let inventory = &values[6];
    assert_eq!(inventory[1]["label"], "MONDAY");
    assert_eq!(inventory[1]["sets"], json!([]));
    assert_eq!(inventory[2]["drive"], Value::Null);
    assert_eq!(lab.site.contents("out/mail/set-3/databases"), three.contents);
}

#[test]
#[ignore = "needs QEMU"]
fn parity_repairs_each_kind_of_damage_on_encrypted_tape_and_a_bare_machine_restores() {
    let lab = Lab::new("", &format!("{LIBRARY}\nappend = false"), "--capacity 1");
    super::encryption::encrypt(&lab.site, "parity = '5%'");
    lab.site.insert("priv", 400, 4000);
    lab.site.insert("pub", 110, 4000);
    let snapshot = lab.snapshot();
    let values = lab.expect(&[0, 0], &format!("{snapshot}; l backup mail -p lto; l verify"));
    assert_eq!(values[0]["media"], json!(["LAB001L8", "LAB002L8"]));
    for (slot, damage) in [(1, "unreadable 0:0"), (1, "corrupt 1:0 100"), (2, "unreadable 1:1"), (2, "corrupt 1:5 9")] {
        lab.damage(slot, damage);
    }
    let bare = "mkdir bare; ln -s ../answers ../notices bare; cd bare; l init --tape $TAPE --changer $CHANGER";
    let values = lab.run(&format!("l verify; {bare}; l media scan; l restore mail --into out --identity ../key"));
    let (_, verification) = &values[0];
    for medium in verification["media"].as_array().unwrap() {
        assert_eq!(medium["result"], "repaired", "{values:#?}");
    }
    let (restore_code, _) = values[3];
    assert_eq!(restore_code, 0, "{values:#?}");
    assert_eq!(lab.site.contents("bare/out"), snapshot.contents, "{values:#?}");
}

#[test]
#[ignore = "needs QEMU"]
fn sets_are_copied_with_one_drive_and_only_expired_cartridges_are_recycled() {
    let lab = Lab::new("retention = { fulls = 1 }", &format!("{LIBRARY}\nappend = false"), "--tapes 3");
    let one = lab.snapshot();
    let two = lab.snapshot();
    let three = lab.snapshot();
    let script = format!(
        "{one}; l backup mail -p disk; l media copy --from disk -p lto; l media copy LAB001L8 -p lto; {two}; l backup mail -p lto
        l hold 2; l expire; l media label NEW --slot 1 --overwrite --yes; {three}; l backup mail -p lto; l backup mail -p lto
        l restore mail --into out; l restore mail --to set:2 --without mail-0001-full --into held"
    );
    let values = lab.expect(&[0, 0, 0, 0, 0, 0, 1, 0, 1, 0, 0], &script);
    assert_eq!(values[5]["recyclable"], json!(["LAB002L8"]));
    assert_eq!(values[7]["media"], json!(["LAB002L8"]));
    assert_eq!(values[10]["media"], json!(["LAB001L8"]));
    assert_eq!(lab.site.contents("out"), three.contents);
}

#[test]
#[ignore = "needs QEMU"]
fn an_expired_cartridge_is_judged_again_when_it_is_loaded_to_be_written_anew() {
    let lab = Lab::new("retention = { fulls = 1 }", &format!("{LIBRARY}\nappend = false"), "--tapes 2");
    let one = lab.snapshot();
    let two = lab.snapshot();
    let three = lab.snapshot();
    // The full that was kept goes bad after the expiry, so the expired full is needed after all.
    let script = format!(
        "{one}; l backup mail -p lto; {two}; l backup mail -p lto; l expire; l media mark LAB002L8 bad
        l backup mail -p lto; l restore mail --to set:1 --into out; l media mark LAB002L8 good"
    );
    let values = lab.expect(&[0, 0, 0, 0, 1, 0, 0], &script);
    assert_eq!(values[2]["recyclable"], json!(["LAB001L8"]));
    assert_eq!(lab.site.contents("out"), one.contents);

    // Of two sets that the first release has expired, the one that is promised comes back.
    lab.site.expire_unjudged("1, 2");
    let script = format!(
        "l media scan -p lto --no-salvage; l expire
        {three}; l backup mail -p lto; l restore mail --into out --overwrite"
    );
    let values = lab.expect(&[0; 4], &script);
    assert_eq!(values[1]["expired"], json!([1]));
    assert_eq!(values[2]["media"], json!(["LAB001L8"]));
    assert_eq!(lab.site.contents("out"), three.contents);

    // Without a scan, such a set is read and judged when a backup asks for its cartridge.
    lab.site.expire_unjudged("4");
    let values = lab.expect(&[1, 0], "l backup mail -p lto; l sets");
    assert_eq!(values[1][3]["state"], "complete");
    lab.site.expire_unjudged("2");
    assert_eq!(lab.expect(&[0], "l backup mail -p lto")[0]["media"], json!(["LAB002L8"]));
}

#[test]
#[ignore = "needs QEMU"]
fn a_known_cartridge_that_has_been_written_over_is_labelled_only_with_overwrite() {
    let lab = Lab::new("", LIBRARY, "--tapes 2");
    let script = "l media label OLD -p lto --slot 1; mt rewind; tar cf $TAPE data
                  l drive test -p lto --slot 1 --yes; l media label NEW -p lto --slot 1 --overwrite --yes; l media list";
    let values = lab.expect(&[0, 1, 0, 0], script);
    assert!(message(&values[1]).contains("another program's data"));
    assert_eq!(values[3].as_array().unwrap().iter().map(|medium| &medium["label"]).collect::<Vec<_>>(), ["NEW"]);
}
