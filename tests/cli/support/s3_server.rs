//! Runs moto's S3 server on loopback, behind a relay that can cut connections. The unit tests use it too.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Child, Command};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

/// With these set, no client looks any further for credentials.
pub const VARIABLES: [(&str, &str); 4] = [
    ("AWS_ACCESS_KEY_ID", "test"),
    ("AWS_SECRET_ACCESS_KEY", "test"),
    ("AWS_EC2_METADATA_DISABLED", "true"),
    ("NO_PROXY", "127.0.0.1"),
];

/// The network between the client and the server. A test sets its faults and reads its counters.
#[derive(Default)]
pub struct Line {
    pub is_down: AtomicBool,
    /// While this is not 0, a connection is cut each time that so many more bytes have passed.
    pub cut_every: AtomicU64,
    /// How many bytes the relay has read, in both directions.
    pub passed: AtomicU64,
    pub cuts: AtomicU64,
}

pub struct Server {
    process: Child,
    address: String,
    /// The URL of the relay, which clients are to use.
    pub endpoint: String,
    pub line: Arc<Line>,
}

impl Server {
    /// Starts the server and its relay, and creates the bucket `vault`.
    pub fn start() -> Self {
        let log = tempfile::NamedTempFile::new().unwrap();
        let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/target/tools/bin/moto_server"));
        command
            .args(["-H", "127.0.0.1", "-p", "0"])
            .envs(VARIABLES)
            .stdout(log.reopen().unwrap())
            .stderr(log.reopen().unwrap());
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let started = Instant::now();
        let process = command.spawn().expect("scripts/test installs moto");
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        let mut server = Self { process, address: String::new(), endpoint, line: Arc::default() };
        while server.address.is_empty() {
            let text = std::fs::read_to_string(log.path()).unwrap();
            assert!(started.elapsed() < Duration::from_secs(120), "{text}");
            if let Some((_, rest)) = text.split_once("Running on http://")
                && let Some((address, _)) = rest.split_once('\n')
            {
                server.address = address.trim().to_owned();
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        let address = server.address.clone();
        let line = Arc::clone(&server.line);
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                if line.is_down.load(Relaxed) {
                    continue;
                }
                let Ok(upstream) = TcpStream::connect(&address) else { return };
                for (from, to) in [(&client, &upstream), (&upstream, &client)] {
                    let from = from.try_clone().unwrap();
                    let to = to.try_clone().unwrap();
                    let line = Arc::clone(&line);
                    std::thread::spawn(move || line.relay(from, to));
                }
            }
        });
        server.request("PUT", "", b"");
        server
    }

    /// Sends a request straight to the server, bypassing the relay. Expects a 2xx status, and returns the body.
    pub fn request(&self, method: &str, path: &str, body: &[u8]) -> Vec<u8> {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        // moto checks no signature, but refuses a request that has none.
        let signed = "Authorization: AWS4-HMAC-SHA256 Credential=test/20260101/us-east-1/s3/aws4_request, SignedHeaders=host, Signature=0";
        let head = format!(
            "{method} /vault{path} HTTP/1.0\r\nHost: {}\r\n{signed}\r\nContent-Length: {}\r\n\r\n",
            self.address,
            body.len()
        );
        stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer).unwrap();
        assert_eq!(answer["HTTP/1.0 ".len()], b'2', "{}", String::from_utf8_lossy(&answer));
        let body_start = answer.windows(4).position(|bytes| bytes == b"\r\n\r\n").unwrap() + 4;
        answer.split_off(body_start)
    }
}

impl Line {
    fn relay(&self, mut from: TcpStream, mut to: TcpStream) {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            let before = self.passed.fetch_add(count as u64, Relaxed);
            let every = self.cut_every.load(Relaxed);
            let is_cut_due = every > 0 && before / every != (before + count as u64) / every;
            if self.is_down.load(Relaxed) || is_cut_due {
                self.cuts.fetch_add(1, Relaxed);
                // Half of the bytes still arrive, so that the cut falls within a message.
                let _ = to.write_all(&buffer[..count / 2]);
                break;
            }
            if to.write_all(&buffer[..count]).is_err() {
                break;
            }
        }
        let _ = from.shutdown(Shutdown::Both);
        let _ = to.shutdown(Shutdown::Both);
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if self.process.kill().is_ok() {
            let _ = self.process.wait();
        }
    }
}
