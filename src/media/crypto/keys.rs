//! Encryption with age. Each part is a file of its own for the stock tool, sealed to the public keys of its set.

use std::io::{Read, Write};
use std::path::PathBuf;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::error::{Error, IoContext, Kind, Result};
use crate::key::{PublicKey, SecretKey, abbreviate};
use crate::model::{SetHead, words};

#[derive(Clone, Default)]
pub struct Recipients(Vec<PublicKey>);

impl Recipients {
    pub fn of(head: &SetHead) -> Result<Self> {
        let parse = |key: &String| {
            PublicKey::parse(key).ok_or_else(|| Error::failed(format!("`{}` is no public key", abbreviate(key))))
        };
        head.recipients.iter().map(parse).collect::<Result<_>>().map(Self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn seal(&self, plain: &[u8]) -> Result<Vec<u8>> {
        let failed = |cause: &dyn std::fmt::Display| Error::failed(format!("encryption failed: {cause}"));
        let encryptor =
            age::Encryptor::with_recipients(self.0.iter().map(PublicKey::recipient)).map_err(|cause| failed(&cause))?;
        let writer = encryptor.wrap_output(Vec::with_capacity(plain.len() + plain.len() / 4000 + 1024));
        writer
            .and_then(|mut writer| writer.write_all(plain).and_then(|()| writer.finish()))
            .map_err(|cause| failed(&cause))
    }

    /// For a place in JSON.
    pub fn encrypt_text(&self, plain: &str) -> Result<String> {
        self.seal(plain.as_bytes()).map(|sealed| STANDARD.encode(sealed))
    }
}

/// The secret keys that the operator has given.
#[derive(Clone, Default)]
pub struct Keyring(Vec<SecretKey>);

impl Keyring {
    pub const EMPTY: Self = Self(Vec::new());

    /// Files as `age-keygen` and `lastset key new` write them.
    pub fn load(files: &[PathBuf]) -> Result<Self> {
        let mut keys = Vec::new();
        for path in files {
            let mut bytes = Vec::new();
            let read = std::fs::File::open(path).and_then(|file| file.take(1 << 20).read_to_end(&mut bytes));
            read.or_cannot("read the key file", path).map_err(|error| error.kind(Kind::Usage))?;
            // Whatever an editor or a printer and a typist have done to it.
            let text: String =
                bytes.iter().filter(|byte| byte.is_ascii() && **byte != 0).map(|byte| char::from(*byte)).collect();
            let lines =
                text.split(['\n', '\r']).map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
            let own: Option<Vec<SecretKey>> = lines.map(SecretKey::parse).collect();
            keys.extend(own.filter(|own| !own.is_empty()).ok_or_else(|| {
                Error::usage(format!("{} is not a key file", path.display()))
                    .hint("It needs a line that begins AGE-SECRET-KEY-, and besides that only comments. Check it for typing errors.")
            })?);
        }
        Ok(Self(keys))
    }

    /// Leaves out what cannot be read: a key that is locked away must not stop a backup.
    pub fn load_any(files: &[PathBuf]) -> Self {
        Self(files.chunks(1).filter_map(|file| Self::load(file).ok()).flat_map(|keys| keys.0).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn opens(&self, head: &SetHead) -> bool {
        head.recipients.is_empty() || self.has_any_of(&head.recipients)
    }

    /// Whether it has the secret key to one of these public ones.
    pub fn has_any_of(&self, recipients: &[String]) -> bool {
        self.0.iter().any(|key| recipients.contains(&key.public))
    }

    /// Says which key a set takes, if that is not here.
    pub fn check(&self, head: &SetHead) -> Result<()> {
        if self.opens(head) {
            return Ok(());
        }
        let finding = if self.is_empty() { "no key was given" } else { "the key that was given is another" };
        Err(Error::failed(format!(
            "set {} is encrypted to {}, and {finding}",
            head.id,
            words::list(&Vec::from_iter(head.recipients.iter().map(|key| abbreviate(key))))
        ))
        .hint("Name the file with its secret key: --identity FILE. Nothing has been read or changed.")
        .kind(Kind::NeedsKey))
    }

    pub fn open(&self, sealed: &[u8]) -> Result<Vec<u8>> {
        let broken = |cause: &dyn std::fmt::Display| Error::damaged(format!("a part cannot be decrypted: {cause}"));
        let decryptor = age::Decryptor::new_buffered(sealed).map_err(|cause| broken(&cause))?;
        let mut reader = decryptor.decrypt(self.0.iter().map(SecretKey::identity)).map_err(|cause| match cause {
            age::DecryptError::NoMatchingKeys => Error::failed("a part is encrypted to a key that was not given")
                .hint("Name its file with --identity FILE."),
            cause => broken(&cause),
        })?;
        let mut plain = Vec::with_capacity(sealed.len());
        reader.read_to_end(&mut plain).map(|_| plain).map_err(|cause| broken(&cause))
    }

    pub fn decrypt_text(&self, sealed: &str) -> Result<String> {
        let senseless = || Error::damaged("a sealed text makes no sense");
        String::from_utf8(self.open(&STANDARD.decode(sealed).map_err(|_| senseless())?)?).map_err(|_| senseless())
    }
}
