//! `strongroom-admin user`.

use std::time::Duration;

use strongroom_api::{Account, AdminAction, Change, routes};
use strongroom_client::{Call, Client, Method};
use strongroom_common::process::{say, say_json};
use strongroom_common::{AccountName, RandomId, Result, Timestamp};

/// Long enough for two hosts' clocks to disagree a little.
const ACTION_LIFETIME: Duration = Duration::from_secs(5 * 60);

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show one account
    Show {
        /// The account
        name: AccountName,
        /// Print it as JSON
        #[arg(long)]
        json: bool,
    },
    /// List all accounts
    List {
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
    },
    /// Let a new account be used; first compare its fingerprint with its owner's
    Activate {
        /// The account
        name: AccountName,
    },
}

impl Command {
    pub(crate) fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::Show { name, json } => {
                let account =
                    client.call(Method::GET, &routes::fill(routes::ACCOUNT, &[&name]), Call::receive_json)?;
                if json { say_json(&account) } else { show(&account) }
            }
            Self::List { json } => list(client, json),
            Self::Activate { name } => {
                let (id, expires) = (RandomId::generate(), Timestamp::now().plus(ACTION_LIFETIME));
                let action =
                    client.sign(&AdminAction { id, expires, change: Change::Activate { account: name } })?;
                show(
                    &client.call(Method::POST, routes::ADMIN_ACTIONS, |call| {
                        call.json(&action).receive_json()
                    })?,
                )
            }
        }
    }
}

pub(crate) fn show(account: &Account) -> Result<()> {
    say(format_args!("Account:     {}", account.name))?;
    say(format_args!("Role:        {}", account.role))?;
    say(format_args!("State:       {}", account.state))?;
    say(format_args!("Fingerprint: {}", account.identity.fingerprint()))?;
    say(format_args!("Registered:  {}", account.registered))
}

fn list(client: &Client, json: bool) -> Result<()> {
    let row = |name: &str, role: &str, state: &str, fingerprint: &str| {
        say(format_args!("{name:24} {role:12} {state:8} {fingerprint}"))
    };
    let mut path = routes::ACCOUNTS.to_owned();
    loop {
        let page: Vec<Account> = client.call(Method::GET, &path, Call::receive_json)?;
        if !json && path == routes::ACCOUNTS {
            row("NAME", "ROLE", "STATE", "FINGERPRINT")?;
        }
        for account in &page {
            let Account { name, role, state, identity, .. } = account;
            match json {
                true => say_json(account)?,
                false => row(name.as_str(), &role.to_string(), &state.to_string(), &identity.fingerprint())?,
            }
        }
        let Some(last) = page.last() else { return Ok(()) };
        path = format!("{}?after={}", routes::ACCOUNTS, last.name);
    }
}
