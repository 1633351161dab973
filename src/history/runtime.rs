//! The event loop on which a tool talks to a server.

use super::error::Error;

pub fn runtime() -> Result<tokio::runtime::Runtime, Error> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    runtime.map_err(|error| Error::Failed(format!("cannot start the event loop: {error}")))
}
