//! A password that is renewed in its file while the proxy runs.

use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::config::text_file;

pub struct PasswordFile {
    path: PathBuf,
    last: Mutex<Reading>,
}

struct Reading {
    password: Vec<u8>,
    /// Why the file has given no password since.
    failure: Option<String>,
}

impl PasswordFile {
    pub fn open(path: &Path) -> Result<Self, String> {
        let (password, failure) = (read(path)?, None);
        Ok(Self {
            path: path.into(),
            last: Mutex::new(Reading { password, failure }),
        })
    }

    fn last(&self) -> MutexGuard<'_, Reading> {
        self.last.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn password(&self) -> Vec<u8> {
        self.last().password.clone()
    }

    /// Reads the file again, and returns whether the password is a new one.
    pub fn reread(&self) -> bool {
        // A pipe gives its password once, and opening it again may never return.
        if self.path.metadata().is_ok_and(|facts| !facts.is_file()) {
            return false;
        }
        let outcome = read(&self.path);
        let mut last = self.last();
        match outcome {
            Ok(password) => {
                last.failure = None;
                std::mem::replace(&mut last.password, password) != last.password
            }
            Err(failure) => {
                if last.failure.as_ref() != Some(&failure) {
                    tracing::warn!("{failure}; keeping the password that it last held");
                }
                last.failure = Some(failure);
                false
            }
        }
    }
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    let fail = |cause: &dyn std::fmt::Display| format!("password file {}: {cause}", path.display());
    match &text_file::password(path).map_err(|error| fail(&error))?[..] {
        [] => Err(fail(&"it is empty")),
        password => Ok(password.to_vec()),
    }
}
