//! Asking for records and printing them.

use std::borrow::Cow;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use strongroom_audit_protocol::auditor::{ReadPage, StartQuery};
use strongroom_audit_protocol::{ExportFormat, Filter, Origin, Record};
use strongroom_common::{Context, Failure, FailureKind, Result, text};
use strongroom_local::files::{self, Readers};
use strongroom_terminal::process::{note, reader_has_gone, say, say_json};

use crate::account::Auditor;

#[derive(clap::Args)]
pub(crate) struct Conditions {
    /// Done by this account
    #[arg(long, value_name = "NAME")]
    actor: Option<String>,
    /// This action, such as file.open, or a family of them, such as file
    #[arg(long)]
    action: Option<String>,
    /// With this outcome: ok, denied or failed
    #[arg(long)]
    outcome: Option<String>,
    /// From this time on: RFC 3339, a date in UTC, or an age such as 30m, 12h or 7d
    #[arg(long, value_name = "TIME")]
    since: Option<String>,
    /// Before this time; a date includes that whole day
    #[arg(long, value_name = "TIME")]
    until: Option<String>,
    /// Reported by main-service, audit-service or user:NAME
    #[arg(long)]
    sender: Option<String>,
    /// Done to this account, order or OWNER/VAULT
    #[arg(long)]
    object: Option<String>,
    /// In this vault: OWNER/NAME, or its id
    #[arg(long)]
    vault: Option<String>,
    /// Done to the file with this inode number, under any of its names
    #[arg(long, value_name = "INODE")]
    file: Option<String>,
    /// At or below this path in a vault, or renamed to there; a name with no slash is also found in any folder
    #[arg(long)]
    path: Option<OsString>,
    /// About this project, or in a vault while it had that tag
    #[arg(long, value_name = "NAME")]
    project: Option<String>,
    /// Done by or to this account, or as part of this order, of whose id eight digits are enough
    #[arg(long, value_name = "NAME")]
    about: Option<String>,
    /// The record with this number
    #[arg(long, value_name = "N")]
    seq: Option<String>,
    /// Like --path, but in any letter case, with * and ?, and under every earlier and later name
    #[arg(long, value_name = "PATH")]
    named: Option<String>,
}

impl Conditions {
    pub(crate) fn filter(&self) -> Result<Filter> {
        let Self {
            actor,
            action,
            outcome,
            since,
            until,
            sender,
            object,
            vault,
            file,
            path,
            project,
            about,
            seq,
            named,
        } = self;
        let path = path.as_ref().map(|path| text::from_name_bytes(path.as_bytes()));
        let typed = [
            actor, action, outcome, since, until, sender, object, vault, file, &path, project, about, seq,
            named,
        ];
        let given: Vec<_> = Filter::KEYS
            .into_iter()
            .zip(typed)
            .filter_map(|(key, typed)| Some((key, typed.as_deref()?)))
            .collect();
        // In a script that is a variable which was never set, and must not match everything.
        if let Some((key, _)) = given.iter().find(|(_, typed)| typed.is_empty()) {
            return Err(FailureKind::Usage.because(format!("--{key} is empty")));
        }
        Filter::from_pairs(given).map_err(|failure| failure.with_kind(FailureKind::Usage))
    }

    /// Passes `take` each match, oldest first. Returns how many there were.
    fn each(
        &self,
        auditor: &Auditor,
        export: Option<ExportFormat>,
        mut take: impl FnMut(&Record) -> Result<()>,
    ) -> Result<usize> {
        let (filter, mut count) = (self.filter()?, 0);
        let mut request = auditor.as_reader(|token| {
            let query =
                auditor.link.ask(&StartQuery { session: token.clone(), filter: filter.clone(), export })?;
            Ok(ReadPage { session: token.clone(), query, after: 0 })
        })?;
        loop {
            let page = auditor.link.ask(&request).context(|| "the answer is incomplete")?;
            page.records.iter().try_for_each(&mut take)?;
            count += page.records.len();
            let Some(after) = page.resume_after.filter(|_| export.is_some() || !reader_has_gone()) else {
                return Ok(count);
            };
            request.after = after;
        }
    }
}

#[derive(clap::Args)]
pub(crate) struct Query {
    #[command(flatten)]
    conditions: Conditions,
    /// Print JSON Lines
    #[arg(long)]
    json: bool,
}

impl Query {
    pub(crate) fn run(&self, auditor: &Auditor) -> Result<()> {
        let print = |record: &Record| if self.json { say_json(record) } else { say(readable(record)) };
        self.conditions.filter()?;
        auditor.watching(|| {
            if self.conditions.each(auditor, None, print)? == 0 && !self.json {
                note("No record matches.");
            }
            Ok(())
        })
    }
}

#[derive(clap::Args)]
pub(crate) struct Export {
    #[command(flatten)]
    conditions: Conditions,
    /// A new file: CSV if its name ends in .csv, and otherwise JSON Lines
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

impl Export {
    pub(crate) fn run(&self, auditor: &Auditor) -> Result<()> {
        let is_csv = self.out.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("csv"));
        let format = if is_csv { ExportFormat::Csv } else { ExportFormat::Jsonl };
        auditor.watching(|| {
            // Part of an export must not pass for the whole, even after Ctrl-C.
            let partial = self.out.with_added_extension("partial");
            files::check_free(&self.out)?;
            files::check_free(&partial).context(|| "an earlier export to this name has not finished")?;
            files::create(&partial, format.header().as_bytes(), Readers::Owner)?;
            let write = || {
                let mut file = BufWriter::new(File::options().append(true).open(&partial)?);
                let count = self.conditions.each(auditor, Some(format), |record| {
                    Ok(file.write_all(format.line(record).as_bytes())?)
                })?;
                file.flush().and_then(|()| file.get_ref().sync_all())?;
                files::check_free(&self.out)?;
                Ok(fs::rename(&partial, &self.out)
                    .and_then(|()| files::sync_parent(&self.out))
                    .map(|()| count)?)
            };
            let count = write().inspect_err(|_: &Failure| drop(files::remove(&partial)))?;
            say(format_args!("Wrote {count} records to {}.", self.out.display()))
        })
    }
}

pub(crate) fn readable(record: &Record) -> String {
    let Record { seq, time, sender, actor, action, outcome, object, path, details, .. } = record;
    let actor = match (sender, actor) {
        (Origin::AuditService, Some(auditor)) => format!("auditor:{auditor}"),
        (_, Some(account)) => account.to_string(),
        (_, None) => "-".to_owned(),
    };
    let mut line = format!("{seq:>6} {time} {actor:<16} {action:<16} {:<6}", outcome.as_str());
    line.extend([object, path].into_iter().flatten().map(|name| format!(" {}", word(name))));
    line.extend(record.file.map(|inode| format!(" #{inode}")));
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
    use strongroom_audit_protocol::{Action, Outcome};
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
            file: Some(7),
            path: Some("/a\" to=/b\n18".to_owned()),
            details: [("to".to_owned(), "/café".to_owned())].into(),
            hash: Hash::ZERO,
        };
        assert_eq!(
            readable(&record),
            r#"    17 2031-03-14T09:30:00Z ada              file.rename      ok     "/a\" to=/b\n18" #7 to=/café"#
        );
    }
}
