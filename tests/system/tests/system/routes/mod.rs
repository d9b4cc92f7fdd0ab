//! Walks every route with every method, as each kind of caller.

mod existence;

use std::fs;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use strongroom_api::escrow::{Act, EscrowUserLogin, Oversight};
use strongroom_api::vm::host::HostReport;
use strongroom_api::{AdminAction, Login, Registration, Report, routes};
use strongroom_client::{Call, Client, Home, Method};
use strongroom_common::{FailureKind, RandomId, Result, Timestamp, Token};
use strongroom_keys::Identity;
use strongroom_policy::Change;
use strongroom_researcher::{NoMounts, Researcher};
use strongroom_system_tests::{Trial, trial, wait_for};
use strongroom_terminal::passphrase::PassphraseSource;
use strongroom_vault_format::VmList;

use crate::delegation::Node;

const METHODS: [Method; 5] = [Method::GET, Method::POST, Method::PUT, Method::DELETE, Method::PATCH];
const NO_ROUTE: &str = "this release has no such route";

/// Takes no session. Anyone may register or get a challenge, and the others check a signature or a key.
fn is_open(method: &Method, route: &str) -> bool {
    let open = [
        routes::ACCOUNTS,
        routes::CHALLENGES,
        routes::SESSION,
        routes::CLAIM,
        routes::COVER,
        routes::DELEGATED_SESSION,
        routes::HOST_REPORTS,
        routes::PROSPECT,
        routes::OFFICER_SESSION,
        routes::ORDERS,
    ];
    *method == Method::POST && open.contains(&route)
}

/// Any account may call it, and gets only what is its own or is no secret.
fn is_for_any_account(route: &str) -> bool {
    [routes::CERTIFICATES, routes::RECOVERED, routes::ACCOUNT_KEYS].contains(&route)
}

/// Every route that there is, with each of its methods.
fn served(sender: &Client) -> Vec<(Method, &'static str)> {
    let declared = include_str!("../../../../../core/api/src/routes.rs").split('"');
    let mut found = Vec::new();
    for route in declared.filter(|text| text.starts_with("/v1/")) {
        let (path, before) = (route.replace(['{', '}'], ""), found.len());
        let is_served = |method: &Method| {
            !sender
                .anonymous(method.clone(), &path)
                .send()
                .is_err_and(|failure| failure.to_string() == NO_ROUTE)
        };
        found.extend(METHODS.into_iter().filter(is_served).map(|method| (method, route)));
        assert!(found.len() > before, "nothing serves {route}");
    }
    found
}

/// Asks for what is researcher1's, and notes which of the main service's events each call left.
struct Walker<'a> {
    trial: &'a Trial,
    /// The name and the id of the vault that it asks for.
    name: String,
    vault: String,
    keyring: Value,
    delegation: String,
    /// The call, whether it was refused, and its events' numbers.
    calls: Vec<(String, bool, Range<usize>)>,
}

impl<'a> Walker<'a> {
    fn new(trial: &'a Trial) -> Self {
        trial.unmount("").succeeds();
        let delegation = Node::new(trial, "walked").receive("researcher1", "home --for 1h --write");
        let vault = trial.await_record("--action vault.release").vault.unwrap();
        let keyring =
            serde_json::from_slice(&fs::read(trial.path(&format!("store/{vault}/keyring.json"))).unwrap())
                .unwrap();
        Self { trial, name: "home".to_owned(), vault, keyring, delegation, calls: Vec::new() }
    }

    fn path(&self, route: &str) -> String {
        let id = RandomId::from_bytes([7; 16]).to_string();
        let values = [
            ("{vault}", self.vault.as_str()),
            ("{account}", "researcher1"),
            ("{name}", &self.name),
            ("{listed}", "accounts"),
            ("{pack}", "data-0"),
            ("{which}", "checkpoint"),
            ("{reader}", &id),
            ("{lease}", &id),
            ("{order}", &id),
            ("{delegation}", &self.delegation),
        ];
        let path =
            values.iter().fold(route.to_owned(), |path, (parameter, value)| path.replace(parameter, value));
        assert!(!path.contains('{'), "this test needs a value for {path}");
        if route == routes::PACK { path + "?offset=0&length=1" } else { path }
    }

    /// Well-formed, so that only the caller can be the reason for a refusal. A vault's routes check first.
    fn body(&self, sender: &Client, route: &str) -> Value {
        let (id, expires) = (RandomId::generate(), Timestamp::now().plus(Duration::from_mins(5)));
        let changes = vec![Change::Tag {
            vault: "researcher1/home".parse().unwrap(),
            project: "study".parse().unwrap(),
        }];
        let stranger =
            Registration { account: "stranger".parse().unwrap(), identity: Identity::generate().public() };
        match route {
            routes::ACCOUNTS => json!(sender.sign(&stranger).unwrap()),
            routes::SESSION | routes::CLAIM => {
                json!({ "login": sender.sign(&Login { account: stranger.account, challenge: id }).unwrap() })
            }
            routes::DELEGATED_SESSION => {
                json!(sender.sign(&Login { account: stranger.account, challenge: id }).unwrap())
            }
            routes::ORDERS => {
                serde_json::from_str(&self.trial.read("ceremony/first-super-admin.order")).unwrap()
            }
            routes::ADMIN_ACTIONS => {
                json!(sender.sign(&AdminAction { id, expires, dry_run: false, changes }).unwrap())
            }
            routes::OFFICER_SESSION => {
                json!(sender.sign(&EscrowUserLogin { name: stranger.account, challenge: id }).unwrap())
            }
            routes::OVERSIGHT => json!(
                sender
                    .sign(&Oversight {
                        id,
                        expires,
                        act: Act::Cancel { order: id, reason: "why".parse().unwrap() }
                    })
                    .unwrap()
            ),
            routes::COVER | routes::PROSPECT => json!(stranger),
            routes::DEPOSIT => json!({ "escrow": self.keyring, "deals": [] }),
            routes::WORK => json!({ "task": "drill" }),
            routes::CONTRIBUTIONS => json!({ "objection": "none" }),
            routes::ESCROWS | routes::SUMMARY => json!({}),
            routes::RECOVERED => self.keyring.clone(),
            routes::LISTING => json!({ "about": "researcher1" }),
            routes::WHY => json!({ "account": "researcher1" }),
            routes::NAMED_VAULT => json!({ "keyring": self.keyring, "first_commit": "" }),
            routes::NEWS => json!({ "holder": strongroom_common::Hash::ZERO, "wants": false }),
            routes::LOCKS => {
                json!({ "holder": strongroom_common::Hash::ZERO, "mount": id, "serial": 1, "joins": false, "wish": "keep" })
            }
            routes::VM => {
                let list = VmList {
                    vm: format!("researcher1/{}", self.name).parse().unwrap(),
                    serial: Timestamp::now(),
                    project: None,
                    users: [("researcher1".parse().unwrap(), sender.identity().unwrap().public())].into(),
                    managers: [].into(),
                    drives: [].into(),
                };
                json!({ "list": { "by_owner": sender.sign(&list).unwrap() } })
            }
            routes::VM_TICKETS => json!("exec"),
            routes::HOST_REPORTS => {
                let report = json!({
                    "host": "stranger", "address": "", "cpus": 1, "memory": 1, "accelerated": false, "images": [], "runs": [],
                });
                json!(sender.sign(&serde_json::from_value::<HostReport>(report).unwrap()).unwrap())
            }
            _ => Value::Null,
        }
    }

    fn next_event(&self) -> usize {
        self.trial.sql("server/registry.db", "SELECT next_event FROM service").trim().parse().unwrap()
    }

    /// Calls every route that there is, and has `check` look at each outcome.
    fn walk(
        &mut self,
        sender: &Client,
        token: impl Fn() -> Option<Token>,
        check: impl Fn(&Method, &str, &Result<()>) -> bool,
    ) {
        for (method, route) in served(sender) {
            let (path, body) = (self.path(route), self.body(sender, route));
            let call = token().iter().fold(sender.anonymous(method.clone(), &path), Call::bearer).json(&body);
            let first = self.next_event();
            let outcome = call.receive_bytes(1 << 20).and_then(|answer| {
                if route == routes::PROSPECT {
                    let nothing = json!({ "awaits_activation": false, "recovery": null });
                    assert_eq!(serde_json::from_slice::<Value>(&answer).unwrap(), nothing);
                }
                let refused =
                    serde_json::from_slice(&answer).ok().and_then(|mut report: Report| report.refusals.pop());
                refused.map_or(Ok(()), |refused| Err(refused.failure))
            });
            assert!(check(&method, route, &outcome), "{method} {route}: {outcome:?}");
            let denied = outcome.is_err_and(|failure| failure.kind().exit_code() == 3);
            self.calls.push((format!("{method} {route}"), denied, first - 1..self.next_event() - 1));
        }
    }

    /// Every route refuses with one of `kinds`, but the open ones and those that `may` names.
    fn assert_refuses(
        &mut self,
        sender: &Client,
        token: impl Fn() -> Option<Token>,
        kinds: &[FailureKind],
        may: fn(&Method, &str) -> bool,
    ) {
        self.walk(sender, token, |method, route, outcome| match outcome {
            Ok(()) => [routes::CHALLENGES, routes::PROSPECT].contains(&route) || may(method, route),
            // Another's delegation and one that is not there get the same answer.
            Err(failure) if failure.to_string().starts_with("you have no delegation") => true,
            Err(failure) => kinds.contains(&failure.kind()) || is_open(method, route),
        });
    }

    fn assert_each_call_reached_the_audit_log(self) {
        let count = self.calls.last().unwrap().2.end;
        let sent = || {
            self.trial
                .records("")
                .into_iter()
                .filter(|record| record.sender == "main-service")
                .collect::<Vec<_>>()
        };
        let records =
            wait_for("the events to arrive", || Some(sent()).filter(|records| records.len() >= count));
        for (call, denied, numbers) in self.calls {
            // Fetches are summed up later, so one could stand in for a call that left nothing.
            let own: Vec<_> = records[numbers]
                .iter()
                .filter(|record| !["vault.fetch", "escrow.step"].contains(&record.action.as_str()))
                .collect();
            assert!(own.iter().any(|record| !denied || record.outcome == "denied"), "{call} left {own:?}");
        }
    }
}

fn logs_out(method: &Method, route: &str) -> bool {
    route == routes::SESSION && *method == Method::DELETE
}

fn fresh_session(trial: &Trial, account: &str) -> Option<Token> {
    Some(trial.client(account).session().unwrap().token)
}

#[test]
fn the_service_has_no_route_that_the_walk_does_not_know() {
    let source = include_str!("../../../../../core/server/src/routes/mod.rs");
    let paths: Vec<_> = source.split(".route(").skip(1).map(str::trim_start).collect();
    assert!(paths.len() > 20 && paths.iter().all(|rest| rest.starts_with("routes::")));
    assert!(![".nest", ".merge", ".fallback", "_service("].iter().any(|other| source.contains(other)));
}

#[test]
fn every_route_refuses_and_records_a_caller_with_no_session_an_invented_one_or_an_ended_one() {
    let trial = trial!("sqlite3");
    let (mut walker, owner) = (Walker::new(&trial), trial.client("researcher1"));
    let ended = owner.session().unwrap().token;
    owner.log_out().unwrap();
    for token in [None, Some(Token::generate()), Some(ended)] {
        walker.assert_refuses(&owner, || token.clone(), &[FailureKind::LoginRequired], |_, _| false);
    }
    walker.assert_each_call_reached_the_audit_log();
}

#[test]
fn every_route_refuses_and_records_an_account_that_asks_for_what_is_anothers() {
    let trial = trial!("sqlite3");
    let mut walker = Walker::new(&trial);
    walker.assert_refuses(
        &trial.client("researcher2"),
        || fresh_session(&trial, "researcher2"),
        &[FailureKind::Denied],
        |method, route| logs_out(method, route) || *method != Method::PUT && is_for_any_account(route),
    );
    walker.walk(
        &trial.client("superadmin"),
        || fresh_session(&trial, "superadmin"),
        |_, route, outcome| {
            !route.contains("/vaults/")
                || outcome
                    .as_ref()
                    .is_err_and(|failure| failure.to_string().contains("another person's vault"))
        },
    );
    walker.assert_each_call_reached_the_audit_log();
}

#[test]
fn every_route_asks_the_rules_even_of_the_owner_and_records_what_it_allows() {
    let trial = trial!("sqlite3");
    let (mut walker, owner) = (Walker::new(&trial), trial.client("researcher1"));
    walker.walk(
        &owner,
        || fresh_session(&trial, "researcher1"),
        |method, route, outcome| {
            is_open(method, route)
                || route.starts_with("/v1/escrow/")
                || route == routes::SUMMARY
                || outcome.as_ref().err().is_none_or(|failure| failure.kind().exit_code() != 3)
        },
    );
    // A setting leaves sessions as they are, so only the rules can refuse these.
    let sessions =
        std::cell::RefCell::new(Vec::from_iter((0..70).map(|_| fresh_session(&trial, "researcher1"))));
    trial.run("admin", "strongroom-admin settings require-totp everyone").succeeds();
    walker.assert_refuses(&owner, || sessions.borrow_mut().pop().unwrap(), &[FailureKind::Denied], logs_out);
    walker.assert_each_call_reached_the_audit_log();
}

#[test]
fn a_delegates_session_opens_only_the_ciphertext_of_its_own_vault_and_for_what_it_was_given() {
    let trial = trial!("sqlite3");
    let (mut walker, sender) = (Walker::new(&trial), trial.client("researcher2"));
    trial.run("researcher1", "strongroom vault create other").succeeds();
    let node = Node::new(&trial, "cluster");
    let sessions = |arguments| {
        node.receive("researcher1", arguments);
        let (home, dialogue) = (Home::at(node.path("home")).unwrap(), PassphraseSource::new(None).dialogue());
        let researcher = Researcher::new(home.clone(), dialogue.clone(), Arc::new(NoMounts));
        let vault = arguments.split(' ').next().unwrap().parse().unwrap();
        let keys = researcher.take_up_delegation(&vault, &node.path("pass"), None).unwrap().1;
        let held = keys.delegation().cloned();
        let client = Client::resumed(&home, keys.into_parts().0, None, dialogue).unwrap().under(held);
        move || Some(client.log_in_afresh().unwrap().token)
    };
    walker.assert_refuses(
        &sender,
        sessions("other --for 1h --write"),
        &[FailureKind::LoginRequired, FailureKind::Denied],
        logs_out,
    );

    let in_person = |method: &Method, route: &str| {
        !route.contains("/vaults/")
            || [routes::DELEGATIONS, routes::SALVAGE].contains(&route)
            || method == Method::PUT && [routes::KEYRING, routes::NAMED_VAULT].contains(&route)
    };
    let writes = |method: &Method, route: &str| {
        [routes::LEASES, routes::NEW_PACK, routes::COMMITS, routes::DISCARDS].contains(&route)
            || method == Method::PUT && route == routes::LEASE
    };
    for (arguments, may_write) in [("home --for 1h", false), ("home --for 1h --write", true)] {
        walker.walk(&sender, sessions(arguments), |method, route, outcome| {
            let is_refused = outcome.as_ref().is_err_and(|failure| failure.kind().exit_code() == 3);
            is_open(method, route)
                || is_refused
                    == (in_person(method, route) && !logs_out(method, route)
                        || writes(method, route) && !may_write)
        });
    }
}

#[test]
fn a_request_that_cannot_be_read_is_recorded_without_its_body() {
    let trial = trial!();
    let sent =
        trial.client("researcher2").call(Method::POST, routes::WHY, |call| call.json(&"a secret").send());
    assert_eq!(sent.unwrap_err().kind(), FailureKind::Invalid);
    let record = trial.await_record("--actor researcher2 --action request.refused --outcome failed");
    assert!(record.object.as_deref() == Some("POST /v1/why") && !format!("{record:?}").contains("a secret"));
}

#[test]
fn an_escrow_users_session_opens_nothing_of_the_main_system() {
    let trial = trial!("sqlite3");
    let (mut walker, officer) = (Walker::new(&trial), crate::escrow::Rogue::new(&trial, "escrow-a1"));
    let theirs = |_: &Method, route: &str| {
        [routes::CERTIFICATES, routes::ESCROW_STATUS, routes::ESCROWS, routes::WORK, routes::CONTRIBUTIONS]
            .contains(&route)
    };
    walker.assert_refuses(
        &trial.client("researcher1"),
        || Some(officer.token.clone()),
        &[FailureKind::LoginRequired, FailureKind::Denied],
        theirs,
    );
    walker.assert_each_call_reached_the_audit_log();
}
