//! Whoever may not know of a vault is told the same about it as about one that was never made.

use std::time::Duration;

use serde_json::{Value, json};
use strongroom_api::{AdminAction, routes};
use strongroom_client::{Call, Client, Method};
use strongroom_common::{FailureKind, FullVaultName, Hash, RandomId, Timestamp};
use strongroom_engine::NewVault;
use strongroom_keys::Signed;
use strongroom_system_tests::{Trial, save, trial};
use strongroom_test_assertions::assert_refused;
use strongroom_vault_format::Keyring;

use super::{Walker, served};

const NEVER_MADE: &str = "absent";

/// Gives researcher1 a personal vault, a group and a shared copy, and returns their names.
fn make_one_of_each_kind(trial: &Trial) -> [String; 3] {
    save(&trial.vault().join("paper"), b"draft").unwrap();
    let run = |line: &str| trial.run("researcher1", &format!("strongroom {line}")).succeeds();
    for line in ["vault create diary", "group create crew", "group add crew subadmin"] {
        run(line);
    }
    let said = run("share mnt/researcher1/paper --with subadmin");
    let copy = said.split([' ', ',']).find(|word| word.starts_with("share-")).unwrap();
    ["diary", "crew", copy].map(str::to_owned)
}

/// The requests that name `vault` in their bodies.
fn naming(sender: &Client, vault: &FullVaultName) -> Vec<(Method, String, Value)> {
    let (site, account) = (sender.profile().site.id(), &sender.profile().account);
    let identity = sender.identity().unwrap().clone();
    let new = NewVault::for_group(site, account, &"copy".parse().unwrap(), identity).unwrap();
    let copy = json!({
        "keyring": new.keyring,
        "first_commit": "",
        "share": { "source": vault, "recipient": "admin" },
    });
    let id = Keyring::vault_id(site, &vault.owner, &vault.name);
    let keyring: Signed<Keyring> =
        sender.sign(&Keyring { vault: id, ..new.keyring.unverified().unwrap() }).unwrap();
    let changes = json!([
        { "change": "tag", "vault": vault, "project": "study" },
        { "change": "untag", "vault": vault, "reason": "why" },
        { "change": "declassify", "vault": vault, "files": 1, "manifest": Hash::ZERO, "reason": "why" },
        { "change": "charge", "vault": vault, "team": "lab" },
        { "change": "leave-group", "vault": vault },
    ]);
    let action = AdminAction {
        id: RandomId::generate(),
        expires: Timestamp::now().plus(Duration::from_mins(5)),
        dry_run: true,
        changes: serde_json::from_value(changes).unwrap(),
    };
    let by_name = routes::fill(routes::NAMED_VAULT, &[&vault.owner, &vault.name]);
    let mut requests = vec![
        (Method::GET, by_name + "?write=true&or_read=true", Value::Null),
        (Method::PUT, routes::fill(routes::NAMED_VAULT, &[account, &"copy"]), copy),
        (Method::PUT, routes::RECOVERED.to_owned(), json!(keyring)),
        (Method::POST, routes::ADMIN_ACTIONS.to_owned(), json!(sender.sign(&action).unwrap())),
    ];
    for listed in ["vaults", "groups", "shares"] {
        let query = json!({ "filters": [format!("name={}", vault.name)] });
        requests.push((Method::POST, routes::fill(routes::LISTING, &[&listed]), query));
    }
    for subject in [account.as_str(), "researcher1", "subadmin", "admin"] {
        for action in ["vault.read", "vault.write", "vault.share", "project.declassify"] {
            let question = json!({ "account": subject, "action": action, "object": vault });
            requests.push((Method::POST, routes::WHY.to_owned(), question));
        }
    }
    requests
}

/// Each route's whole answer about researcher1's vault `name`, less what the request itself said.
fn answers(walker: &mut Walker, sender: &Client, name: &str) -> Vec<String> {
    let vault: FullVaultName = format!("researcher1/{name}").parse().unwrap();
    let id = Keyring::vault_id(sender.profile().site.id(), &vault.owner, &vault.name).to_string();
    (walker.name, walker.vault) = (name.to_owned(), id.clone());
    let by_path = served(sender)
        .into_iter()
        .filter(|(_, route)| route.contains("/vaults/"))
        .map(|(method, route)| (method, walker.path(route), walker.body(sender, route)));
    let ask = |(method, path, body): (Method, String, Value)| {
        let answer = sender.call(method.clone(), &path, |call| call.json(&body).receive_json::<Value>());
        // An admin action's answer repeats the action's id.
        let answer = answer.map(|whole| whole.get("refusals").cloned().unwrap_or(whole));
        format!("{method} {path}: {answer:?}").replace(&id, "ID").replace(name, "NAME")
    };
    by_path.chain(naming(sender, &vault)).map(ask).collect()
}

#[track_caller]
fn assert_hidden(walker: &mut Walker, sender: &Client, names: &[String]) {
    let expected = answers(walker, sender, NEVER_MADE);
    assert!(expected.iter().all(|answer| !answer.contains("malformed")), "{expected:#?}");
    for name in names {
        let found = answers(walker, sender, name);
        let telling: Vec<_> = found.iter().zip(&expected).filter(|(found, usual)| found != usual).collect();
        assert!(telling.is_empty(), "{} learns of {name}: {telling:#?}", sender.profile().account);
    }
}

#[test]
fn no_route_tells_a_stranger_or_an_administrator_whether_a_vault_exists() {
    let trial = trial!();
    let names = make_one_of_each_kind(&trial);
    let (mut walker, stranger) = (Walker::new(&trial), trial.client("researcher2"));
    assert_hidden(&mut walker, &stranger, &names);
    assert_hidden(&mut walker, &trial.client("superadmin"), &names);
    // The auditors still see which vault was asked for.
    trial.await_record("--actor researcher2 --action vault.open --object researcher1/crew --outcome denied");

    // A session that the rules refuse for another reason learns nothing from that refusal either.
    trial.run("admin", "strongroom-admin settings require-totp everyone").succeeds();
    assert_hidden(&mut walker, &stranger, &names);
}

#[test]
fn no_route_tells_a_lawful_reader_which_groups_and_copies_the_user_has_made() {
    let trial = trial!("sqlite3");
    let [_, of_others @ ..] = make_one_of_each_kind(&trial);
    let mut walker = Walker::new(&trial);
    trial.down();
    let until = json!({ "researcher1": Timestamp::now().plus(Duration::from_hours(1)) });
    trial.sql(
        "server/registry.db",
        &format!(
            "UPDATE directory SET record = json_set(record, '$.\"lawful-access\"', json('{until}'))
             WHERE kind = 'account' AND name = 'researcher2'"
        ),
    );
    trial.start_daemons();
    let reader = trial.client("researcher2");
    let find = |query| {
        reader.call(Method::GET, &format!("/v1/accounts/researcher1/vaults/diary{query}"), Call::send)
    };
    find("").unwrap();
    assert_refused(find("?write=true"), FailureKind::Denied, "for reading only");
    assert_hidden(&mut walker, &reader, &of_others);
}
