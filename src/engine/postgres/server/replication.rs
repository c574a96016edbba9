//! A connection in the physical replication protocol, which the client crate does not speak. Its protocol crate builds
//! the messages and does the authentication.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use postgres_protocol::message::frontend;
use rustls::pki_types::ServerName;
use rustls::{ClientConnection, StreamOwned};
use tokio_postgres::config::{self, SslMode};
use tracing::debug;

use super::conninfo::{APPLICATION_NAME, Address, Endpoint};
use crate::error::{Error, Result};
use crate::model::{Lsn, now, words};

/// How long one read waits, so that the caller can do its own work in between.
const READ_TIME: Duration = Duration::from_millis(100);
const READ_SIZE: usize = 256 << 10;
/// The server sends at most 128 KiB of WAL in one message.
const LARGEST_MESSAGE: usize = 16 << 20;
/// Microseconds from 1970 to 2000.
const EPOCH: i64 = 946_684_800_000_000;
/// The SQLSTATE with which the server says that it no longer has a segment.
const UNDEFINED_FILE: &str = "58P01";

// The kinds of request for authentication.
const AUTHENTICATED: u32 = 0;
const CLEAR_PASSWORD: u32 = 3;
const MD5_PASSWORD: u32 = 5;
const SASL_BEGIN: u32 = 10;
const SASL_CONTINUE: u32 = 11;
const SASL_END: u32 = 12;

trait Socket: Read + Write + Send {}

impl<T: Read + Write + Send> Socket for T {}

pub struct Replication {
    address: Address,
    socket: Box<dyn Socket>,
    received: BytesMut,
    /// How long the server may stay silent.
    limit: Duration,
    last_heard: Instant,
}

pub enum Message {
    /// `server_end` is how far the server had flushed its WAL when it sent this.
    Wal {
        start: Lsn,
        server_end: Lsn,
        bytes: Bytes,
    },
    Keepalive {
        wants_reply: bool,
    },
    /// The server no longer has the WAL that was asked for.
    WalRemoved,
}

impl Replication {
    /// Asks for the WAL of a timeline from `start` on. It uses no slot, since the source's slot has to stay free for
    /// rolls to advance, and keeps the WAL all the same.
    pub fn start(endpoint: &Endpoint, timeline: u32, start: Lsn, limit: Duration) -> Result<Self> {
        let address = endpoint.address.clone();
        let socket = connect(endpoint, limit).map_err(|cause| failure(&address, &cause.to_string()))?;
        let mut replication = Self { address, socket, received: BytesMut::new(), limit, last_heard: Instant::now() };
        replication.log_in(endpoint)?;
        let command = format!("START_REPLICATION PHYSICAL {start} TIMELINE {timeline}");
        debug!(server = %replication.address, command, "starting to stream");
        replication.send(|out| frontend::query(&command, out))?;
        Ok(replication)
    }

    fn log_in(&mut self, endpoint: &Endpoint) -> Result<()> {
        let user = endpoint.config.get_user().unwrap_or_default();
        let parameters = [("user", user), ("replication", "true"), ("application_name", APPLICATION_NAME)];
        self.send(|out| frontend::startup_message(parameters, out))?;
        let mut scram = None;
        loop {
            let Some((tag, body)) = self.next_frame()? else { continue };
            match tag {
                b'R' => self.authenticate(endpoint, body, &mut scram)?,
                b'E' => return Err(self.failure(&field(&body, b'M'))),
                b'Z' if scram.is_none() => return Ok(()),
                b'Z' => return Err(self.failure("it has not proved that it knows the password")),
                _ => {}
            }
        }
    }

    /// Answers one request for authentication. `scram` is the exchange that is under way.
    fn authenticate(&mut self, endpoint: &Endpoint, mut body: Bytes, scram: &mut Option<ScramSha256>) -> Result<()> {
        let request = body.try_get_u32().map_err(|_| self.malformed())?;
        let password = endpoint.config.get_password().ok_or_else(|| self.failure("it wants a password"));
        match (request, scram.as_mut()) {
            (AUTHENTICATED, _) => Ok(()),
            (CLEAR_PASSWORD, _) => {
                let password = password?;
                self.send(|out| frontend::password_message(password, out))
            }
            (MD5_PASSWORD, _) => {
                let salt = *body.first_chunk().ok_or_else(|| self.malformed())?;
                let hash = md5_hash(endpoint.config.get_user().unwrap_or_default().as_bytes(), password?, salt);
                self.send(|out| frontend::password_message(hash.as_bytes(), out))
            }
            (SASL_BEGIN, _) => {
                let exchange = scram.insert(ScramSha256::new(password?, ChannelBinding::unsupported()));
                self.send(|out| frontend::sasl_initial_response(SCRAM_SHA_256, exchange.message(), out))
            }
            (SASL_CONTINUE, Some(exchange)) => self.send(|out| {
                exchange.update(&body)?;
                frontend::sasl_response(exchange.message(), out)
            }),
            (SASL_END, Some(exchange)) => {
                exchange.finish(&body).map_err(|cause| self.failure(&cause.to_string()))?;
                *scram = None;
                Ok(())
            }
            _ => Err(self.failure("it wants a kind of authentication that lastset does not have")),
        }
    }

    /// None if no message has come for a moment. It is an error when the server ends the stream.
    pub fn receive(&mut self) -> Result<Option<Message>> {
        while let Some((tag, body)) = self.next_frame()? {
            match tag {
                b'd' => return parse_copy_data(body).map(Some).ok_or_else(|| self.malformed()),
                b'E' if field(&body, b'C') == UNDEFINED_FILE => return Ok(Some(Message::WalRemoved)),
                b'E' => return Err(self.failure(&field(&body, b'M'))),
                b'c' | b'C' => return Err(self.failure("it has ended the stream")),
                _ => {}
            }
        }
        Ok(None)
    }

    /// Whether a whole message is waiting, so that [`Self::receive`] would not have to read.
    pub fn has_message(&self) -> bool {
        self.frame_size().is_some_and(|size| self.received.len() >= size)
    }

    /// Tells the server how far its WAL is safe here. Nothing is reported as applied, since nothing is.
    pub fn report(&mut self, synced: Lsn, wants_reply: bool) -> Result<()> {
        let mut status = BytesMut::new();
        status.put_u8(b'r');
        for position in [synced.0, synced.0, 0] {
            status.put_u64(position);
        }
        status.put_i64(now().timestamp_micros() - EPOCH);
        status.put_u8(wants_reply.into());
        self.send(|out| {
            frontend::CopyData::new(status)?.write(out);
            Ok(())
        })
    }

    fn send(&mut self, build: impl FnOnce(&mut BytesMut) -> io::Result<()>) -> Result<()> {
        let mut message = BytesMut::new();
        let sent =
            build(&mut message).and_then(|()| self.socket.write_all(&message)).and_then(|()| self.socket.flush());
        sent.map_err(|cause| self.failure(&cause.to_string()))
    }

    /// The size of the next message, with its tag.
    fn frame_size(&self) -> Option<usize> {
        Some(u32::from_be_bytes(*self.received.get(1..)?.first_chunk()?) as usize + 1)
    }

    /// The tag and the body of the next message. None if it has not come within a moment.
    fn next_frame(&mut self) -> Result<Option<(u8, Bytes)>> {
        loop {
            if let Some(size) = self.frame_size() {
                if !(5..=LARGEST_MESSAGE).contains(&size) {
                    return Err(self.malformed());
                }
                if self.received.len() >= size {
                    let frame = self.received.split_to(size).freeze();
                    return Ok(Some((frame[0], frame.slice(5..))));
                }
            }
            if !self.read_more()? {
                return Ok(None);
            }
        }
    }

    /// Returns whether anything has come.
    fn read_more(&mut self) -> Result<bool> {
        let length = self.received.len();
        let wanted = self.frame_size().map_or(0, |size| size - length).clamp(16 << 10, READ_SIZE);
        self.received.resize(length + wanted, 0);
        let outcome = self.socket.read(&mut self.received[length..]);
        self.received.truncate(length + outcome.as_ref().map_or(0, |count| *count));
        match outcome {
            Ok(0) => Err(self.failure("it has closed the connection")),
            Ok(_) => {
                self.last_heard = Instant::now();
                Ok(true)
            }
            Err(cause) if !is_pause(&cause) => Err(self.failure(&cause.to_string())),
            Err(_) if self.last_heard.elapsed() < self.limit => Ok(false),
            Err(_) => Err(self.failure(&format!("it gave no answer for {}", words::seconds(self.limit.as_secs_f64())))),
        }
    }

    fn failure(&self, reason: &str) -> Error {
        failure(&self.address, reason)
    }

    fn malformed(&self) -> Error {
        self.failure("it has sent a message that makes no sense")
    }
}

impl Drop for Replication {
    /// Says goodbye, so that the server logs no error.
    fn drop(&mut self) {
        let _ = self.send(|out| {
            frontend::terminate(out);
            Ok(())
        });
    }
}

fn failure(address: &Address, reason: &str) -> Error {
    Error::failed(format!("cannot stream from PostgreSQL at {address}: {reason}")).hint(
        "Streaming needs a running server with no pooler in front, a role with REPLICATION, a `replication` line in \
         pg_hba.conf, and room in max_wal_senders.",
    )
}

fn is_pause(cause: &io::Error) -> bool {
    matches!(cause.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted)
}

/// One field of an error from the server.
fn field(body: &[u8], kind: u8) -> String {
    let text = body.split(|byte| *byte == 0).find_map(|field| field.strip_prefix(&[kind]));
    String::from_utf8_lossy(text.unwrap_or_default()).into_owned()
}

fn parse_copy_data(mut body: Bytes) -> Option<Message> {
    match body.try_get_u8().ok()? {
        b'w' => {
            let start = Lsn(body.try_get_u64().ok()?);
            let server_end = Lsn(body.try_get_u64().ok()?);
            let _time = body.try_get_i64().ok()?;
            Some(Message::Wal { start, server_end, bytes: body })
        }
        b'k' => Some(Message::Keepalive { wants_reply: *body.get(16)? != 0 }),
        _ => None,
    }
}

fn connect(endpoint: &Endpoint, limit: Duration) -> io::Result<Box<dyn Socket>> {
    let Endpoint { address, config, tls } = endpoint;
    if config.get_channel_binding() == config::ChannelBinding::Require {
        return Err(io::Error::other("lastset has no channel binding for this; use sslmode=verify-full instead"));
    }
    if address.is_socket() {
        let socket = UnixStream::connect(format!("{}/.s.PGSQL.{}", address.host, address.port))?;
        socket.set_read_timeout(Some(READ_TIME))?;
        socket.set_write_timeout(Some(limit))?;
        return Ok(Box::new(socket));
    }
    let mut socket = connect_tcp(address, limit)?;
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(limit))?;
    socket.set_write_timeout(Some(limit))?;
    let mode = config.get_ssl_mode();
    if mode == SslMode::Disable || !offers_tls(&mut socket)? {
        if mode == SslMode::Require {
            return Err(io::Error::other("it does not offer TLS"));
        }
        socket.set_read_timeout(Some(READ_TIME))?;
        return Ok(Box::new(socket));
    }
    let name = ServerName::try_from(address.host.clone()).map_err(io::Error::other)?;
    let mut session = ClientConnection::new(Arc::new(tls.clone()), name).map_err(io::Error::other)?;
    while session.is_handshaking() {
        session.complete_io(&mut socket)?;
    }
    socket.set_read_timeout(Some(READ_TIME))?;
    Ok(Box::new(StreamOwned::new(session, socket)))
}

fn connect_tcp(address: &Address, limit: Duration) -> io::Result<TcpStream> {
    let candidates: Vec<SocketAddr> = match address.ip {
        Some(ip) => vec![SocketAddr::new(ip, address.port)],
        None => (address.host.as_str(), address.port).to_socket_addrs()?.collect(),
    };
    let mut outcome = Err(io::Error::other("its name has no address"));
    for candidate in candidates {
        outcome = TcpStream::connect_timeout(&candidate, limit);
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

fn offers_tls(socket: &mut TcpStream) -> io::Result<bool> {
    let mut request = BytesMut::new();
    frontend::ssl_request(&mut request);
    socket.write_all(&request)?;
    let mut answer = [0];
    socket.read_exact(&mut answer)?;
    Ok(answer == *b"S")
}
