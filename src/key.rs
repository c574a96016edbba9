//! The two kinds of age key. A classic key works with every version of the stock tool. A post-quantum key needs
//! age 1.3, and keeps today's media closed to a future quantum computer.
#![allow(deprecated, reason = "the crate prefers post-quantum keys, which the `age` of most distributions cannot open")]

use std::sync::Arc;

use age::secrecy::ExposeSecret;
use age::{pq, x25519};

#[derive(Clone)]
pub struct PublicKey(Arc<dyn age::Recipient + Send + Sync>);

impl PublicKey {
    pub fn parse(text: &str) -> Option<Self> {
        if is_post_quantum(text) {
            text.parse::<pq::Recipient>().ok().map(|key| Self(Arc::new(key)))
        } else {
            text.parse::<x25519::Recipient>().ok().map(|key| Self(Arc::new(key)))
        }
    }

    pub fn recipient(&self) -> &dyn age::Recipient {
        &*self.0
    }
}

/// No classic key has this prefix, because a classic key has no second `1`.
pub fn is_post_quantum(public: &str) -> bool {
    public.starts_with("age1pq1")
}

/// Shortens a public key for display. A post-quantum key has two thousand letters.
pub fn abbreviate(public: &str) -> String {
    if public.len() > 80 { format!("{public:.40}...") } else { public.to_owned() }
}

#[derive(Clone)]
pub struct SecretKey {
    identity: Arc<dyn age::Identity + Send + Sync>,
    pub public: String,
}

impl SecretKey {
    pub fn parse(line: &str) -> Option<Self> {
        let line = line.to_uppercase();
        let classic = |key: x25519::Identity| Self { public: key.to_public().to_string(), identity: Arc::new(key) };
        let post_quantum = |key: pq::Identity| Self { public: key.to_public().to_string(), identity: Arc::new(key) };
        line.parse().map(classic).or_else(|_| line.parse().map(post_quantum)).ok()
    }

    pub fn identity(&self) -> &dyn age::Identity {
        &*self.identity
    }
}

/// Makes a new key. Returns the text of its key file, and its public key.
pub fn generate(post_quantum: bool) -> (String, String) {
    let (secret, public) = if post_quantum {
        let key = pq::Identity::generate();
        (key.to_string(), key.to_public().to_string())
    } else {
        let key = x25519::Identity::generate();
        (key.to_string(), key.to_public().to_string())
    };
    let created = chrono::Utc::now().format("%FT%TZ");
    (format!("# created: {created}\n# public key: {public}\n{}\n", secret.expose_secret()), public)
}
