//! The database of the directory, keys, sessions and vaults, with the outbox of audit events.

pub(crate) mod accounts;
pub(crate) mod copies;
pub(crate) mod delegations;
mod directory;
pub(crate) mod outbox;
pub(crate) mod runs;
pub(crate) mod sessions;
pub(crate) mod vaults;
pub(crate) mod vms;

use std::path::Path;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use rusqlite::{Connection, Transaction, TransactionBehavior};
use strongroom_common::{Context, FailureKind, RandomId, Result, SiteId, Timestamp};
use strongroom_daemon::database::{Schema, Sql, parsed};
use strongroom_keys::Site;
use strongroom_policy::{Amendment, Directory};

const SCHEMA: Schema = Schema {
    name: "registry",
    application_id: i32::from_be_bytes(*b"SRrg"),
    migrations: &[include_str!("version-1.sql"), include_str!("version-2.sql")],
};

pub(crate) fn create(path: &Path) -> Result<()> {
    SCHEMA.open(path).map(drop)
}

pub(crate) struct Registry {
    /// Apart from the writer, so that the data path never waits for another request's flush.
    reader: Mutex<Connection>,
    writer: Mutex<Connection>,
    /// As committed. Only the writer replaces it.
    directory: RwLock<Arc<Directory>>,
    /// What it becomes if the transaction in progress commits.
    amended: Mutex<Option<Directory>>,
}

impl Registry {
    pub(crate) fn open(path: &Path, site: SiteId) -> Result<Self> {
        // Starting an empty one would offer every name, and the first super-admin, afresh.
        if !path.metadata().is_ok_and(|found| found.len() > 0) {
            let message = format!("{} is missing or empty; restore it from a backup", path.display());
            return Err(FailureKind::Integrity.because(message));
        }
        let writer = SCHEMA.open(path)?;
        // Shares that are deleted must not linger in free pages.
        writer.execute_batch("PRAGMA secure_delete = ON").sql()?;
        let claim = "UPDATE service SET site = coalesce(site, ?) RETURNING site";
        let owner: SiteId = writer.query_row(claim, [site.to_string()], |row| parsed(row, 0)).sql()?;
        if owner != site {
            let message = format!("{} belongs to site {owner}, but site.json is for {site}", path.display());
            return Err(FailureKind::Integrity.because(message));
        }
        Ok(Self {
            directory: RwLock::new(Arc::new(
                directory::load(&writer).context(|| format!("cannot use {}", path.display()))?,
            )),
            amended: Mutex::default(),
            reader: Mutex::new(SCHEMA.open_read_only(path)?),
            writer: Mutex::new(writer),
        })
    }

    /// Within [`Registry::write`], it stays the newest until that ends.
    pub(crate) fn directory(&self) -> Arc<Directory> {
        self.directory.read().clone()
    }

    /// Stores an amendment to the directory as this transaction found it.
    pub(crate) fn amend(&self, db: &Transaction, amendment: &Amendment) -> Result<()> {
        if self.amended.lock().replace(amendment.directory().clone()).is_some() {
            return Err(FailureKind::Failed.because("one request has amended the directory twice"));
        }
        directory::store(db, amendment).sql()
    }

    pub(crate) fn read<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        work(&self.reader.lock())
    }

    /// Commits all of `work`, durably, or none of it.
    pub(crate) fn write<T>(&self, work: impl FnOnce(&Transaction) -> Result<T>) -> Result<T> {
        let mut connection = self.writer.lock();
        let transaction = self.begin(&mut connection)?;
        let value = work(&transaction)?;
        self.commit(transaction).map(|()| value)
    }

    fn begin<'c>(&self, writer: &'c mut Connection) -> Result<Transaction<'c>> {
        // Work that failed or panicked has had its transaction rolled back, and has left its amendment here.
        self.amended.lock().take();
        writer.transaction_with_behavior(TransactionBehavior::Immediate).sql()
    }

    fn commit(&self, transaction: Transaction) -> Result<()> {
        let amended = self.amended.lock().take();
        transaction.commit().sql()?;
        // Freeing the old one takes a while, so the lock goes first.
        let old = amended.map(|amended| std::mem::replace(&mut *self.directory.write(), Arc::new(amended)));
        drop(old);
        Ok(())
    }
}

/// Refuses certificates whose site key is known to have been replaced.
pub(crate) fn keep_to_newest_site_key(db: &Transaction, site: &Site) -> Result<()> {
    let (offered, update) = (
        site.certificate().generation,
        "UPDATE service SET generation = max(generation, ?) RETURNING generation",
    );
    match db.query_row(update, [offered], |row| row.get::<_, u32>(0)).sql()? {
        newest if newest > offered => Err(FailureKind::Integrity
            .because(format!("site.json has site key {offered}, which key {newest} has replaced"))),
        _ => Ok(()),
    }
}

/// Uses up a signed `what`, unless it has expired or has run before.
pub(crate) fn spend(db: &Transaction, what: &str, id: RandomId, expires: Timestamp) -> Result<()> {
    if expires <= Timestamp::now() {
        return Err(FailureKind::Denied.because(format!("the {what} expired at {expires}")));
    }
    spend_at_any_time(db, what, id)
}

/// `what` is stored, so it is part of the format.
pub(crate) fn spend_at_any_time(db: &Transaction, what: &str, id: RandomId) -> Result<()> {
    if db.execute("INSERT OR IGNORE INTO spent VALUES (?, ?)", [what, &id.to_string()]).sql()? == 0 {
        return Err(FailureKind::Denied.because(format!("the {what} has run already, and runs only once")));
    }
    Ok(())
}

#[test]
fn an_amendment_that_was_rolled_back_by_a_panic_does_not_come_in_with_the_next_transaction() {
    use std::panic::{AssertUnwindSafe, catch_unwind};

    let folder = tempfile::tempdir().unwrap();
    let (path, site) = (folder.path().join("registry.db"), SiteId::generate());
    create(&path).unwrap();
    let registry = Registry::open(&path, site).unwrap();
    let register = |name: &str, then: fn()| {
        registry.write(|db| {
            let amendment =
                registry.directory().register(&name.parse()?, name.to_owned(), &[], Timestamp::now())?;
            registry.amend(db, &amendment).map(|()| then())
        })
    };
    let panic = catch_unwind(AssertUnwindSafe(|| register("ada", || panic!("a bug")))).unwrap_err();
    assert_eq!(panic.downcast_ref(), Some(&"a bug"));
    registry.write(|_| Ok(())).unwrap();
    assert_eq!(registry.directory(), Registry::open(&path, site).unwrap().directory());

    register("bob", || ()).unwrap();
    let is_known = |name: &str| registry.directory().standing(&name.parse().unwrap()).is_ok();
    assert_eq!(["ada", "bob"].map(is_known), [false, true]);
}
