//! Which keys, and whose writes.

use clap::builder::PossibleValue;

use crate::history::{EntryType, Keys, Pattern, Senders};

#[derive(clap::Args)]
#[command(next_help_heading = "Filters (repeat one for alternatives)")]
pub struct KeyFlags {
    /// Only keys that match, as in KEYS: 'user:*'
    #[arg(long = "key", value_name = "GLOB")]
    globs: Vec<Pattern>,

    /// Only this database
    #[arg(long = "db", value_name = "N", value_delimiter = ',')]
    dbs: Vec<u32>,
}

impl From<KeyFlags> for Keys {
    fn from(KeyFlags { globs, dbs }: KeyFlags) -> Keys {
        Keys { globs, dbs }
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Filters (repeat one for alternatives)")]
pub struct SenderFlags {
    /// Only this command, as the client sent it
    #[arg(long = "command", value_name = "NAME", value_delimiter = ',')]
    commands: Vec<String>,

    /// Only this ACL user
    #[arg(long = "user", value_name = "GLOB")]
    users: Vec<Pattern>,

    /// Only clients with this name, IP address or ADDRESS:PORT
    #[arg(long = "client", value_name = "GLOB")]
    clients: Vec<Pattern>,
}

impl From<SenderFlags> for Senders {
    fn from(flags: SenderFlags) -> Senders {
        Senders {
            commands: flags.commands,
            users: flags.users,
            clients: flags.clients,
        }
    }
}

impl clap::ValueEnum for EntryType {
    fn value_variants<'a>() -> &'a [Self] {
        &[Self::Write, Self::Expiry, Self::Repair, Self::Gap]
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(self.as_str().into())
    }
}
