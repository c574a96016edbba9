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
#[ignore = "needs moto"]
fn an_object_conforms_also_when_connections_are_cut() {
    // Credentials come from the environment, which only a new process can be given safely.
    if std::env::var_os("LASTSET_WITH_S3").is_none() {
        let mut command = std::process::Command::new(std::env::current_exe().unwrap());
        let output = command
            .args(["--ignored", "an_object_conforms"])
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
    let server = s3_server::Server::start();
    let state = tempfile::tempdir().unwrap();
    let settings = BucketSettings {
        bucket: "vault".into(),
        prefix: "a b/ü".into(),
        endpoint: Some(server.endpoint.clone()),
        region: None,
        profile: None,
        volume_size: None,
        retry_time: chrono::TimeDelta::minutes(2),
    };
    let bucket = Bucket::new(settings, state.path());
    conforms(&bucket);
    for every in (11_000..20_000).step_by(1000) {
        server.line.cut_every.store(every, Relaxed);
        conforms(&bucket);
    }
    assert!(server.line.cuts.swap(0, Relaxed) > 10);

    // A large object goes up in several parts. One cut hits the upload, and another the download.
    server.line.passed.store(0, Relaxed);
    server.line.cut_every.store(17 << 20, Relaxed);
    let mut written = vec![0; 20 << 20];
    fastrand::Rng::with_seed(1).fill(&mut written);
    let mut device = bucket.blank();
    device.write(&written).unwrap();
    device.finish().unwrap();
    let mut device = bucket.reload();
    let mut read = Vec::new();
    while device.read(&mut read).unwrap() == Record::Data {}
    assert!(read == written && server.line.cuts.load(Relaxed) >= 2);
}
