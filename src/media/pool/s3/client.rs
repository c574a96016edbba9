//! S3 as blocking calls with retries. Every failure here counts as an outage, and says nothing about a medium.

use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use object_store::aws::{AmazonS3, AmazonS3ConfigKey};
use object_store::path::Path as Key;
use object_store::{ClientConfigKey, RetryConfig};
use tokio::runtime::Runtime;
use tracing::debug;

use super::credentials;
use crate::config::BucketSettings;
use crate::error::{Error, Result};

#[derive(Clone)]
pub struct Client {
    store: AmazonS3,
    pub runtime: &'static Runtime,
    url: String,
    /// For how long a call that fails is retried.
    retry_time: Duration,
}

fn runtime() -> Result<&'static Runtime> {
    static RUNTIME: OnceLock<std::io::Result<Runtime>> = OnceLock::new();
    let runtime =
        RUNTIME.get_or_init(|| tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build());
    runtime.as_ref().map_err(|cause| Error::failed(format!("cannot start the threads for S3: {cause}")))
}

impl Client {
    pub fn connect(settings: &BucketSettings) -> Result<Self> {
        // Clients are reused, since each has its own connections and has read the system's certificates.
        static CLIENTS: Mutex<Vec<(BucketSettings, Client)>> = Mutex::new(Vec::new());
        let mut clients = CLIENTS.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, client)) = clients.iter().find(|(known, _)| known == settings) {
            return Ok(client.clone());
        }
        // This fails only if a provider has been installed already.
        #[allow(
            deprecated,
            reason = "its successor takes minutes to compile; ring lacks only post-quantum key exchange"
        )]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let url = settings.url();
        let failed = |cause: String| {
            Error::unavailable(format!("{url} cannot be used: {cause}"))
                .hint("Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or put them in ~/.aws/credentials.")
        };
        let builder = credentials::builder(settings)
            .map_err(failed)?
            .with_bucket_name(&settings.bucket)
            .with_config(AmazonS3ConfigKey::Client(ClientConfigKey::ConnectTimeout), "5s")
            .with_config(AmazonS3ConfigKey::Client(ClientConfigKey::Timeout), "5m")
            // The crate does not retry an answer that is cut short, so all retries are made here instead.
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
            .with_disable_bulk_delete(true);
        let store = builder.build().map_err(|cause| failed(cause.to_string()))?;
        let client =
            Self { store, runtime: runtime()?, url, retry_time: settings.retry_time.to_std().unwrap_or_default() };
        clients.push((settings.clone(), client.clone()));
        Ok(client)
    }

    /// The same client for work that is not worth waiting out an outage.
    pub fn without_retries(self) -> Self {
        Self { retry_time: Duration::ZERO, ..self }
    }

    /// Sends a request, with retries. Returns `None` if the object or the upload does not exist. `action` completes
    /// "cannot ...", and `key` is only for the trace.
    pub async fn call_async<T, F>(&self, action: &str, key: &Key, request: impl Fn(AmazonS3) -> F) -> Result<Option<T>>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        let mut failing_since = None;
        let mut pause = Duration::from_millis(100);
        let timeout = Duration::from_secs(if self.retry_time.is_zero() { 15 } else { 600 });
        loop {
            let started = Instant::now();
            debug!(action, object = %key, "sending a request to S3");
            let response = tokio::time::timeout(timeout, request(self.store.clone())).await;
            debug!(action, object = %key, time = ?started.elapsed(), "the request to S3 has ended");
            let failure = match response {
                Ok(Ok(value)) => return Ok(Some(value)),
                Ok(Err(cause)) if is_missing_object(&cause) => return Ok(None),
                Ok(Err(cause)) => Failure::of(&cause),
                Err(_) => Failure { reason: "there is no answer".to_owned(), is_transient: true },
            };
            // The reason stays out of the trace, since it may quote a url or a part of the request.
            debug!(action, object = %key, is_transient = failure.is_transient, "a request to S3 failed");
            if !failure.is_transient || failing_since.get_or_insert_with(Instant::now).elapsed() >= self.retry_time {
                let message = format!("cannot {action} in {}: {}", self.url, failure.reason);
                return Err(Error::unavailable(message).hint(failure.hint()));
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(Duration::from_secs(10)).min(self.retry_time);
        }
    }

    /// The blocking form of [`Self::call_async`].
    pub fn call<T, F>(&self, action: &str, key: &Key, request: impl Fn(AmazonS3) -> F) -> Result<Option<T>>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        self.runtime.block_on(self.call_async(action, key, request))
    }

    pub fn missing(&self, what: &str) -> Error {
        Error::unavailable(format!("{what} is missing in {}", self.url))
            .hint("Check the pool's bucket and prefix, and the bucket's lifecycle rules.")
    }
}

/// A missing bucket is "not found" too, and only the text of the server's answer tells the two apart.
fn is_missing_object(cause: &object_store::Error) -> bool {
    matches!(cause, object_store::Error::NotFound { .. }) && !cause.to_string().contains("NoSuchBucket")
}

struct Failure {
    /// What the server or the network said.
    reason: String,
    /// Whether another try may succeed.
    is_transient: bool,
}

impl Failure {
    /// This goes by the text of the error, because the client crate gives the status and the body in no other form.
    fn of(cause: &object_store::Error) -> Self {
        let text = cause.to_string();
        let reason = match xml_element(&text, "Code") {
            Some(code) => format!("{code} ({})", xml_element(&text, "Message").unwrap_or_default()),
            None => root_cause(cause).to_string().chars().take(300).collect(),
        };
        let is_client_error = text.contains("status code: 4") || text.contains("redirect");
        let asks_for_retry = ["RequestTimeout", "code: 408", "code: 429"].iter().any(|word| text.contains(word));
        let is_refusal = is_client_error && !asks_for_retry;
        Self { reason, is_transient: matches!(cause, object_store::Error::Generic { .. }) && !is_refusal }
    }

    fn hint(&self) -> &'static str {
        if self.is_transient {
            "Check the network and the pool's endpoint, and run it again. No medium has been marked."
        } else {
            "Check the pool's bucket and region, the credentials and their rights, and this machine's clock."
        }
    }
}

/// The start of the text in the first element of that name.
fn xml_element(text: &str, name: &str) -> Option<String> {
    let (_, rest) = text.split_once(&format!("<{name}>"))?;
    let (content, _) = rest.split_once('<')?;
    Some(content.chars().take(200).collect())
}

fn root_cause(mut error: &dyn std::error::Error) -> &dyn std::error::Error {
    while let Some(source) = error.source() {
        error = source;
    }
    error
}
