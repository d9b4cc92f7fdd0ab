//! `strongroom share`: a copy in a vault of its own, with keys of its own, that one colleague can read.

mod copy;

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use strongroom_api::{Listed, Sharing};
use strongroom_audit_protocol::{Action, Event};
use strongroom_client::{Client, Credentials, Home, ListOptions};
use strongroom_common::process::say;
use strongroom_common::{AccountName, Context, FailureKind, RandomId, Result, VaultName, VaultRef};
use strongroom_engine::Vault;
use strongroom_fuse::Recorder;
use strongroom_store::Rights;

use crate::colleague::Colleagues;
use crate::found::Found;
use crate::group::{self, Admission, refusal_of, with_keeper};
use crate::opened::{OPEN, Opened, Purpose, User};
use crate::output::{progress_bar, warn_of};
use crate::report::Reporter;
use crate::{mount, vault};

const SHARE: Action = Action::named("client.share");
const FILE: Action = Action::named("file.share");
const PREFIX: &str = "share-";

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true))]
pub(crate) struct Share {
    /// A file or a folder in a mounted vault that you own
    #[arg(group = "what", requires = "with", conflicts_with = "ListOptions")]
    path: Option<PathBuf>,
    /// Who gets the copy
    #[arg(long, value_name = "USER", requires = "path")]
    with: Option<AccountName>,
    #[command(flatten)]
    terms: Admission,
    /// Instead, list the copies that you have given and got
    #[arg(long, group = "what", conflicts_with = "Admission")]
    list: bool,
    #[command(flatten)]
    options: ListOptions,
    /// With --list, print one JSON object a line
    #[arg(long, requires = "list")]
    json: bool,
    /// Instead, take a copy back, and free its space
    #[arg(long, value_name = "NAME", group = "what", conflicts_with_all = ["Admission", "ListOptions"])]
    withdraw: Option<VaultName>,
}

impl Share {
    pub(crate) fn run(self, home: &Home, credentials: &Credentials) -> Result<()> {
        let client = Arc::new(Client::at_home(home.clone(), credentials.clone())?);
        match (&self.path, &self.with, self.withdraw.clone()) {
            (Some(path), Some(recipient), _) => self.share(home, &client, path, recipient),
            (_, _, Some(name)) => {
                withdraw(home, &client, &VaultRef { owner: Some(client.profile().account.clone()), name })
            }
            _ => self.options.print(&client, Listed::Shares, None, self.json),
        }
    }

    fn share(&self, home: &Home, client: &Arc<Client>, path: &Path, recipient: &AccountName) -> Result<()> {
        let (rights, path) = (
            self.terms.rights(false)?,
            resolve(home, path).context(|| format!("cannot use {}", path.display()))?,
        );
        let (folder, source) = mount::holding(home, &path)?;
        let shown = format!("{} of {source}", within(&folder, &path).display());
        let source = Found::ask(home, client.clone(), &source, Default::default())?;
        let reporter = source.reporter()?;
        // The main service sees this name, so it tells nothing of the file's.
        let own = VaultRef {
            owner: Some(client.profile().account.clone()),
            name: format!("{PREFIX}{:.8}", RandomId::generate().to_string()).parse()?,
        };
        let gift = Gift { home, client, reporter: &reporter, folder: &folder, own: &own, recipient };
        let outcome = gift
            .check_recipient(self.terms.words.as_deref())
            .and_then(|()| gift.give(&source, &path, rights));
        reporter.record(gift.event(SHARE, &path).ending_in(&outcome));
        warn_of(reporter.finish());
        let name = &own.name;
        say(format_args!(
            "Shared as {name}, which {recipient} can {}. Files copied from {shown}: {}.",
            group::describe(rights),
            outcome?
        ))?;
        say(format_args!(
            "They open it with `strongroom mount {name} DIR`; `strongroom share --withdraw {name}` takes it back."
        ))
    }
}

struct Gift<'a> {
    home: &'a Home,
    client: &'a Arc<Client>,
    reporter: &'a Reporter,
    /// Where the source is mounted.
    folder: &'a Path,
    /// The vault that is made for the copy.
    own: &'a VaultRef,
    recipient: &'a AccountName,
}

impl Gift<'_> {
    fn event(&self, action: Action, at: &Path) -> Event {
        let event = Event::now(action).at_path(within(self.folder, at).as_os_str().as_bytes());
        event.with("with", self.recipient).with("copy", &self.own.name)
    }

    fn check_recipient(&self, words: Option<&str>) -> Result<()> {
        if *self.recipient == self.client.profile().account {
            return Err(FailureKind::Invalid.because("a copy is shared with someone else"));
        }
        let offered = Colleagues::of(self.home, self.client).present(self.recipient, words);
        refusal_of(&offered).into_iter().for_each(|event| self.reporter.record(event));
        offered.map(drop)
    }

    /// Returns how many files it has copied.
    fn give(&self, source: &Found, path: &Path, rights: Rights) -> Result<usize> {
        let entries = copy::survey(path)?;
        let purpose = Sharing { source: source.name.clone(), recipient: self.recipient.clone() };
        vault::create(self.client, &self.own.name, vault::Kind::Group(Some(purpose)), None, None)?;
        self.fill_and_admit(&entries, rights)
            .inspect_err(|_| warn_of(write(self.home, self.client, self.own, empty)))
    }

    fn fill_and_admit(&self, entries: &[copy::Entry], rights: Rights) -> Result<usize> {
        let Self { home, client, reporter, own, recipient, .. } = *self;
        let files = || entries.iter().filter(|entry| entry.found.is_file());
        let bar = progress_bar("Copying");
        bar.set_length(files().map(|file| file.found.len()).sum());
        let copied = write(home, client, own, |vault| copy::copy(entries, vault, &|bytes| bar.inc(bytes)));
        bar.finish_and_clear();
        copied?;
        for file in files() {
            reporter.admit()?;
            reporter.record(Event { file: Some(file.found.ino()), ..self.event(FILE, &file.path) });
        }
        reporter.flush()?;
        with_keeper(home, client, own, |keeper| keeper.admit(recipient, rights, None))
            .map(|()| files().count())
    }
}

fn within(folder: &Path, path: &Path) -> PathBuf {
    Path::new("/").join(path.strip_prefix(folder).unwrap_or(path))
}

/// A link inside a vault is not followed, since another member could have pointed it at the user's own files.
fn resolve(home: &Home, path: &Path) -> Result<PathBuf> {
    let mut real = PathBuf::new();
    for component in std::path::absolute(path)?.components() {
        let next = real.join(component);
        if next.is_symlink() && mount::holding(home, &real).is_ok() {
            return Err(
                FailureKind::Invalid.because(format!("{} is a link; name what it leads to", next.display()))
            );
        }
        real = next.canonicalize()?;
    }
    Ok(real)
}

fn write(
    home: &Home,
    client: &Client,
    name: &VaultRef,
    work: impl FnOnce(&Vault) -> Result<()>,
) -> Result<()> {
    let opened = Opened::open(&User::beside(home, client)?, name, Purpose::Write, false, &Event::now(OPEN))?;
    let outcome = work(&opened.vault);
    // Its failure may quote a path, which only an event that has one can leave out again.
    opened.close_after(Event::now(OPEN), Ok(outcome))?
}

fn empty(vault: &Vault) -> Result<()> {
    vault.remove_everything()?;
    Ok(vault.compact().map(drop)?)
}

fn withdraw(home: &Home, client: &Arc<Client>, name: &VaultRef) -> Result<()> {
    let query = strongroom_api::ListingQuery { columns: vec!["name".to_owned()], ..Default::default() };
    // It deletes every file, so it must never take a group or a vault for a copy.
    let is_listed = client.list(Listed::Shares, &query)?.rows.concat().contains(&name.name.as_str().into());
    if !is_listed || !name.name.as_str().starts_with(PREFIX) {
        return Err(FailureKind::NotFound
            .because(format!("there is no shared copy {name}; see `strongroom share --list`")));
    }
    with_keeper(home, client, name, |keeper| {
        let roster = keeper.roster()?;
        roster
            .members()
            .keys()
            .filter(|account| *account != roster.owner())
            .try_for_each(|account| keeper.remove(account))
    })?;
    write(home, client, name, empty)?;
    say(format_args!("Withdrew {name}. What its recipient has read or copied, they keep."))
}
