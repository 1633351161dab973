//! Settings: the flags of `serve`, and those among them that `MIRROR CONFIG` changes at run time.

mod environment;
mod serve;
mod settings;
pub mod text_file;
mod value;

pub use environment::{PASSWORD_VARIABLE, variable, variable_warnings};
pub use serve::{AuthClients, Listen, ListenerTls, LogFormat, LogLevel, ServeConfig, TlsOptions};
pub use settings::{
    Fsync, LogSettings, MirrorSettings, OnEmptyBackend, OnLogError, ProxySettings, Scripts,
    Settings, Watch,
};
