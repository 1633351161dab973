//! A proxy whose disk and forks fail on demand, through the shim in faults.c.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use tempfile::TempDir;

use crate::proxy::Proxy;
use crate::support::{Flavor, Server, tools};

static SHIM: LazyLock<PathBuf> = LazyLock::new(|| {
    let dir = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let (shim, own) = (
        dir.join("faults.so"),
        dir.join(std::process::id().to_string()),
    );
    let mut cc = Command::new(tools::program("cc"));
    cc.args(["-shared", "-fPIC", "-Wall", "-O1", "-o"])
        .arg(&own);
    cc.arg(tools::source("tests/it/faults.c")).arg("-ldl");
    assert!(cc.status().unwrap().success());
    // Another test process may be loading it.
    fs::rename(own, &shim).unwrap();
    shim
});

/// What the shim is told, and what it has stored.
pub struct Faults {
    control: PathBuf,
    data: PathBuf,
}

/// A backend, and a proxy in sync with it that runs under the shim.
pub fn start(flags: &[&str]) -> (Server, Proxy, Faults) {
    let backend = Server::start(Flavor::Redis70);
    let mut proxy = Proxy::stopped(&backend.addr(), flags);
    let (control, data) = (proxy.path("faults"), proxy.dir());
    for dir in [&control.join("disk"), &control.join("pinned"), &data] {
        fs::create_dir_all(dir).unwrap();
    }
    for (name, path) in [
        ("LD_PRELOAD", &*SHIM),
        ("FAULTS_DIR", &control),
        ("FAULTS_DATA", &data),
    ] {
        let path = path.canonicalize().unwrap();
        proxy.env.push((name.into(), path.to_str().unwrap().into()));
    }
    proxy.restart();
    (backend, proxy, Faults { control, data })
}

impl Faults {
    /// Turns a fault on, for the files whose path contains `text`.
    pub fn on(&self, fault: &str, text: &str) {
        fs::write(self.control.join("new"), text).unwrap();
        fs::rename(self.control.join("new"), self.control.join(fault)).unwrap();
    }

    pub fn off(&self, fault: &str) {
        fs::remove_file(self.control.join(fault)).unwrap();
    }

    /// The data directory as a power loss would leave it: only what was fsynced.
    pub fn after_power_loss(&self) -> TempDir {
        let copy = TempDir::new().unwrap();
        let inode = fs::metadata(&self.data).unwrap().ino();
        self.rebuild(&inode.to_string(), copy.path());
        copy
    }

    fn stored(&self, inode: &str) -> Vec<u8> {
        fs::read(self.control.join("disk").join(inode)).unwrap_or_default()
    }

    fn rebuild(&self, inode: &str, dir: &Path) {
        fs::create_dir_all(dir).unwrap();
        for line in String::from_utf8(self.stored(inode)).unwrap().lines() {
            match Vec::from_iter(line.split(' '))[..] {
                ["dir", inode, name] => self.rebuild(inode, &dir.join(name)),
                ["file", inode, name] => fs::write(dir.join(name), self.stored(inode)).unwrap(),
                _ => panic!("the shim wrote {line:?}"),
            }
        }
    }
}
