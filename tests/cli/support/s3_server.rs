//! moto's S3 server on loopback, behind a relay that can cut connections. The unit tests use it too.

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

#[derive(Default)]
pub struct Line {
    pub is_down: AtomicBool,
    /// While this is not 0, a connection is cut each time that so many more bytes have passed.
    pub cut_every: AtomicU64,
    pub passed: AtomicU64,
    pub cuts: AtomicU64,
}

pub struct Server {
    process: Child,
    address: String,
    /// The relay's.
    pub endpoint: String,
    pub line: Arc<Line>,
}

impl Server {
    /// With the bucket `vault`.
    pub fn start() -> Self {
        let log = tempfile::NamedTempFile::new().unwrap();
        let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/target/tools/bin/moto_server"));
        command
            .args(["-H", "127.0.0.1", "-p", "0"])
            .envs(VARIABLES)
            .stdout(log.reopen().unwrap())
            .stderr(log.reopen().unwrap());
        let (listener, started) = (TcpListener::bind("127.0.0.1:0").unwrap(), Instant::now());
        let (process, endpoint) = (
            command.spawn().expect("scripts/test installs moto"),
            format!("http://{}", listener.local_addr().unwrap()),
        );
        let mut server = Self { process, address: String::new(), endpoint, line: Arc::default() };
        while server.address.is_empty() {
            let text = std::fs::read_to_string(log.path()).unwrap();
            assert!(started.elapsed() < Duration::from_secs(120), "{text}");
            let rest = text.split_once("Running on http://").and_then(|(_, rest)| rest.split_once('\n'));
            server.address = rest.map(|(address, _)| address.trim().to_owned()).unwrap_or_default();
            std::thread::sleep(Duration::from_millis(20));
        }
        let (address, line) = (server.address.clone(), Arc::clone(&server.line));
        std::thread::spawn(move || {
            for near in listener.incoming().flatten().filter(|_| !line.is_down.load(Relaxed)) {
                let Ok(far) = TcpStream::connect(&address) else { return };
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let (from, to, line) = (from.try_clone().unwrap(), to.try_clone().unwrap(), Arc::clone(&line));
                    std::thread::spawn(move || line.relay(from, to));
                }
            }
        });
        server.request("PUT", "", b"");
        server
    }

    /// Past the relay. Returns the body.
    pub fn request(&self, method: &str, path: &str, body: &[u8]) -> Vec<u8> {
        let (mut stream, mut answer) = (TcpStream::connect(&self.address).unwrap(), Vec::new());
        // moto checks no signature, but refuses a request that has none.
        let signed = "Authorization: AWS4-HMAC-SHA256 Credential=test/20260101/us-east-1/s3/aws4_request, SignedHeaders=host, Signature=0";
        let head = format!(
            "{method} /vault{path} HTTP/1.0\r\nHost: {}\r\n{signed}\r\nContent-Length: {}\r\n\r\n",
            self.address,
            body.len()
        );
        stream.write_all(&[head.as_bytes(), body].concat()).and_then(|()| stream.read_to_end(&mut answer)).unwrap();
        assert_eq!(answer[9], b'2', "{}", String::from_utf8_lossy(&answer));
        answer.split_off(answer.windows(4).position(|bytes| bytes == b"\r\n\r\n").unwrap() + 4)
    }
}

impl Line {
    fn relay(&self, mut from: TcpStream, mut to: TcpStream) {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            let (before, every) = (self.passed.fetch_add(count as u64, Relaxed), self.cut_every.load(Relaxed));
            let is_cut = self.is_down.load(Relaxed) || every > 0 && before / every != (before + count as u64) / every;
            self.cuts.fetch_add(is_cut.into(), Relaxed);
            if to.write_all(&buffer[..if is_cut { count / 2 } else { count }]).is_err() || is_cut {
                break;
            }
        }
        let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}
