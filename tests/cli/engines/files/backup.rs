//! Backups and restores of file trees, judged by content and metadata.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::support::site::{PROGRAM, parse, range, wait_until};
use crate::support::tree::{Home, NOBODY, SINGLE_FILES, assert_same, names, noise, picture};

#[test]
#[ignore = "slow"]
fn random_edits_restore_at_every_point_also_after_a_rebuild() {
    let pools = ["", "append = true\ncompression = \"none\"", "volume_size = \"64K\""];
    for (seed, pool) in (0..).zip(pools) {
        let mut random = fastrand::Rng::with_seed(seed);
        let home = Home::new("", pool);
        let mut pictures = vec![home.backup("full")];
        for round in 0..14 {
            home.edit(&mut random);
            let kinds = ["full", "copy", "incremental", "incremental", "incremental", "differential", "differential"];
            pictures.push(home.backup(random.choice(kinds).unwrap()));
            if round == 8 {
                home.shell("rm -r state");
                home.site.ok("media scan");
            }
        }
        for (set, expected) in (1..).zip(&pictures) {
            assert_same(&home.restored(0, &format!("--to set:{set}")), expected);
        }
        // These restores are in place, so each starts from the state that the last one left. Each lacks one medium.
        for _ in 0..5 {
            let dead = home.site.label(random.usize(2..=15));
            let set = random.usize(1..=15);
            let (code, report) =
                home.site.run(&format!("restore home --overwrite --accept-data-loss --to set:{set} --without {dead}"));
            if let Some(reached) = report["reaches"]["generation"].as_u64() {
                assert!(code == 3 || code == 0 && reached == set as u64, "{report:#}");
                if reached == set as u64 && code == 3 {
                    assert_ne!(report["lost_files"]["count"], 0, "{report:#}");
                } else if report["files"]["skipped"]["count"] == 0 {
                    assert_same(&home.picture(), &pictures[reached as usize - 1]);
                }
            } else {
                assert_eq!(report["status"], "impossible", "{report:#}");
            }
        }
    }
}

#[test]
#[ignore = "needs root and setfacl"]
fn every_kind_of_file_and_name_comes_back() {
    for pool in ["", "compression = \"none\""] {
        let home = Home::new("", pool);
        home.backup("full");
        home.add_oddities();
        let expected = home.backup("incremental");
        assert!(fs::metadata(home.site.medium(2)).unwrap().len() < 1 << 20, "holes are not stored");
        // Restored files must not inherit the default ACL of the target folder.
        home.shell("mkdir out; setfacl -d -m u:77:rwx out");
        home.site.ok("restore home --into out");
        assert_same(&picture(&home.out("")), &expected);
        assert!(fs::metadata(home.out("odd/sparse")).unwrap().blocks() < 200);

        home.restore(0, "--path home/third");
        assert_eq!(fs::read_to_string(home.out("third")).unwrap(), "one\n");
        assert!(!home.out("odd").exists());
        let report = home.site.ok("restore home --overwrite");
        assert_same(&home.picture(), &expected);
        assert_eq!(report["restored"][0]["displaced"], Value::Null);

        let extracted = home.site.ok(&format!("extract {} --into plain", home.site.medium(2).display()));
        assert_eq!(extracted["replaced"], 0, "no two names collide");
        assert_eq!(extracted["problems"], json!([]), "no two names collide");
        assert!(!home.site.text("find line").contains('\x1B'));
    }
}

#[test]
fn an_incremental_takes_what_has_changed_and_a_differential_stands_in_for_it() {
    let home = Home::new("", "");
    home.put("big", noise(1, 300_000));
    home.put("gone", "soon");
    home.site.fails("backup home --type incremental", "no base");
    home.site.fails("roll home", "keeps no logs");
    let first = home.backup("full");
    home.shell("rm home/gone; echo 2 >home/two");
    let report = home.site.ok("backup home --type incremental");
    assert_eq!(report["generations"], range(2, 2));
    assert_eq!(report["files"]["taken"], 2);
    assert_eq!(report["files"]["deleted"], 1);
    assert!(report["bytes_stored"].as_u64().unwrap() < 20_000);
    home.put("three", "3");
    let third = home.backup("differential");
    home.put("four", "4");
    let fourth = home.backup("incremental");

    let [full, dead, differential, last] = [1, 2, 3, 4].map(|set| home.site.label(set));
    home.site.ok(&format!("media mark {dead} bad"));
    assert_eq!(home.site.ok("plan home")["media"], json!([full, differential, last]));
    assert_same(&home.restored(0, ""), &fourth);
    assert_same(&home.restored(3, &format!("--without {last} --accept-data-loss")), &third);
    let partial_plan = home.site.exits(3, &format!("plan home --without {differential}"));
    let gaps = &partial_plan["gaps"];
    // The times differ from run to run, so they are taken from the plan itself.
    let expected_gap = json!({
        "first": 2,
        "last": 3,
        "media": [dead, differential],
        "expired": false,
        "from": gaps[0]["from"],
        "until": gaps[0]["until"],
    });
    assert_eq!(*gaps, json!([expected_gap]));
    assert_eq!(names(&partial_plan["lost_files"]), ["two"]);
    assert_same(&home.restored(0, &format!("--without {differential} --to gen:1")), &first);

    home.site.ok(&format!("media mark {differential} lost"));
    assert_eq!(home.site.fails("backup home --type incremental", "refused"), -611);
    home.put("five", "5");
    let fifth = home.backup("differential");
    assert_same(&home.restored(0, ""), &fifth);

    // In a restore set by set, a differential replaces all the sets between it and the full.
    home.shell("rm -r out");
    home.site.ok("restore home --set 1 --into out");
    assert!(!home.out("").exists());
    home.site.ok("restore home --set 5 --last-backup-set");
    assert_same(&picture(&home.out("")), &fifth);
}

#[test]
fn a_long_chain_folds() {
    let home = Home::new("", "append = true");
    home.backup("full");
    for round in 0..52 {
        home.put(&format!("{}", round % 20), round.to_string());
        fs::remove_file(home.at(&format!("{}", (round + 7) % 20))).ok();
        home.site.ok("backup home --type incremental");
    }
    assert_same(&home.restored(0, ""), &home.picture());
}

#[test]
#[ignore = "needs root"]
fn excludes_other_file_systems_and_our_own_folders_are_left_out_and_left_alone() {
    let home = Home::new("", "");
    for name in ["a.tmp", "sub/b.tmp", "sub/keep.tmp", "cache/x", "sub/cache", "top/only", "sub/top", "whole/path"] {
        home.put(name, name);
    }
    let whole = home.at("whole");
    let lines = format!(
        "exclude = ['*.tmp', '!keep.tmp', 'cache/', '/home/top', '{}', '/out', '/lastset.toml']",
        whole.display()
    );
    home.configure(&format!("paths = ['.']\none_file_system = true\n{lines}"), "");
    let script =
        "mkdir home/disk; mount -t tmpfs none home/disk; echo x >home/disk/x; \"$0\" backup home; \"$0\" backup home
                  echo new >home/new; \"$0\" restore home --overwrite; test -e home/disk/x";
    let output = home
        .site
        .program("unshare")
        .args(["--map-root-user", "--mount", "sh", "-ec", script, PROGRAM])
        .output()
        .unwrap();
    let displaced = format!("{}.displaced-", home.site.path("").display().to_string().trim_end_matches('/'));
    home.shell(&format!("test -e {displaced}*/home/new; rm -r {displaced}*"));
    assert!(output.status.success(), "{output:?}");
    assert!(!home.at("new").exists());
    assert!(home.at("a.tmp").exists());
    assert!(home.at("cache/x").exists());

    let restored = home.restored(0, "");
    assert!(
        restored.keys().eq(["", "/disk", "/keep", "/sub", "/sub/cache", "/sub/keep.tmp", "/sub/top"]),
        "{restored:#?}"
    );
    assert_eq!(fs::read_dir(home.out("..")).unwrap().count(), 1, "neither state nor media");
}

#[test]
fn an_empty_or_missing_root_is_no_mass_deletion() {
    let home = Home::new("", "");
    let expected = home.backup("full");
    home.shell("mv home away");
    home.site.fails("backup home --type incremental", "cannot be read");
    home.shell("mkdir -p home/lost+found");
    home.site.fails("backup home", "is empty");
    assert_eq!(home.site.ok("sets").as_array().unwrap().len(), 1);
    assert_same(&home.restored(0, ""), &expected);
    home.shell("rmdir home/lost+found");
    home.configure("paths = 'home'\nallow_empty = true", "");
    home.backup("incremental");
    assert_eq!(home.restored(0, "").len(), 1);
}

#[test]
#[ignore = "needs root"]
fn what_cannot_be_read_is_listed_kept_as_it_was_and_taken_next_time() {
    let home = Home::new("", "");
    home.put("secret", "first");
    home.put("private/inner", "first");
    assert_eq!(home.as_nobody("backup home").0, 0);
    home.shell("cd home; echo second >secret; echo new >never; chmod 600 secret never; chmod 700 private");
    for kind in ["incremental", "incremental", "full"] {
        let (code, report) = home.as_nobody(&format!("backup home --type {kind}"));
        assert_eq!(code, 3, "{report:#}");
        assert_eq!(names(&report["files"]["skipped"]), ["never", "private", "secret"], "{report:#}");
        let report = home.restore(3, "");
        assert!(names(&report["files"]["skipped"]).contains(&"never"));
        assert!(!home.out("never").exists());
        assert_eq!(fs::read_to_string(home.out("secret")).unwrap(), "first");
        assert_eq!(fs::read_to_string(home.out("private/inner")).unwrap(), "first");
    }
    let expected = home.backup("incremental");
    assert_same(&home.restored(0, ""), &expected);
}

#[test]
#[ignore = "needs strace"]
fn a_file_that_shrinks_or_vanishes_under_the_backup_is_listed_never_padded_and_taken_again() {
    // A file of 3 MiB is read at once, and one of 20 MiB is announced to the medium before its end has been read.
    for (pool, size, held_read) in [("", 20 << 20, 2), (SINGLE_FILES, 20 << 20, 2), ("", 3 << 20, 1)] {
        let home = Home::new("", pool);
        let log = noise(1, size);
        home.put("a-log", &log);
        home.put("z-vanishing", noise(2, 5 << 20));
        let mut strace = home.site.program("strace");
        let delay = format!("inject=pread64:delay_enter=1000000:when={held_read}");
        strace.args(["-f", "-o", "trace", "-e", "trace=pread64", "-e", &delay, "-P"]).arg(home.at("a-log"));
        let child = strace.args([PROGRAM, "backup", "home", "--json"]).stdout(Stdio::piped()).spawn().unwrap();
        let trace = || fs::read_to_string(home.site.path("trace")).unwrap_or_default();
        wait_until(|| trace().matches("pread64(").count() == held_read);
        home.shell(&format!("truncate -s {} home/a-log; rm home/z-vanishing", size / 2));
        let (code, report) = parse(&child.wait_with_output().unwrap());
        assert_eq!(code, 3, "{report:#}");
        assert_eq!(names(&report["files"]["skipped"]), ["a-log", "z-vanishing"], "{report:#}");
        assert_eq!(names(&home.restore(3, "")["files"]["skipped"]), ["a-log"]);
        assert!(fs::read(home.out("a-log")).unwrap() == log[..size / 2]);
        if pool.is_empty() {
            home.site.run("extract media/home-0001-full.bkf --into plain");
            home.shell("cmp home/a-log plain/home/set-1/files/$PWD/home/a-log");
        }
        let expected = home.backup("incremental");
        assert_same(&home.restored(0, ""), &expected);
    }
}

#[test]
#[ignore = "needs root"]
fn without_root_the_data_is_restored_and_lost_metadata_is_reported() {
    let home = Home::new("", "");
    home.add_oddities();
    home.backup("full");
    let (code, report) = home.as_nobody("restore home --into out");
    assert_eq!(code, 3, "{report:#}");
    assert_eq!(names(&report["files"]["skipped"]), ["disk", "null"], "{report:#}");
    let lost = &report["files"]["lost_metadata"];
    let reason = |name: &str| {
        let index = names(lost).iter().position(|listed| *listed == name).unwrap();
        &lost["files"][index]["reason"]
    };
    assert_eq!(reason("setuid"), "owner, extended attributes, mode");
    assert_eq!(reason("plain"), "owner");
    let setuid = fs::metadata(home.out("odd/setuid")).unwrap();
    assert_eq!(setuid.uid(), NOBODY);
    assert_eq!(setuid.mode() & 0o7777, 0o750);
    assert_eq!(fs::read_to_string(home.out("odd/closed/file")).unwrap(), "in\n");
    let (code, again) = home.as_nobody("restore home --into out --overwrite --path home/odd/closed");
    assert_eq!(code, 0, "{again:#}");
    assert_eq!(again["files"]["restored"], 2, "{again:#}");
}

#[test]
fn a_restore_in_place_asks_first_and_keeps_what_it_displaces() {
    let home = Home::new("", "");
    for name in ["edited", "deleted", "folder/inner"] {
        home.put(name, "old");
    }
    let expected = home.backup("full");
    home.shell(
        "mkdir elsewhere; cd home; echo new >edited; echo new >added; rm -r deleted folder; ln -s ../elsewhere folder",
    );
    home.site.fails("restore home", "exists");
    home.site.fails("restore home --into / --overwrite", "itself");
    home.site.ok("restore home --path home/deleted");
    assert!(home.at("deleted").exists());
    assert!(home.at("added").exists());
    let writer = fs::File::options().append(true).open(home.at("edited")).unwrap();
    home.site.fails("restore home --overwrite", "in use");
    drop(writer);

    let report = home.site.ok("restore home --overwrite");
    assert_same(&home.picture(), &expected);
    let displaced = std::path::Path::new(report["restored"][0]["displaced"]["path"].as_str().unwrap());
    assert!(picture(displaced).keys().eq(["", "/added", "/edited", "/folder"]));
    assert_eq!(fs::read_to_string(displaced.join("edited")).unwrap(), "new\n");
    assert_eq!(home.site.files("elsewhere").len(), 0);
}

#[test]
#[ignore = "needs root"]
fn a_run_as_root_leaves_nothing_that_the_usual_user_cannot_use() {
    let home = Home::new("[sources.mail]\nengine = 'sqlite'\ndatabases = ['home/mail.db']", "");
    home.shell("sqlite3 home/mail.db 'CREATE TABLE t (a)'");
    assert_eq!(home.as_nobody("init").0, 0);
    for command in [
        "backup home",
        "backup mail",
        "hold 1",
        "heal",
        "drill mail",
        "restore mail --into out",
        "schedule run-due",
        "media scan --rebuild",
    ] {
        home.site.ok(command);
        home.shell("! find state media ! -uid 65534 | grep .");
    }
}
