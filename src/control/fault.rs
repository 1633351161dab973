//! Why a piece of work stopped.

use std::time::Duration;

use crate::backend;
use crate::fetch::FetchError;
use crate::resp::Reply;

/// How often to look again at a backend that is loading or busy.
pub const RETRY: Duration = Duration::from_millis(25);

pub enum Fault {
    Lost(backend::Error),
    /// The proxy's user may not do what it must.
    Denied(String),
    /// The backend refuses for now, with this error. The connection is still of use.
    Later(String),
}

impl Fault {
    pub fn later(error: Reply) -> Self {
        Self::Later(error.error().unwrap_or_default().escape_ascii().to_string())
    }
}

impl From<backend::Error> for Fault {
    fn from(error: backend::Error) -> Self {
        match error {
            backend::Error::Login { .. } => Self::Denied(error.to_string()),
            _ => Self::Lost(error),
        }
    }
}

impl From<FetchError> for Fault {
    fn from(error: FetchError) -> Self {
        match error {
            FetchError::Later(text) => Self::Later(text),
            FetchError::Connection(error) => error.into(),
        }
    }
}

/// Whether the error tells of a state of the backend that can end by itself.
pub fn is_passing(reply: Reply) -> bool {
    let codes = ["BUSY ", "LOADING", "CLUSTERDOWN", "MASTERDOWN", "TRYAGAIN"];
    codes.iter().any(|code| reply.is_error_of(code))
}
