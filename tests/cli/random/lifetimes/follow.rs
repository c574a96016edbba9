//! The step of a history in which the follower runs, until it has shipped one change or is killed.

use std::fs;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::life::Life;
use super::model::Blame;
use super::world::{Media, Source};
use crate::support::site::wait_until;

impl Life {
    pub fn follow(&mut self) {
        // With its pool away, a follower takes seconds to begin.
        if self.memory.is_behind || !self.world.site.path(self.world.pools[0].name).exists() {
            return;
        }
        let attempt = self.begin_attempt(Source::Database);
        self.model.attempts[attempt].is_followed = true;
        let following = self.run_follower();
        self.note(format!("follow: {following}"));
        if let Some(generation) = following["generation"].as_u64().filter(|_| following["state"] == "following") {
            self.model.add_point(attempt, generation);
            if following["pools"][0]["generation"] == generation {
                self.check_followed_pool(attempt);
            }
            self.world.prepare_trial(Media::AllBack);
            // The point may be out of reach, since earlier media may be lost. Wrong contents still fail the test.
            let _ = self.model.try_point(&self.world, Source::Database, generation);
        }
        self.check(Blame::Lastset);
    }

    /// Returns what `status` last said of the follower.
    fn run_follower(&mut self) -> Value {
        let mut command = self.world.command("follow");
        if self.random.u8(..6) == 0 {
            command.env("FAULT_CRASH", self.random.u32(1..30).to_string());
        }
        let mut follower = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let mut following = Value::Null;
        wait_until(|| {
            following = self.world.run("status mail").1["sources"][0]["following"].take();
            let pool = &following["pools"][0];
            let is_shipped = following["state"] == "following" && pool["generation"] == following["generation"];
            let has_trouble = !following["problem"].is_null() || !pool["problem"].is_null();
            is_shipped || has_trouble || follower.try_wait().unwrap().is_some()
        });
        let signal = if self.random.bool() { Signal::TERM } else { Signal::KILL };
        let _ = kill_process(Pid::from_child(&follower), signal);
        // This also waits for a backup that the follower has started, since that has the same stderr.
        let output = follower.wait_with_output().unwrap();
        assert_ne!(output.status.code(), Some(101), "{output:?}");
        self.diary.push(String::from_utf8_lossy(&output.stderr).into_owned());
        let _ = fs::remove_file(self.world.site.path("struck"));
        following
    }

    /// A pool that `status` says has the newest generation restores it alone.
    fn check_followed_pool(&mut self, attempt: usize) {
        self.world.prepare_trial(Media::OnlyPool(self.world.pools[0].name));
        let (report, content) = self.world.try_restore(Source::Database, " --no-live-logs");
        assert_eq!(content.as_ref(), Some(&self.model.attempts[attempt].content), "{report:#}");
        self.count("followed", 1);
    }
}
