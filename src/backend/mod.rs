//! Connections to a server: addresses, TLS and login.

mod connection;
mod password_file;
mod pipeline;
mod replies;
mod stream;
mod target;
pub mod tls;
mod url;

pub use crate::config::TlsOptions;
pub use connection::{Connection, connect};
pub use pipeline::Pipeline;
pub use replies::{KEPT_BYTES, Replies};
pub use stream::Stream;
pub use target::Target;

/// One line that names the peer or the file, and never holds a password.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// An address, certificate or password file that cannot be used.
    #[error("{0}")]
    Config(String),
    #[error("{peer}: {source}")]
    Io {
        peer: String,
        source: std::io::Error,
    },
    #[error("{peer}: {cause}; check that it is a Redis server, and whether it needs rediss://")]
    Protocol { peer: String, cause: String },
    #[error("{peer} refused the login: {text}")]
    Login { peer: String, text: String },
}
