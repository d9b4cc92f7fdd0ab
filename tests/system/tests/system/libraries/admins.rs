//! A site is administered through the administrators' library.

use std::fmt::Display;
use std::sync::{Arc, Mutex};

use secrecy::SecretString;
use strongroom_admin::{Activation, Admin, Mapping, Origin, Roster, Selection, Verdict};
use strongroom_api::{Listed, ListingQuery};
use strongroom_client::Home;
use strongroom_common::dialogue::{Progress, Secret};
use strongroom_common::{Dialogue, FailureKind, Result};
use strongroom_policy::{Change, Explain};
use strongroom_system_tests::{Trial, trial};
use strongroom_test_assertions::assert_refused;

/// Someone who knows their own passphrase, and remembers what they were asked and told.
pub(super) struct Person {
    pub(super) home: Home,
    passphrase: String,
    pub(super) prompts: Mutex<Vec<String>>,
    pub(super) notices: Mutex<Vec<String>>,
    pub(super) progress: Mutex<Vec<(u64, Option<u64>)>>,
}

impl Person {
    pub(super) fn of(trial: &Trial, name: &str) -> Arc<Self> {
        Arc::new(Self {
            home: Home::at(trial.path("home").join(name)).unwrap(),
            passphrase: trial.read(&format!("home/{name}/passphrase")),
            prompts: Mutex::default(),
            notices: Mutex::default(),
            progress: Mutex::default(),
        })
    }

    pub(super) fn as_admin(self: &Arc<Self>) -> Admin {
        Admin::open(self.home.clone(), self.clone()).unwrap()
    }
}

impl Dialogue for Person {
    fn secret(&self, wanted: Secret<'_>) -> Result<SecretString> {
        assert!(matches!(wanted, Secret::Passphrase { .. } | Secret::NewPassphrase { .. }), "{wanted:?}");
        self.prompts.lock().unwrap().push(wanted.prompt());
        Ok(self.passphrase.as_str().into())
    }

    fn notice(&self, line: &dyn Display) {
        self.notices.lock().unwrap().push(line.to_string());
    }

    fn progress(&self, progress: Progress<'_>) -> Result<()> {
        self.progress.lock().unwrap().push((progress.done, progress.total));
        Ok(())
    }
}

fn register(trial: &Trial, name: &str) {
    trial.register(name, name, &trial.issuer()).succeeds();
}

fn names(admin: &Admin, listed: Listed, filter: &str) -> Vec<String> {
    let query =
        ListingQuery { filters: vec![filter.into()], columns: vec!["name".into()], ..Default::default() };
    let rows = admin.list(listed, &query).unwrap().rows;
    rows.iter().map(|row| row[0].as_str().unwrap().to_owned()).collect()
}

fn may_log_in(admin: &Admin, account: &str) -> bool {
    admin.why(&Explain { account: account.parse().unwrap(), action: None, object: None }).unwrap().allowed
}

#[test]
fn a_team_is_made_and_an_account_activated_only_on_approval() {
    let trial = trial!();
    register(&trial, "ada");
    let person = Person::of(&trial, "admin");
    let admin = person.as_admin();

    let plan = admin.prepare_change(Change::CreateTeam { team: "annex".parse().unwrap() });
    assert!(matches!(plan.changes(), [(Origin::Single, Change::CreateTeam { .. })]));
    assert_eq!(names(&admin, Listed::Teams, "name=annex"), [""; 0]);
    let made = plan.approve().unwrap();
    assert!(made.report.applied && made.differences().any(|difference| difference.name == "annex"));
    assert_eq!(names(&admin, Listed::Teams, "name=annex"), ["annex"]);

    let activate = |fingerprint| {
        let activation = Activation {
            team: Some("annex".parse().unwrap()),
            fingerprint: Some(fingerprint),
            reactivate: false,
        };
        let new = Selection::Matching(vec!["state=new".into()]);
        admin.prepare_activation(&new, &activation).unwrap().approve().unwrap().verdict
    };
    let fingerprint = |account| trial.identity(account).public().fingerprint();
    let Verdict::Refused(failure) = activate(fingerprint("researcher1")) else {
        panic!("it was not refused")
    };
    assert_refused::<()>(Err(failure), FailureKind::Denied, "fingerprint");
    assert!(!may_log_in(&admin, "ada"));
    assert_eq!(activate(fingerprint("ada")), Verdict::Accepted);
    assert!(may_log_in(&admin, "ada"));
    assert_eq!(*person.prompts.lock().unwrap(), ["Passphrase for admin"]);
}

#[test]
fn an_uploaded_roster_is_tried_in_a_dry_run_and_then_applied_without_its_bad_row() {
    let trial = trial!();
    ["ada", "bob"].into_iter().for_each(|name| register(&trial, name));
    let person = Person::of(&trial, "admin");
    let admin = person.as_admin();
    let saved = "Net ID;Unit;State;Room\nada;Genomics;active;12\nbob;nowhere;active;14\n";
    let mapping = "[columns]\n'Net ID' = 'account'\nUnit = 'team'\n[values.team]\nGenomics = 'lab'\n";
    let mut roster = Roster::from_bytes("staff.csv", saved.into()).unwrap();
    assert_refused(admin.prepare_import(&roster, None), FailureKind::Invalid, "cannot use staff.csv");
    roster.mapping = Mapping::from_bytes("personnel.toml", mapping.as_bytes()).unwrap();

    let whole = admin.prepare_import(&roster, None).unwrap().approve().unwrap();
    assert_eq!(whole.verdict, Verdict::Faulty { could_skip: true });
    assert_eq!(Vec::from_iter(whole.faults.into_keys()), [Origin::Line(3)]);
    assert_eq!(*person.notices.lock().unwrap(), ["Note: these columns are not read: Room."]);

    roster.skip_bad_rows = true;
    let plan = admin.prepare_import(&roster, None).unwrap();
    let tried = plan.dry_run().unwrap();
    assert_eq!((&tried.verdict, tried.report.applied), (&Verdict::BadRowsSkipped, false));
    assert_eq!(names(&admin, Listed::Accounts, "state=new"), ["ada", "bob"]);

    let applied = plan.approve().unwrap();
    assert_eq!((&applied.faults, applied.report.applied), (&tried.faults, true));
    assert_eq!(applied.differences().count(), tried.differences().count());
    assert_eq!(names(&admin, Listed::Accounts, "state=new"), ["bob"]);
}

#[test]
fn a_row_that_a_rehearsal_refused_stays_out_when_it_has_become_possible() {
    let trial = trial!();
    register(&trial, "ada");
    let admin = Person::of(&trial, "admin").as_admin();
    let saved = "account,team,state\nada,lab,active\nbob,lab,active\n";
    let mut roster = Roster::from_bytes("staff.csv", saved.into()).unwrap();
    roster.skip_bad_rows = true;
    let mut plan = admin.prepare_import(&roster, None).unwrap();
    let shown = plan.rehearse().unwrap();
    assert_eq!(Vec::from_iter(shown.faults.keys()), [&Origin::Line(3)]);

    register(&trial, "bob");
    let applied = plan.approve().unwrap();
    assert_eq!((&applied.verdict, &applied.faults), (&Verdict::BadRowsSkipped, &shown.faults));
    assert_eq!(names(&admin, Listed::Accounts, "state=new"), ["bob"]);
}

#[test]
fn a_researcher_is_refused_and_no_filter_at_all_selects_nobody() {
    let trial = trial!();
    let researcher = Person::of(&trial, "researcher2").as_admin();
    let refused =
        researcher.prepare_change(Change::CreateTeam { team: "mine".parse().unwrap() }).approve().unwrap();
    let Verdict::Refused(failure) = refused.verdict else { panic!("{refused:?}") };
    assert_refused::<()>(Err(failure), FailureKind::Denied, "team.create");

    let admin = Person::of(&trial, "admin").as_admin();
    assert_eq!(names(&admin, Listed::Teams, "name=mine"), [""; 0]);
    let everyone = admin.prepare_deactivation(&Selection::Matching(Vec::new()), &"a slip".parse().unwrap());
    assert_refused(everyone, FailureKind::Usage, "name an account");
}
