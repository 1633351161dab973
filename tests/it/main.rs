//! End-to-end tests of the built binary against real servers, one module for each topic.

#[path = "../support/proxy/mod.rs"]
pub mod proxy;
#[path = "../support/mod.rs"]
pub mod support;

/// Makes a module of four tests, one for each server, from a function that takes a `Flavor`.
macro_rules! on_every_server {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use crate::support::Flavor;

            #[test]
            fn redis_6_2() {
                super::$test(Flavor::Redis62);
            }

            #[test]
            fn redis_7_0() {
                super::$test(Flavor::Redis70);
            }

            #[test]
            fn redis_8_2() {
                super::$test(Flavor::Redis82);
            }

            #[test]
            fn valkey_9() {
                super::$test(Flavor::Valkey9);
            }
        }
    )+};
}

mod access;
mod audit;
mod backend_faults;
mod blocking;
mod capture;
mod check;
mod cli;
mod client_limits;
mod connection_state;
mod crash;
mod credentials;
mod damage;
mod deploy;
mod differential;
mod disk;
mod docs;
mod drift;
mod empty_backend;
mod empty_restarts;
mod expiry;
mod failover;
mod faults;
mod first_sync;
mod foreign;
mod giving_up;
mod harness;
mod http;
mod identity;
mod interference;
mod key_order;
mod layering;
mod log_files;
mod lost_files;
mod managed;
mod mirror_commands;
mod module_types;
mod monitoring;
mod odd_requests;
mod own_login;
mod pubsub;
mod read_budget;
mod real_clients;
mod refill;
mod refusing_backend;
mod replay;
mod replicas;
mod restore;
mod rewrite;
mod rights;
mod scripting;
mod server_crash;
mod signals;
mod slips;
mod slips_files;
mod slips_replay;
mod soak;
mod streams;
mod tool;
mod transport;
mod twins;
mod user_files;
mod verify;
mod walkthrough;
mod write_budget;
