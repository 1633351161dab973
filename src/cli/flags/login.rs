//! How a tool logs in to a server.

use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use crate::backend::{Target, TlsOptions};
use crate::cli::console::Console;
use crate::cli::failure::Failure;
use crate::cli::slips;

#[derive(clap::Args)]
#[command(next_help_heading = "Login")]
pub struct Login {
    /// The server's password, which can also be in its URL or in REDISCLI_AUTH
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,

    #[command(flatten)]
    tls: TlsOptions,
}

impl Login {
    pub fn target(&self, server: &str, console: &Console) -> Result<Target, Failure> {
        let target = Target::parse(server, &self.tls)?;
        if let Some(warning) = self
            .password_file
            .as_deref()
            .and_then(slips::password_warning)
        {
            console.warn(warning);
        }
        let variable = std::env::var_os("REDISCLI_AUTH").filter(|password| !password.is_empty());
        Ok(match (&self.password_file, variable) {
            (Some(path), _) => target.with_password_file(path)?,
            (None, Some(password)) if !target.has_password() => {
                target.with_password(password.into_vec())
            }
            (None, _) => target,
        })
    }
}
