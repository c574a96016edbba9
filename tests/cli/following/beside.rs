//! The other commands beside a follower.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::Signal;

use super::*;
use crate::support::site::wait_until;

#[test]
fn following_needs_the_key_and_one_follower() {
    let site = Site::new("", "");
    for arguments in ["follow", "follow mail"] {
        let error = &site.exits(2, arguments)["error"];
        assert!(error["hint"].as_str().unwrap().contains("continuous = {"), "{error}");
    }
    site.edit_config("[pools", "continuous = {}\n[pools");
    assert!(has_problem(&site.ok("status"), "critical", "nothing is following it"));
    let follower = site.follow();
    site.logged();
    site.fails("follow", "being followed already");

    follower.freeze();
    assert!(has_problem(&site.ok("status"), "critical", "does not answer"));
    assert!(site.text("status --prometheus").contains("lastset_following{source=\"mail\"} 0"));
}

#[test]
fn backups_of_every_type_meet_a_follower_under_a_steady_writer() {
    let site = Site::followed(TO_DISK);
    let _follower = site.follow();
    let application = site.application("priv");
    let _neighbour = site.application("pub");
    site.shipped();
    let is_over = AtomicBool::new(false);
    let outcomes = std::thread::scope(|scope| {
        let is_over = &is_over;
        scope.spawn(move || {
            while !is_over.load(Ordering::Relaxed) {
                application
                    .execute("INSERT OR REPLACE INTO t VALUES (abs(random() % 50), randomblob(900))", [])
                    .unwrap();
                std::thread::sleep(std::time::Duration::from_millis(3));
            }
        });
        let backups = ["full", "incremental", "copy", "differential", "full --database pub"];
        let mut commands = backups.map(|kind| format!("backup mail --type {kind}")).to_vec();
        commands.extend(["roll mail", "verify", "risk", "expire", "media scan", "drill mail"].map(String::from));
        let outcomes: Vec<_> = commands.into_iter().map(|command| (site.run(&command), command)).collect();
        is_over.store(true, Ordering::Relaxed);
        outcomes
    });
    for ((code, report), command) in outcomes {
        assert_eq!(code, 0, "{command}: {report:#}");
        assert!(!report.to_string().contains("outside the WAL"), "{command}: {report:#}");
        if let Some(set) = report["set"].as_u64().filter(|_| command.starts_with("backup")) {
            assert_eq!(site.restored(0, &format!("--to set:{set} --no-live-logs")).len(), 2);
        }
    }
    site.shipped();
    assert_eq!(site.restored(0, "--no-live-logs"), site.contents("data"));
}

#[test]
fn a_command_that_holds_the_source_does_not_stall_following() {
    let site = Site::followed(TO_DISK);
    let _follower = site.follow();
    site.shipped();
    let lock = fs::File::open(site.path("state/locks/source-mail.lock")).unwrap();
    lock.lock().unwrap();
    let contents = site.write();
    site.shipped();
    let bare = site.bare_machine();
    bare.ok("media scan");
    assert_eq!(bare.restored(0, ""), contents);
}

#[test]
fn a_restore_in_place_pauses_the_follower_which_then_goes_on() {
    let site = Site::followed(TO_DISK);
    drop(site.application("priv"));
    let _follower = site.follow();
    site.shipped();
    let good = site.write();
    let point = site.shipped();
    site.sql("priv", "DELETE FROM t");
    let emptied = site.contents("data");

    site.ok(&format!("restore mail --to gen:{point} --overwrite"));
    assert_eq!(site.contents("data"), good);
    let restored = site.shipped();
    assert_eq!(site.restored(0, "--no-live-logs"), good);
    // The follower took the last commit before it let go, so the restore can be undone.
    assert_eq!(site.restored(0, &format!("--to gen:{}", point + 1)), emptied);
    let contents = site.write();
    assert!(site.shipped() > restored);
    assert_eq!(site.restored(0, "--no-live-logs"), contents);
}

#[test]
fn the_daemon_follows_restarts_its_follower_and_obeys_a_reload() {
    let site = Site::followed(TO_DISK);
    let daemon = site.start("daemon");
    site.shipped();
    let children = format!("/proc/{0}/task/{0}/children", daemon.id());
    site.shell(&format!("kill -9 $(cat {children})"));
    let contents = site.write();
    site.shipped();
    assert_eq!(site.restored(0, "--no-live-logs"), contents);
    assert!(site.event_numbers().contains(&1071));

    site.edit_config("continuous", "#");
    daemon.signal(Signal::HUP);
    wait_until(|| fs::read_to_string(&children).unwrap().is_empty());
    assert_eq!(daemon.stop().0, 0);

    // Without the key, the next backup takes what was followed, and nothing is left in the state folder.
    let contents = site.step("backup mail --type incremental");
    assert_eq!((site.live_logs(), local_batches(&site)), (vec![], vec![]));
    assert_eq!(site.restored(0, ""), contents);
}

#[test]
fn a_rebuilt_catalog_and_a_state_folder_that_was_put_back_are_survived() {
    let site = Site::followed(TO_DISK);
    let follower = site.follow();
    site.write();
    site.shipped();
    site.ok("media scan --rebuild");
    let contents = site.write();
    site.shipped();
    assert_eq!(site.restored(0, "--no-live-logs"), contents);
    follower.stop();

    site.shell("cp -a state old-state");
    let follower = site.follow();
    let overtaken = site.write();
    let point = site.shipped();
    site.shell("mv state new-state && mv old-state state");
    assert_eq!(follower.end().0, 1);
    let contents = site.write();
    let _follower = site.follow();
    site.shipped();
    let bare = site.bare_machine();
    bare.ok("media scan");
    assert_eq!(bare.restored(0, ""), contents);
    assert_eq!(bare.restored(0, &format!("--to gen:{point}")), overtaken);
}

/// Backs up generation 2, puts the machine back to before it, and follows up to `last` again while the pool is away.
fn follow_numbers_twice(last: usize) -> Site {
    let site = Site::followed(TO_DISK);
    let follower = site.follow();
    site.shipped();
    follower.stop();
    site.shell("mkdir old; cp -a state data old");
    site.step("backup mail");
    site.shell("rm -r state data; mv old/* .; mv media away");

    let follower = site.follow();
    for count in 1..last {
        site.insert("pub", 5, 500);
        wait_until(|| local_batches(&site).len() == count);
    }
    drop(follower);
    site
}

#[test]
fn generations_that_were_followed_twice_while_the_pool_was_away_are_not_mixed() {
    for (last, command) in [(2, "sets"), (5, "roll mail")] {
        let site = follow_numbers_twice(last);
        site.ok(command);
        site.rename("away", "media");
        let _follower = site.follow();
        wait_until(|| site.files("media").iter().filter(|name| name.ends_with("-copy.bkf")).count() == 2);
        let contents = site.write();
        site.shipped();
        assert_eq!(site.restored(0, "--no-live-logs"), contents);
    }
}

#[test]
fn a_restore_set_by_set_and_a_copy_to_another_pool_take_followed_sets() {
    let site = Site::new(&format!("continuous = {{ {TO_DISK} }}"), "[pools.usb]\nkind = 'disk'\npath = 'usb'");
    let follower = site.follow();
    close_generations(&site, 70);
    site.shipped();
    follower.stop();
    let contents = site.contents("data");

    site.ok("media copy --source mail --pool usb");
    assert_eq!(site.ok("media copy --source mail --pool usb")["written"].as_array().unwrap().len(), 0);
    assert_eq!(site.restored(0, "--pool usb --no-live-logs"), contents);

    fs::remove_dir_all(site.path("out")).unwrap();
    for step in site.ok("plan mail --pool disk --no-live-logs")["steps"].as_array().unwrap() {
        site.ok(&format!("restore mail --set {} --into out --no-live-logs", step["set"]));
    }
    site.ok("recover state/staging/mail");
    assert_eq!(site.contents("out"), contents);
}
