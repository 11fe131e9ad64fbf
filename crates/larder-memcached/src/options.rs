use std::fmt;
use std::sync::Arc;

use larder_store::{StoreError, StoreErrorKind};

use crate::address::Address;
use crate::labels::Labels;
use crate::pool::Pool;
#[cfg(feature = "tls")]
use crate::tls::{Roots, Tls};
use crate::transport::Transport;

/// How to reach servers that need TLS or a password: the second argument of
/// [`MemcachedStore::connect_with`](crate::MemcachedStore::connect_with).
///
/// ```
/// use larder_memcached::MemcachedOptions;
///
/// let options = MemcachedOptions::new().password("app", "secret");
/// assert!(!format!("{options:?}").contains("secret"));
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct MemcachedOptions {
    credentials: Option<[String; 2]>,
    #[cfg(feature = "tls")]
    roots: Option<Roots>,
}

impl MemcachedOptions {
    /// Plain TCP, with no password.
    pub fn new() -> Self {
        Self::default()
    }

    /// Logs in to servers that were started with `-Y`. Without TLS, the password crosses the
    /// network as it is. SASL (`-S`) is not supported, since it rules out the meta protocol.
    pub fn password(mut self, user: impl Into<String>, password: impl Into<String>) -> Self {
        self.credentials = Some([user.into(), password.into()]);
        self
    }

    /// Uses TLS, and trusts the system's root certificates. A server's certificate must be for the
    /// host in its address.
    #[cfg(feature = "tls")]
    pub fn tls(mut self) -> Self {
        self.roots = Some(Roots::System);
        self
    }

    /// Uses TLS, and trusts only the certificates in `pem`, such as a private authority's.
    ///
    /// ```
    /// use larder_memcached::{MemcachedOptions, MemcachedStore};
    ///
    /// let options = MemcachedOptions::new().tls_with_roots("not a certificate");
    /// let error = MemcachedStore::connect_lazy_with(["cache:11211"], options).unwrap_err();
    /// assert!(error.to_string().contains("PEM"));
    /// ```
    #[cfg(feature = "tls")]
    pub fn tls_with_roots(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.roots = Some(Roots::Pem(pem.into()));
        self
    }

    /// A pool for each address, of which there is at least one.
    pub(crate) fn pools(
        self,
        addresses: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Arc<[Pool]>, StoreError> {
        let invalid = |cause| Err(StoreError::new(StoreErrorKind::Config, cause));
        let is_a_word = |text: &String| {
            !text.is_empty() && !text.bytes().any(|byte| byte == b' ' || byte.is_ascii_control())
        };
        if !self.credentials.iter().flatten().all(is_a_word) {
            return invalid("memcached takes no user or password that is empty or has white space");
        }
        let transport = Arc::new(Transport {
            credentials: self.credentials.map(|credentials| credentials.join(" ")),
            #[cfg(feature = "tls")]
            tls: self.roots.as_ref().map(Tls::new).transpose()?,
        });
        let addresses =
            (1..).zip(addresses).map(|(position, text)| Address::parse(position, text.as_ref()));
        let addresses = addresses.collect::<Result<Vec<_>, _>>()?;
        if addresses.is_empty() {
            return invalid("no memcached address was given");
        }
        let labels = Labels::on(addresses.iter().map(Address::as_str).collect());
        Ok(addresses.into_iter().map(|it| Pool::new(it, labels, Arc::clone(&transport))).collect())
    }
}

impl fmt::Debug for MemcachedOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemcachedOptions").finish_non_exhaustive()
    }
}
