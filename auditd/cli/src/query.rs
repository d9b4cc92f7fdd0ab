//! Asking for records and printing them.

use std::borrow::Cow;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use strongroom_audit_protocol::{Action, Filter, Origin, Outcome, ReadPage, Record, StartQuery};
use strongroom_common::passphrase::PassphraseSource;
use strongroom_common::process::{note, say, say_json};
use strongroom_common::{AccountName, Context, FailureKind, Result, Timestamp, VaultId, text};

use crate::account::Auditor;
use crate::when;

#[derive(clap::Args)]
pub(crate) struct Query {
    /// Done by this account
    #[arg(long, value_name = "NAME")]
    actor: Option<AccountName>,
    /// This action, such as file.open, or a family of them, such as file
    #[arg(long)]
    action: Option<Action>,
    /// With this outcome: ok, denied or failed
    #[arg(long)]
    outcome: Option<Outcome>,
    /// From this time on: RFC 3339, a date in UTC, or an age such as 30m, 12h or 7d
    #[arg(long, value_name = "TIME", value_parser = when::since)]
    since: Option<Timestamp>,
    /// Before this time; a date includes that whole day
    #[arg(long, value_name = "TIME", value_parser = when::until)]
    until: Option<Timestamp>,
    /// Reported by main-service, audit-service or user:NAME
    #[arg(long)]
    sender: Option<Origin>,
    /// Done to this account, order or OWNER/VAULT
    #[arg(long)]
    object: Option<String>,
    /// In the vault with this id
    #[arg(long, value_name = "ID")]
    vault: Option<VaultId>,
    /// Done to the file with this inode number, under any of its names
    #[arg(long, value_name = "INODE")]
    file: Option<u64>,
    /// At or below this path in a vault, or renamed to there
    #[arg(long)]
    path: Option<OsString>,
    /// Print JSON Lines
    #[arg(long)]
    json: bool,
}

impl Query {
    pub(crate) fn run(self, auditor: &Auditor, passphrase: &PassphraseSource) -> Result<()> {
        let Self { actor, action, outcome, since, until, sender, object, vault, file, path, json } = self;
        if let (Some(since), Some(until)) = (since, until)
            && since >= until
        {
            let message = format!("--since ({since}) is not before --until ({until})");
            return Err(FailureKind::Usage.because(message));
        }
        let path = path.map(|path| text::from_name_bytes(path.as_bytes()));
        let filter = Filter { actor, action, outcome, since, until, sender, object, vault, file, path };
        let mut request = auditor.in_session(passphrase, |token| {
            let query = auditor.link.ask(&StartQuery { session: token.clone(), filter: filter.clone() })?;
            Ok(ReadPage { session: token.clone(), query, after: 0 })
        })?;

        let mut found = false;
        loop {
            let page = auditor.link.ask(&request).context(|| "the answer is incomplete")?;
            for record in &page.records {
                found = true;
                if json { say_json(record) } else { say(readable(record)) }?;
            }
            let Some(after) = page.resume_after else { break };
            request.after = after;
        }
        if !found && !json {
            note("No record matches.");
        }
        Ok(())
    }
}

fn readable(record: &Record) -> String {
    let Record { seq, time, sender, actor, action, outcome, object, path, details, .. } = record;
    let actor = match (sender, actor) {
        (Origin::AuditService, Some(auditor)) => format!("auditor:{auditor}"),
        (_, Some(account)) => account.to_string(),
        (_, None) => "-".to_owned(),
    };
    let mut line = format!("{seq:>6} {time} {actor:<16} {action:<16} {:<6}", outcome.as_str());
    line.extend([object, path].into_iter().flatten().map(|name| format!(" {}", word(name))));
    line.extend(details.iter().map(|(key, value)| format!(" {}={}", word(key), word(value))));
    line.trim_end().to_owned()
}

/// Quotes whatever could pass for more than one field.
fn word(text: &str) -> Cow<'_, str> {
    let is_plain = |c: char| c.is_alphanumeric() || "/.-_:,+@".contains(c);
    if !text.is_empty() && text.chars().all(is_plain) { text.into() } else { format!("{text:?}").into() }
}

#[cfg(test)]
mod tests {
    use strongroom_common::Hash;

    use super::*;

    #[test]
    fn a_file_name_cannot_pose_as_a_detail_or_another_line() {
        let time = "2031-03-14T09:30:00Z".parse().unwrap();
        let record = Record {
            seq: 17,
            time,
            received: time,
            sender: "user:ada".parse().unwrap(),
            actor: "ada".parse().ok(),
            action: Action::named("file.rename"),
            outcome: Outcome::Ok,
            object: None,
            vault: None,
            file: None,
            path: Some("/a\" to=/b\n18".to_owned()),
            details: [("to".to_owned(), "/café".to_owned())].into(),
            hash: Hash::ZERO,
        };
        assert_eq!(
            readable(&record),
            r#"    17 2031-03-14T09:30:00Z ada              file.rename      ok     "/a\" to=/b\n18" to=/café"#
        );
    }
}
