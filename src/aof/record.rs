//! What the log says about a write, besides its effects.

use std::fmt;
use std::str::FromStr;

/// A connection as it was when it wrote. It gets a new `id` whenever its name or user changes.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Client {
    pub id: u64,
    pub addr: String,
    pub name: Vec<u8>,
    pub user: Vec<u8>,
    /// Only the backend knew who it was logged in as. `user` is then empty.
    pub is_user_uncertain: bool,
}

macro_rules! words {
    ($(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $variant:ident $word:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        pub enum $name {
            $($(#[$about])* $variant,)+
        }

        impl $name {
            pub const ALL: [$name; [$($word),+].len()] = [$($name::$variant),+];

            /// The word used in the log, in metrics and in output.
            pub fn as_str(self) -> &'static str {
                match self {
                    $($name::$variant => $word,)+
                }
            }

            pub(super) fn from_word(word: &[u8]) -> Option<Self> {
                Self::ALL.into_iter().find(|known| known.as_str().as_bytes() == word)
            }
        }
    };
}

words! {
    /// Why a key was read back from the backend.
    Reason {
        /// The first sync, or the check after a restart.
        Sync "sync",
        /// A command whose result costs as much to compute as to read.
        Command "command",
        /// A command that the proxy does not know.
        Unknown "unknown",
        /// A script or function whose calls were not captured.
        Script "script",
        /// A deadline fell inside a command's time in flight.
        Expiry "expiry",
        /// A reply contradicted the shadow.
        Contradiction "contradiction",
        /// A reply was lost with its connection.
        Lost "lost",
        /// The key changed behind the proxy's back.
        Drift "drift",
        /// The backend evicted the key.
        Evicted "evicted",
        /// The backend came back empty.
        EmptyBackend "empty_backend",
    }
}

words! {
    /// Why the log may be incomplete for a while.
    Gap {
        /// Keys have yet to be checked against the backend.
        Sync "sync",
        /// `appendonly no`.
        LogOff "log_off",
        /// Records could not be written, or were cut away.
        LogError "log_error",
        /// The backend does not let the proxy read some keys.
        NoAccess "no_access",
    }
}

/// What made a step happen.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    Write,
    Expiry,
    Repair(Reason),
}

/// What the client sent. A script is told by [`Step::script`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    Single,
    Transaction,
}

/// One command, expiry or repair within a record.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Step<'a> {
    pub cause: Cause,
    pub client: Option<&'a Client>,
    /// The name of the command that caused it, or empty. It is read back in capitals.
    pub command: &'a [u8],
    pub script: Option<&'a [u8; 40]>,
}

/// A stretch of time whose writes are in no file. It lasts until the next base.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Hole {
    pub gap: Gap,
    pub since_ms: i64,
}

/// A place in the stream: an incremental file's number, and a byte offset in it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position {
    pub file: u64,
    pub offset: u64,
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.offset)
    }
}

impl FromStr for Position {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (file, offset) = text.split_once(':')?;
            let (file, offset) = (file.parse().ok()?, offset.parse().ok()?);
            // Any other spelling, such as 14:00, was meant as something else.
            Some(Position { file, offset }).filter(|position| position.to_string() == text)
        };
        parse().ok_or(
            "a position is FILE:OFFSET, as audit prints it: such as 3:1024, with no leading zeros",
        )
    }
}
