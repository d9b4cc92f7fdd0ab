//! `strongroom-audit auditor` and `token`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use strongroom_audit_protocol::auditor::{AccessChange, ChangeAccess, INVITATION_HOURS, ListAccess};
use strongroom_common::{AccountName, Result, Timestamp, parse_span};
use strongroom_local::files::{self, Readers};
use strongroom_terminal::process::{say, say_json};

use crate::account::Auditor;

#[derive(clap::Subcommand)]
pub(crate) enum AuditorCommand {
    /// List auditors and open invitations; only an audit-admin sees others
    List {
        /// Print JSON Lines
        #[arg(long)]
        json: bool,
    },
    /// Invite an auditor, or let one who has lost their password or authenticator enrol again
    Invite {
        name: AccountName,
        /// Make them an audit-admin
        #[arg(long)]
        admin: bool,
        /// A new file for the invitation, which is a secret
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Remove an auditor, with their sessions and tokens; their records stay
    Remove { name: AccountName },
}

#[derive(clap::Subcommand)]
pub(crate) enum TokenCommand {
    /// List your tokens, or as an audit-admin everyone's
    List {
        /// Print JSON Lines
        #[arg(long)]
        json: bool,
    },
    /// Make a token that reads in your name
    Create {
        /// What to call it
        label: AccountName,
        /// How long it lasts, if not until it is revoked
        #[arg(long, value_name = "TIME", value_parser = parse_span)]
        valid_for: Option<Duration>,
        /// A new file for the token, which is a secret
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// End a token
    Revoke {
        label: AccountName,
        /// As an audit-admin: whose it is
        #[arg(long, value_name = "NAME")]
        of: Option<AccountName>,
    },
}

impl AuditorCommand {
    pub(crate) fn run(self, auditor: &Auditor) -> Result<()> {
        match self {
            Self::List { json } => {
                auditor.change(|session| ListAccess { session })?.auditors.iter().try_for_each(|found| {
                    if json {
                        return say_json(found);
                    }
                    let state = found
                        .invited_until
                        .map_or("enrolled".to_owned(), |until| format!("invited until {until}"));
                    say(format_args!(
                        "{:<24} {:<12} {state}",
                        found.name.as_str(),
                        if found.admin { "audit-admin" } else { "auditor" }
                    ))
                })
            }
            Self::Invite { name, admin, out } => {
                keep_secret(auditor, &AccessChange::Invite { name: name.clone(), admin }, &out)?;
                say(format_args!(
                    "Wrote an invitation for {name} to {}. Pass it on privately. It works once, for {INVITATION_HOURS} hours.",
                    out.display()
                ))
            }
            Self::Remove { name } => {
                auditor
                    .change(|session| ChangeAccess { session, change: AccessChange::Remove(name.clone()) })?;
                say(format_args!("Removed {name}."))
            }
        }
    }
}

impl TokenCommand {
    pub(crate) fn run(self, auditor: &Auditor) -> Result<()> {
        match self {
            Self::List { json } => {
                auditor.change(|session| ListAccess { session })?.tokens.iter().try_for_each(|token| {
                    if json {
                        return say_json(token);
                    }
                    let end = token.expires.map_or("revoked".to_owned(), |end| end.to_string());
                    say(format_args!(
                        "{:<24} {:<24} until {end}",
                        token.label.as_str(),
                        token.auditor.as_str()
                    ))
                })
            }
            Self::Create { label, valid_for, out } => {
                keep_secret(
                    auditor,
                    &AccessChange::CreateToken {
                        label,
                        expires: valid_for.map(|life| Timestamp::now().plus(life)),
                    },
                    &out,
                )?;
                say(format_args!(
                    "Wrote the token to {}. Whoever has it reads the whole log in your name.",
                    out.display()
                ))
            }
            Self::Revoke { label, of } => {
                let change = AccessChange::RevokeToken { auditor: of.unwrap_or(auditor.name.clone()), label };
                auditor
                    .change(|session| ChangeAccess { session, change: change.clone() })
                    .and_then(|_| say("Revoked it."))
            }
        }
    }
}

/// The file is made first, since the secret is given only once.
fn keep_secret(auditor: &Auditor, change: &AccessChange, out: &Path) -> Result<()> {
    files::create(out, &[], Readers::Owner)?;
    let secret = auditor
        .change(|session| ChangeAccess { session, change: change.clone() })
        .inspect_err(|_| drop(files::remove(out)))?;
    secret.map_or(Ok(()), |secret| files::replace(out, secret.expose().as_bytes(), Readers::Owner))
}
