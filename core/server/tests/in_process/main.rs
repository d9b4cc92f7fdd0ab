//! The service, started and stopped inside the test's process. No audit service runs, so its events wait.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail by panicking")]

mod lab;
mod vms;

use std::num::NonZeroU32;
use std::time::Duration;

use strongroom_api::{Challenge, LoggedIn, Login, LoginRequest, Registration, Standing, routes};
use strongroom_audit_protocol::DEFAULT_BACKLOG_KIB;
use strongroom_common::{FailureKind, RandomId, Result, Timestamp, Token};
use strongroom_daemon::{Running, ServiceFolder};
use strongroom_keys::{Identity, Instruction, Order, Service, Signed, Signer, SiteBundle};
use strongroom_policy::{Role, State};
use strongroom_test_assertions::assert_refused;
use strongroom_test_site::TestSite;
use strongroom_transport::{Address, Endpoint, Method};
use strongroomd::{RestoreOptions, Settings, service_folder};
use tempfile::TempDir;

struct Fixture {
    keys: TestSite,
    root: TempDir,
}

impl Fixture {
    /// A folder that has been made, and not yet certified. Returns the bundle that would certify it.
    fn uncertified(audit_backlog_kib: NonZeroU32) -> (Self, SiteBundle) {
        let mut fixture = Self { keys: TestSite::generate(), root: tempfile::tempdir().unwrap() };
        let issuer = fixture.keys.issuer.public_key();
        let settings = Settings {
            issuer: issuer.clone(),
            socket: "main.sock".into(),
            listen: None,
            audit_service: Address::Socket(fixture.root.path().join("audit.sock")),
            store: "store".into(),
            packs: Default::default(),
            bucket: None,
            audit_backlog_kib,
            monitor: None,
            allow_network_disk: Some(true),
        };
        let identity = strongroomd::init(&fixture.folder(), &settings).unwrap();
        let TestSite { site, site_key, .. } = &mut fixture.keys;
        let main = TestSite::certify(Service::Main, &identity, site.id(), site_key);
        let bundle = SiteBundle { main, ..site.bundle().clone() };
        *site = bundle.verify(&issuer).unwrap();
        (fixture, bundle)
    }

    fn with_backlog(kib: NonZeroU32) -> Self {
        let (fixture, bundle) = Self::uncertified(kib);
        fixture.folder().install_site(&bundle, fixture.keys.site.issuer()).unwrap();
        fixture
    }

    fn new() -> Self {
        Self::with_backlog(DEFAULT_BACKLOG_KIB)
    }

    fn folder(&self) -> ServiceFolder {
        service_folder(self.root.path().join("main"))
    }

    fn start(&self) -> Running {
        strongroomd::start(self.folder()).unwrap()
    }

    fn endpoint(&self) -> Endpoint {
        Endpoint::of(&self.keys.site, Service::Main, &Address::Socket(self.folder().path().join("main.sock")))
    }

    fn register(&self, name: &str, identity: &Identity) -> Result<Standing> {
        let request = Registration { account: name.parse()?, identity: identity.public() };
        let signed = Signed::sign(&request, self.keys.site.id(), &identity.signing)?;
        self.endpoint().call(Method::POST, routes::ACCOUNTS).json(&signed).receive_json()
    }

    /// Registers `name`, and has the site key appoint them.
    fn add_super_admin(&self, name: &str) -> Identity {
        let (identity, now) = (Identity::generate(), Timestamp::now());
        let account = self.register(name, &identity).unwrap().name;
        let instruction = Instruction::FirstSuperAdmin { account, identity: identity.public().into() };
        let expires = now.plus(Duration::from_hours(1));
        let order = Order { id: RandomId::generate(), issued: now, expires, instruction };
        let signed = Signed::sign(&order, self.keys.site.id(), &self.keys.site_key).unwrap();
        let standing: Standing =
            self.endpoint().call(Method::POST, routes::ORDERS).json(&signed).receive_json().unwrap();
        assert_eq!(standing.role, Role::SuperAdmin);
        identity
    }

    fn log_in(&self, name: &str, identity: &Identity) -> Result<Token> {
        let endpoint = self.endpoint();
        let Challenge { challenge } = endpoint.call(Method::POST, routes::CHALLENGES).receive_json()?;
        let login = Login { account: name.parse()?, challenge };
        let login = Signed::sign(&login, self.keys.site.id(), &identity.signing)?;
        let request = LoginRequest { login, code: None, totp: None };
        let answer: LoggedIn = endpoint.call(Method::POST, routes::SESSION).json(&request).receive_json()?;
        Ok(answer.session.token)
    }

    fn log_out(&self, token: &Token) -> Result<()> {
        self.endpoint().call(Method::DELETE, routes::SESSION).bearer(token).receive_json()
    }
}

#[test]
fn a_login_takes_the_accounts_own_key_and_an_account_that_is_active() {
    let (fixture, bob) = (Fixture::new(), Identity::generate());
    let _service = fixture.start();
    let ada = fixture.add_super_admin("ada");
    assert_eq!(fixture.register("bob", &bob).unwrap().state, State::New);

    fixture.log_in("ada", &ada).unwrap();
    assert_refused(
        fixture.log_in("ada", &bob),
        FailureKind::Denied,
        "no account with that name and that key",
    );
    assert_refused(fixture.log_in("bob", &bob), FailureKind::Denied, "bob is new");
}

#[test]
fn accounts_and_sessions_outlast_a_restart() {
    let fixture = Fixture::new();
    let service = fixture.start();
    let token = fixture.log_in("ada", &fixture.add_super_admin("ada")).unwrap();
    service.stop().unwrap();
    assert_refused(fixture.log_out(&token), FailureKind::Unavailable, "does not answer");

    let _service = fixture.start();
    assert_refused(fixture.register("ada", &Identity::generate()), FailureKind::Conflict, "ada is taken");
    fixture.log_out(&token).unwrap();
    assert_refused(fixture.log_out(&token), FailureKind::LoginRequired, "the session has ended");
}

#[test]
fn a_service_that_cannot_start_says_why() {
    let (fixture, bundle) = Fixture::uncertified(DEFAULT_BACKLOG_KIB);
    assert_refused(strongroomd::start(fixture.folder()), FailureKind::NotFound, "there is no site.json");
    fixture.folder().install_site(&bundle, fixture.keys.site.issuer()).unwrap();
    let _service = fixture.start();
    assert_refused(strongroomd::start(fixture.folder()), FailureKind::Conflict, "another daemon");
}

#[test]
fn nothing_new_is_done_once_too_many_events_wait_for_the_audit_service() {
    let fixture = Fixture::with_backlog(NonZeroU32::MIN);
    let _service = fixture.start();
    let mut names = (0..10).map(|number| format!("user{number}"));
    let registered = names.try_for_each(|name| fixture.register(&name, &Identity::generate()).map(drop));
    assert_refused(registered, FailureKind::Unavailable, "too many are waiting");
}

#[test]
fn a_restore_goes_back_to_its_backup_and_lets_nobody_in_before_its_review() {
    let fixture = Fixture::new();
    let (folder, backups) = (fixture.folder(), fixture.root.path().join("backups"));
    let service = fixture.start();
    let ada = fixture.add_super_admin("ada");
    let backup = strongroomd::back_up(&folder, &backups).unwrap();
    backup.outcome.unwrap();
    fixture.register("bob", &Identity::generate()).unwrap();
    service.stop().unwrap();

    let restore = |replace| {
        strongroomd::restore(
            &backups,
            &folder,
            &RestoreOptions { replace, ..Default::default() },
            &|_| Ok(()),
        )
    };
    assert_refused(restore(false), FailureKind::Conflict, "exists already");
    let restored = restore(true).unwrap();
    assert_eq!((restored.source, restored.outcome), (backup.path, Ok(())));
    assert_refused(restored.lost_changes, FailureKind::Unavailable, "does not answer");

    let service = fixture.start();
    assert_refused(fixture.log_in("ada", &ada), FailureKind::Unavailable, "restored from a backup");
    service.stop().unwrap();
    strongroomd::waive_review(&folder).unwrap();
    let _service = fixture.start();
    fixture.log_in("ada", &ada).unwrap();
    // The name is free again.
    fixture.register("bob", &Identity::generate()).unwrap();
}

#[test]
fn the_operator_can_deactivate_the_only_super_admin_and_so_make_room_for_another() {
    let (fixture, name) = (Fixture::new(), "ada".parse().unwrap());
    let service = fixture.start();
    let token = fixture.log_in("ada", &fixture.add_super_admin("ada")).unwrap();
    let deactivate = || strongroomd::deactivate_only_super_admin(&fixture.folder(), &name);
    assert_refused(deactivate(), FailureKind::Conflict, "stop the service first");
    service.stop().unwrap();
    deactivate().unwrap();

    let _service = fixture.start();
    assert_refused(fixture.log_out(&token), FailureKind::LoginRequired, "the session has ended");
    fixture.log_in("bob", &fixture.add_super_admin("bob")).unwrap();
}
