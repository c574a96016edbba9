//! An object on a real server, as a device.

#[path = "../../../../tests/cli/support/s3_server.rs"]
mod s3_server;

use std::sync::atomic::Ordering::Relaxed;

use super::*;
use crate::media::device::conformance::{Rig, conforms};
use crate::media::device::{Device, Record};

impl Rig for Bucket {
    fn blank(&self) -> Box<dyn Device> {
        Box::new(Object::new(self.client().unwrap(), self.key("m.bkf").unwrap(), self.journal("m.bkf"), 0, None))
    }

    fn reload(&self) -> Box<dyn Device> {
        self.open("m.bkf").unwrap()
    }
}

#[test]
fn an_object_conforms_also_when_connections_are_cut() {
    // Credentials come from the environment, which only a new process can be given safely.
    if std::env::var_os("LASTSET_WITH_S3").is_none() {
        let mut command = std::process::Command::new(std::env::current_exe().unwrap());
        let output = command
            .arg("an_object_conforms")
            .env_clear()
            .envs(s3_server::VARIABLES)
            .env("LASTSET_WITH_S3", "1")
            .output()
            .unwrap();
        return assert!(
            output.status.success() && String::from_utf8_lossy(&output.stdout).contains("1 passed"),
            "{output:?}"
        );
    }
    let (server, state) = (s3_server::Server::start(), tempfile::tempdir().unwrap());
    let (bucket, prefix, region, profile, volume_size) = ("vault".into(), "a b/ü".into(), None, None, None);
    let (endpoint, retry_time) = (Some(server.endpoint.clone()), chrono::TimeDelta::minutes(2));
    let settings = BucketSettings { bucket, prefix, endpoint, region, profile, volume_size, retry_time };
    let bucket = Bucket::new(settings, state.path());
    conforms(&bucket);
    for every in (11_000..20_000).step_by(1000) {
        server.line.cut_every.store(every, Relaxed);
        conforms(&bucket);
    }
    assert!(server.line.cuts.swap(0, Relaxed) > 10);

    // In several parts, with a cut on the way up and another on the way down.
    server.line.passed.store(0, Relaxed);
    server.line.cut_every.store(17 << 20, Relaxed);
    let (mut written, mut read, mut device) = (vec![0; 20 << 20], Vec::new(), bucket.blank());
    fastrand::Rng::with_seed(1).fill(&mut written);
    device.write(&written).and_then(|()| device.finish()).unwrap();
    let mut device = bucket.reload();
    while device.read(&mut read).unwrap() == Record::Data {}
    assert!(read == written && server.line.cuts.load(Relaxed) >= 2);
}
