//! Key ceremonies. Every step works on files, so it can run on a machine with no network.

mod issuer;
mod site;
mod steps;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use strongroom_common::passphrase::PassphraseSource;
use strongroom_common::process;

/// Strongroom's key ceremonies
#[derive(Parser)]
#[command(name = "strongroom-ceremony", version)]
struct Arguments {
    #[command(subcommand)]
    role: Role,
    #[command(flatten)]
    passphrase: PassphraseSource,
}

#[derive(Subcommand)]
enum Role {
    /// For the issuer, whose key everyone pins
    #[command(subcommand)]
    Issuer(issuer::Command),
    /// For the site-key admin
    #[command(subcommand)]
    Site(site::Command),
    /// List YubiKeys, and set one up
    #[command(subcommand)]
    Token(strongroom_token::Command),
}

fn main() -> ExitCode {
    let Arguments { role, passphrase } = Arguments::parse();
    process::run("strongroom-ceremony", || match role {
        Role::Issuer(command) => command.run(&passphrase),
        Role::Site(command) => command.run(&passphrase),
        Role::Token(command) => command.run(&passphrase),
    })
}
