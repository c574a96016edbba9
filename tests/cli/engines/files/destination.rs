//! What the restore of a tree does to its destination, and what it leaves alone there.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use serde_json::Value;

use crate::support::site::PROGRAM;
use crate::support::tree::{Home, NOBODY, assert_same, names, noise, picture};

/// Runs a script that may mount things. `$0` is the program.
#[track_caller]
fn with_own_mounts(home: &Home, script: &str) {
    let output = home.site.program("unshare").args(["--mount", "sh", "-exc", script, PROGRAM]).output().unwrap();
    assert!(
        output.status.success(),
        "{}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    );
}

fn report_in(home: &Home, file: &str) -> Value {
    serde_json::from_slice(&fs::read(home.site.path(file)).unwrap()).unwrap()
}

#[test]
fn equal_files_are_left_alone_and_need_no_medium() {
    let home = Home::new("", "");
    home.put("large", noise(1, 3 << 20));
    home.put("mode", "only the mode changes");
    home.put("linked", "gets a second name");
    home.shell("ln home/large home/second; ln -s large home/link");
    home.backup("full");
    home.put("rotten", noise(2, 5000));
    let expected = home.backup("incremental");
    let stamps = || {
        ["large", "link", "keep"]
            .map(|name| home.at(name).symlink_metadata().unwrap())
            .map(|file| (file.ino(), file.ctime_nsec()))
    };
    let before = stamps();
    home.shell("cp -p home/rotten time; printf x | dd of=home/rotten conv=notrunc; touch -r time home/rotten; chmod 600 home/mode");
    // Were the full read, this would show.
    fs::write(home.site.medium(1), vec![0; fs::metadata(home.site.medium(1)).unwrap().len() as usize]).unwrap();
    let report = home.site.ok("restore home --overwrite");
    assert_eq!(report["files"]["unchanged"], 6);
    assert_same(&home.picture(), &expected);
    assert_eq!(stamps(), before);
}

#[test]
fn an_equal_file_that_has_become_a_hard_link_is_made_a_file_of_its_own_again() {
    let home = Home::new("", "");
    home.put("one", noise(1, 5000));
    home.put("two", noise(1, 5000));
    let expected = home.backup("full");
    home.shell("ln -f home/one home/two");
    assert_eq!(home.site.ok("restore home --overwrite")["restored"][0]["displaced"], Value::Null);
    assert_same(&home.picture(), &expected);
}

#[test]
fn a_displaced_file_does_not_stay_in_a_folder_that_programs_read() {
    let home = Home::new("", "");
    home.put("conf.d/site.conf", "old");
    home.backup("full");
    home.put("conf.d/site.conf", "new");
    let report = home.site.ok("restore home --overwrite --path home/conf.d/site.conf");
    assert_eq!(home.site.files("home/conf.d"), ["site.conf"]);
    let displaced = Path::new(report["restored"][0]["displaced"]["path"].as_str().unwrap());
    assert!(!displaced.starts_with(home.at("")));
    assert_eq!(fs::read_to_string(displaced).unwrap(), "new");
}

#[test]
fn what_the_backup_left_out_stays_also_in_a_new_folder_and_with_another_config() {
    let home = Home::new("exclude = ['*.iso']\nexclude_caches = true", "");
    let tag = "Signature: 8a477f597d28d172789f06886806bc55";
    home.put("cache/CACHEDIR.TAG", tag);
    home.put("cache/object", "x");
    home.put("false/CACHEDIR.TAG", "no signature");
    home.put("false/object", "x");
    home.backup("full");
    assert!(home.restored(0, "").keys().filter(|path| path.ends_with("object")).eq(["/false/object"]));

    home.configure("paths = ['home']", "");
    for name in ["film.iso", "new/deep/film.iso", "new/deep/note", "new/other/note"] {
        home.put(name, "x");
    }
    home.site.ok("restore home --overwrite");
    assert!(home.at("film.iso").exists() && home.at("cache/object").exists());
    assert!(picture(&home.at("new")).keys().eq(["", "/deep", "/deep/film.iso"]));
}

#[test]
#[ignore = "needs root"]
fn a_large_disk_is_restored_beside_a_small_state_folder_also_after_a_failure() {
    let home = Home::new("", "volume_size = '5M'");
    for number in 0..4 {
        home.put(&format!("disk/{number}"), noise(number, 2 << 20));
    }
    home.backup("full");
    home.shell(
        "mv home wanted; mkdir home state/staging; cp -a media whole; rm media/*.2.bkf; cp whole/*.1.bkf media || :",
    );
    with_own_mounts(
        &home,
        r#"mount -t tmpfs -o size=1m none state/staging; mount -t tmpfs -o size=1m none home
           mkdir home/disk; mount -t tmpfs -o size=10m none home/disk
           head -c $(stat -c %s whole/*.2.bkf) /dev/zero >media/home-0001-full.2.bkf
           if "$0" restore home --overwrite; then exit 1; fi
           test -n "$(ls home/disk/.lastset-incoming-*)"; test -z "$(ls home/disk)"
           cp -p wanted/disk/0 home/disk
           cp whole/* media; "$0" media mark home-0001-full.2 good; "$0" restore home --overwrite
           diff -r wanted home; test $(stat -c %Y home/disk) = $(stat -c %Y wanted/disk)"#,
    );
}

#[test]
#[ignore = "needs root"]
fn a_disk_that_the_tree_was_not_on_is_never_touched() {
    let home = Home::new("", "");
    home.put("usb/hidden", "under the mount point");
    with_own_mounts(
        &home,
        r#"mkdir home/data home/rotated; for disk in data rotated; do mount -t tmpfs none home/$disk; echo old >home/$disk/file; done
           "$0" backup home
           umount home/rotated; mkdir -p home/new/disk; echo new >home/data/file; echo x >home/new/note
           for disk in usb rotated new/disk; do mount -t tmpfs none home/$disk; echo mine >home/$disk/photo; done
           "$0" restore home --overwrite --json >report || test $? = 3
           for disk in usb rotated new/disk; do test "$(ls -A home/$disk)" = photo; done
           test ! -e home/new/note; grep old home/data/file; test "$(ls home/data)" = file; grep new home/data/.lastset.displaced-*/file
           "$0" restore home --overwrite --path home/rotated; grep old home/rotated/file"#,
    );
    let files = &report_in(&home, "report")["files"];
    assert_eq!(names(&files["skipped"]), ["file", "hidden"]);
    assert_eq!(files["left_alone"]["count"], 3);
    assert_eq!(files["displaced_in_place"], 1);
}

#[test]
#[ignore = "needs root"]
fn a_user_restores_into_read_only_folders_of_their_own() {
    let home = Home::new("", "");
    home.put("locked/inner/file", "old");
    home.shell(&format!(
        "chown -R {NOBODY}:{NOBODY} home; chmod 555 home/locked home/locked/inner; chmod 444 home/keep"
    ));
    let expected = home.backup("full");
    home.put("locked/inner/file", "new");
    let (code, report) = home.as_nobody("restore home --overwrite --path home/locked/inner/file");
    assert_eq!(code, 0, "{report:#}");
    assert_eq!(fs::read_to_string(home.at("locked/inner/file")).unwrap(), "old");
    assert_eq!(home.at("locked/inner").metadata().unwrap().mode() & 0o777, 0o555);

    home.put("locked/extra/file", "x");
    rustix::fs::setxattr(home.at("keep"), "user.later", b"x", rustix::fs::XattrFlags::empty()).unwrap();
    home.shell(&format!("chown -R {NOBODY}:{NOBODY} home; chmod 555 home/locked/extra"));
    let (code, report) = home.as_nobody("restore home --overwrite");
    assert_eq!(code, 0, "{report:#}");
    assert_same(&home.picture(), &expected);
}

#[test]
#[ignore = "needs root and ntfs-3g"]
fn names_that_clash_on_a_disk_that_ignores_case_are_listed_and_never_merged() {
    let home = Home::new("", "");
    for name in ["README", "readme", "Docs/a", "docs/b"] {
        home.put(name, name);
    }
    home.backup("full");
    with_own_mounts(
        &home,
        r#"truncate -s 8M image; mkntfs -qfF image; mkdir out; lowntfs-3g -o ignore_case image out; trap 'umount out' EXIT
           for run in first second; do
               "$0" restore home --into out --overwrite --json >$run || test $? = 3
               test "$(cat out$PWD/home/readme)" = README; test "$(ls out$PWD/home/docs)" = a
           done"#,
    );
    for run in ["first", "second"] {
        assert_eq!(names(&report_in(&home, run)["files"]["skipped"]), ["docs", "b", "readme"], "{run}");
    }
}

#[test]
fn a_folder_that_is_excluded_today_and_a_database_that_was_another_source_s_are_not_cleared() {
    let home = Home::new("[sources.app]\nengine = 'sqlite'\ndatabases = ['home/app.db']", "");
    home.put("app.db", "left out");
    home.put("vm/deep/old", "x");
    home.backup("full");
    home.configure("paths = ['home']\nexclude = ['vm/']", "");
    home.put("vm/deep/new", "x");
    assert_eq!(home.site.ok("restore home --overwrite")["restored"][0]["displaced"], Value::Null);
    assert!(home.at("app.db").exists() && home.at("vm/deep/new").exists());
}

#[test]
#[ignore = "needs root"]
fn the_state_and_the_media_stay_where_a_bind_mount_shows_them() {
    let home = Home::new("", "");
    home.shell("mkdir view");
    home.configure("paths = ['view']\nexclude = ['/view']", "");
    with_own_mounts(
        &home,
        r#"mount --bind . view; "$0" backup home; "$0" restore home --overwrite
           test -e state/catalog.db; test -e media/home-0001-full.bkf
           echo mine >media/note; "$0" backup home; "$0" restore home --overwrite; test -e media/home-0002-full.bkf"#,
    );
}

#[test]
fn files_with_names_like_ours_are_the_user_s() {
    let home = Home::new("", "");
    home.put(".lastset-incoming", "mine");
    home.put(".lastset-incoming-notes/file", "mine");
    let expected = home.backup("full");
    home.put("keep", "changed");
    home.site.ok("restore home --overwrite");
    assert_same(&home.picture(), &expected);
    assert_same(&home.restored(0, ""), &expected);
}

#[test]
#[ignore = "needs root"]
fn the_files_of_a_share_that_an_incremental_did_not_see_are_not_put_back() {
    let home = Home::new("", "");
    for name in ["share/edited", "share/deep/edited", "share/deleted"] {
        home.put(name, "old");
    }
    with_own_mounts(
        &home,
        r#"mv home/share real; mkdir home/share; mount --bind real home/share; "$0" backup home; umount home/share
           echo new | tee real/edited real/deep/edited real/deep/added; rm real/deleted
           "$0" backup home --type incremental || test $? = 3
           mount --bind real home/share; "$0" restore home --overwrite --json >report || test $? = 3
           for name in edited deep/edited deep/added; do grep new real/$name; done; grep old real/deleted"#,
    );
    assert!(names(&report_in(&home, "report")["files"]["skipped"]).contains(&"edited"));
}

#[test]
#[ignore = "needs root"]
fn a_disk_that_a_backup_would_not_enter_today_is_not_cleared() {
    let home = Home::new("", "");
    with_own_mounts(
        &home,
        r#"mkdir home/disk; mount -t tmpfs none home/disk; echo old >home/disk/file; "$0" backup home
           sed -i '/^paths/a one_file_system = true' lastset.toml; echo new >home/disk/added
           "$0" restore home --overwrite; grep new home/disk/added"#,
    );
    assert_eq!(home.site.ok("sets").as_array().unwrap().len(), 1);
}

#[test]
#[ignore = "needs root"]
fn the_incoming_folder_of_a_restore_that_is_forgotten_is_named() {
    let home = Home::new("", "");
    home.backup("full");
    with_own_mounts(
        &home,
        r#"mkdir out; mount -t tmpfs none out; mkdir out/.lastset-incoming-0123456789ab
           "$0" restore home --into out --json >report; test -d out/.lastset-incoming-0123456789ab"#,
    );
    let warnings = report_in(&home, "report")["warnings"].to_string();
    assert_eq!(warnings.matches("rm -r").count(), 1, "{warnings}");
    assert!(warnings.contains("out/.lastset-incoming-0123456789ab"), "{warnings}");
}

#[test]
#[ignore = "needs root and ntfs-3g"]
fn extract_does_not_merge_names_on_a_disk_that_ignores_case() {
    let home = Home::new("", "");
    home.put("README", "upper");
    home.put("readme", "lower");
    home.put("twin", "upper");
    home.backup("full");
    with_own_mounts(
        &home,
        r#"truncate -s 8M image; mkntfs -qfF image; mkdir out; lowntfs-3g -o ignore_case image out; trap 'umount out' EXIT
           "$0" extract media/*.bkf --into out --overwrite --json >report || test $? = 3
           test "$(cat $(find out -name readme))" = upper; test "$(cat $(find out -name twin))" = upper"#,
    );
    let problems = report_in(&home, "report")["problems"].to_string();
    assert!(problems.contains("readme is left out: its name clashes"), "{problems}");
}
