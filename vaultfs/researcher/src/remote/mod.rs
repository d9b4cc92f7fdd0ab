//! A vault's ciphertext at the main service.

mod borrowed;
mod retry;

use std::fmt::Display;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use strongroom_api::routes;
use strongroom_client::{Call, Client, Method};
use strongroom_common::{Failure, FailureKind, RandomId, Result, VaultId};
use strongroom_keys::Signed;
use strongroom_storage::{
    Duplicate, LeaseRequest, LockAnswer, LockRequest, News, NewsQuery, ReadLeaseRequest, Space, Storage,
};
use strongroom_vault_format::{
    Delegation, Discard, Keyring, MAX_COMMIT_BYTES, MAX_JOURNAL_BYTES, MAX_KEYRING_BYTES, PackFile, PackId,
    PackSet,
};

use self::borrowed::Borrowed;
use self::retry::OutageRetry;

const LONGEST_OUTAGE: Duration = Duration::from_secs(30);
/// For a question that a program waits for, and that the service holds for a second at most.
const QUICK_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct RemoteStorage {
    client: Arc<Client>,
    vault: VaultId,
    borrowed: Borrowed,
    retry: OutageRetry,
    /// Why no more work is to be done.
    halted: OnceLock<Failure>,
}

impl RemoteStorage {
    pub(crate) fn new(client: Arc<Client>, vault: VaultId) -> Self {
        Self {
            client,
            vault,
            borrowed: Borrowed::new(),
            retry: OutageRetry::new(LONGEST_OUTAGE),
            halted: OnceLock::new(),
        }
    }

    /// Fails all long work at its next step. What is done can still be committed, and the lease given up.
    pub(crate) fn halt(&self, why: Failure) {
        self.halted.get_or_init(|| why);
    }

    /// Ends the waits for a service that is away, so that the vault's threads can end.
    pub(crate) fn stop_waiting(&self) {
        self.retry.stop();
    }

    pub(crate) fn give_up_when(&self, is_caller_ending: fn() -> bool) {
        self.retry.is_caller_ending.get_or_init(|| is_caller_ending);
    }

    pub(crate) fn check_not_halted(&self) -> Result<()> {
        self.halted.get().cloned().map_or(Ok(()), Err)
    }

    pub(crate) fn put_keyring(&self, keyring: &Signed<Keyring>) -> Result<()> {
        self.call(Method::PUT, &self.path(routes::KEYRING, &[]), |call| call.json(keyring).send())
    }

    pub(crate) fn live_delegations(&self) -> Result<Vec<Signed<Delegation>>> {
        let path = self.path(routes::DELEGATIONS, &[]);
        match self.call(Method::GET, &path, |call| call.receive_json_up_to(MAX_KEYRING_BYTES)) {
            // A service of the first release has neither the route nor delegations.
            Err(failure) if failure.kind() == FailureKind::NotFound => Ok(Vec::new()),
            answer => answer,
        }
    }

    pub(crate) fn grant(&self, delegation: &Signed<Delegation>, run: Option<RandomId>) -> Result<()> {
        let path =
            self.path(routes::DELEGATIONS, &[]) + &run.map_or_else(String::new, |run| format!("?run={run}"));
        self.client.call(Method::POST, &path, |call| call.json(delegation).send())
    }

    fn path(&self, route: &str, rest: &[&dyn Display]) -> String {
        routes::fill(route, &[&[&self.vault as &dyn Display], rest].concat())
    }

    fn call<'a, T>(&'a self, method: Method, path: &str, send: impl Fn(Call<'a>) -> Result<T>) -> Result<T> {
        self.retry.call(|| self.client.call(method.clone(), path, &send))
    }
}

impl Storage for RemoteStorage {
    fn keyring(&self) -> Result<Signed<Keyring>> {
        self.call(Method::GET, &self.path(routes::KEYRING, &[]), Call::receive_json)
    }

    fn journal(&self) -> Result<Vec<u8>> {
        self.call(Method::GET, &self.path(routes::JOURNAL, &[]), |call| call.receive_bytes(MAX_JOURNAL_BYTES))
    }

    fn journal_from(&self, first: u64, offset: usize) -> Result<Vec<u8>> {
        let path = format!("{}?first={first}&offset={offset}", self.path(routes::JOURNAL_FROM, &[]));
        self.call(Method::GET, &path, |call| call.receive_bytes(MAX_JOURNAL_BYTES))
    }

    fn news(&self, query: &NewsQuery) -> Result<News> {
        let (path, ask) =
            (self.path(routes::NEWS, &[]), |call: Call| call.json(query).receive_json::<News>());
        // A listener asks again by itself.
        match query.wants {
            true => self.call(Method::POST, &path, ask),
            false if query.awaits.is_some() => {
                self.client.call(Method::POST, &path, |call| ask(call.timeout(QUICK_TIMEOUT)))
            }
            false => self.client.call(Method::POST, &path, ask),
        }
    }

    fn read_pack(&self, pack: PackId, offset: u64, length: usize) -> Result<Vec<u8>> {
        self.check_not_halted()?;
        if let Some(bytes) = self.borrowed.read(pack, offset, length) {
            return Ok(bytes);
        }
        let (file, lend) = (self.path(routes::PACK, &[&pack]), self.borrowed.wants_another(length));
        let path = format!("{file}?offset={offset}&length={length}&lend={lend}");
        let (bytes, lent) = self.call(Method::GET, &path, |call| call.receive_with_file(length))?;
        lent.into_iter().for_each(|file| self.borrowed.keep(pack, file));
        Ok(bytes)
    }

    fn is_given_up(&self) -> bool {
        self.retry.is_given_up()
    }

    fn rest(&self) {
        self.borrowed.give_back();
    }

    fn duplicate(&self, which: Duplicate) -> Result<Vec<u8>> {
        self.call(Method::GET, &self.path(routes::DUPLICATE, &[&which]), |call| {
            call.receive_bytes(MAX_COMMIT_BYTES)
        })
    }

    fn list_packs(&self, first: PackId) -> Result<Vec<PackFile>> {
        self.call(Method::GET, &self.path(routes::PACK_LIST, &[&first]), Call::receive_json)
    }

    fn take_read_lease(&self, reader: RandomId, request: &ReadLeaseRequest) -> Result<()> {
        // Not waited for: it is renewed often.
        self.client
            .call(Method::PUT, &self.path(routes::READ_LEASE, &[&reader]), |call| call.json(request).send())
    }

    fn end_read_lease(&self, reader: RandomId) -> Result<()> {
        // Not waited for: a read lease that stays runs out by itself.
        self.client.call(Method::DELETE, &self.path(routes::READ_LEASE, &[&reader]), Call::send)
    }

    fn leased_packs(&self, with_absent: bool) -> Result<PackSet> {
        let path = format!("{}?absent={with_absent}", self.path(routes::READ_LEASES, &[]));
        self.call(Method::GET, &path, Call::receive_json)
    }

    fn lock(&self, request: &LockRequest) -> Result<LockAnswer> {
        // Not waited for: each try has a number of its own.
        self.client.call(Method::POST, &self.path(routes::LOCKS, &[]), |call| {
            call.timeout(QUICK_TIMEOUT).json(request).receive_json()
        })
    }

    fn discard(&self, order: &Signed<Discard>) -> Result<()> {
        self.call(Method::POST, &self.path(routes::DISCARDS, &[]), |call| call.json(order).send())
    }

    fn salvage(&self) -> Result<()> {
        self.call(Method::POST, &self.path(routes::SALVAGE, &[]), Call::send)
    }

    fn space(&self) -> Result<Space> {
        self.call(Method::GET, &self.path(routes::SPACE, &[]), Call::receive_json)
    }

    fn space_at_once(&self) -> Result<Space> {
        self.client.call(Method::GET, &self.path(routes::SPACE, &[]), |call| {
            call.timeout(QUICK_TIMEOUT).receive_json()
        })
    }

    fn acquire(&self, request: &LeaseRequest) -> Result<()> {
        self.call(Method::POST, &self.path(routes::LEASES, &[]), |call| call.json(request).send())
    }

    fn renew(&self, lease: RandomId) -> Result<()> {
        // Not waited for: the next renewal is the retry, and the thread that renews also commits.
        self.client.call(Method::PUT, &self.path(routes::LEASE, &[&lease]), Call::send)
    }

    fn release(&self, lease: RandomId) -> Result<()> {
        // Not waited for: a lease that stays runs out by itself.
        self.client.call(Method::DELETE, &self.path(routes::LEASE, &[&lease]), Call::send)
    }

    fn write_pack(&self, lease: RandomId, pack: PackId, file: &[u8]) -> Result<()> {
        self.call(Method::PUT, &self.path(routes::NEW_PACK, &[&lease, &pack]), |call| call.bytes(file).send())
    }

    fn commit(&self, lease: RandomId, frame: &[u8]) -> Result<()> {
        self.call(Method::POST, &self.path(routes::COMMITS, &[&lease]), |call| call.bytes(frame).send())
    }
}
