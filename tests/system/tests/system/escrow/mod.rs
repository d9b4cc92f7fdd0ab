//! Escrow and its ceremonies, through the real programs.

mod answers;
mod cancelled;
mod groups;
mod on_tokens;
mod recovery;
mod refusals;
mod restored;
mod site_key;
mod stolen_key;

use std::fs;
use std::ops::Deref;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use strongroom_api::escrow::{Contribution, EscrowUserLogin, Task, Work, WorkQuery};
use strongroom_api::{Challenge, routes};
use strongroom_client::{Client, Method};
use strongroom_common::{Hash, RandomId, Result, Token};
use strongroom_escrow::{Fault, Findings, Flaw, Held, Release};
use strongroom_keys::{Identity, Keyholder, PublicIdentity, Signed, Statement};
use strongroom_local::versioned::Format;
use strongroom_system_tests::{DENIED, Outcome, Run, Trial, USAGE, save};

const SITE_SIGNS: &str = "--key home/sitekey/site.key --certificate ceremony/site.cert --yes";
const QUORUMS: [&str; 6] = ["escrow-a1", "escrow-a2", "escrow-b1", "escrow-b2", "escrow-c1", "escrow-c2"];
const DESIGNATED: &str = "escrow-a1";
const NOTES: &str = "years of work";

/// A trial in which researcher1's vault has [`NOTES`].
struct Site(Trial);

impl Deref for Site {
    type Target = Trial;

    fn deref(&self) -> &Trial {
        &self.0
    }
}

/// An order that has been requested. Its files are `NAME.request` and `NAME.order`.
struct Paper {
    id: String,
    name: String,
    /// Those of the receiving key, if it is for a recovery.
    words: String,
}

impl Site {
    fn of(trial: Trial) -> Self {
        save(&trial.vault().join("notes"), NOTES.as_bytes()).unwrap();
        Self(trial)
    }

    fn admin(&self, line: &str) -> Outcome {
        self.run("superadmin", &format!("strongroom-admin {line}"))
    }

    fn officer(&self, name: &str, line: &str) -> Outcome {
        self.run(name, &format!("strongroom-ceremony escrow {line}"))
    }

    fn status(&self) -> String {
        self.run("superadmin", "strongroom-ceremony status").succeeds()
    }

    fn registry(&self, statements: &str) -> String {
        let said = self.sql("server/registry.db", &format!("PRAGMA busy_timeout = 9000; {statements}"));
        said.lines().skip(1).collect::<Vec<_>>().join("\n")
    }

    fn try_request(&self, line: &str) -> (Outcome, String) {
        let name = format!("ceremony/{}", RandomId::generate());
        (self.admin(&format!("order request {line} --out {name}.request --json")), name)
    }

    fn request(&self, line: &str) -> Paper {
        let (outcome, name) = self.try_request(line);
        let order: Value = serde_json::from_str(&outcome.succeeds()).unwrap();
        let receiver = serde_json::from_value::<PublicIdentity>(order["instruction"]["receiver"].clone());
        Paper {
            id: order["id"].as_str().unwrap().to_owned(),
            name,
            words: receiver.map(|key| key.words().replace(' ', "-")).unwrap_or_default(),
        }
    }

    fn sign_with(&self, paper: &Paper, holder: &str, signs: &str) -> Outcome {
        let Paper { name, words, .. } = paper;
        self.run(
            holder,
            &format!(
                "strongroom-ceremony site sign {name}.request {signs} --out {name}.order --words={words}"
            ),
        )
    }

    fn sign(&self, paper: Paper) -> Paper {
        self.sign_with(&paper, "sitekey", SITE_SIGNS).succeeds();
        paper
    }

    fn execute(&self, paper: &Paper) -> Outcome {
        self.admin(&format!("order execute {}.order", paper.name))
    }

    /// Requests, signs and executes.
    fn order(&self, line: &str) -> Paper {
        let paper = self.sign(self.request(line));
        self.execute(&paper).succeeds();
        paper
    }

    /// Has researcher1 lose their key and make another. Returns the request's words.
    fn lose_key(&self) -> String {
        self.run("researcher1", "strongroom unmount --all").succeeds();
        fs::rename(self.path("home/researcher1/identity.age"), self.path("home/researcher1/stolen.age"))
            .unwrap();
        self.run("researcher1", "strongroom recover start --work-factor 10").succeeds();
        format!(
            "recovery researcher1 --to home/researcher1/receiving-key.json --designated {DESIGNATED} --reason lost"
        )
    }

    /// Like [`Site::lose_key`], but from the new folder `laptop`. The old one keeps its key and its mount.
    fn start_on_a_new_laptop(&self) -> String {
        self.add_home("laptop");
        let start = "strongroom recover start researcher1 --invitation invitation.json --work-factor 10";
        self.run("laptop", start).succeeds();
        format!(
            "recovery researcher1 --to home/laptop/receiving-key.json --designated {DESIGNATED} --reason stolen"
        )
    }

    /// Takes a recovery as far as the user's last step.
    fn deliver(&self, request: &str) -> Paper {
        let paper = self.order(request);
        self.release_all(&QUORUMS, &paper);
        self.finish(&paper).succeeds();
        paper
    }

    fn cancel(&self, paper: &Paper) -> String {
        self.admin(&format!("order cancel {} --reason doubt", paper.id)).succeeds()
    }

    fn release(&self, member: &str, paper: &Paper) -> Outcome {
        self.officer(member, &format!("release {} --words {}", paper.id, paper.words))
    }

    fn release_all(&self, members: &[&str], paper: &Paper) {
        members.iter().for_each(|member| drop(self.release(member, paper).succeeds()));
    }

    fn finish(&self, paper: &Paper) -> Outcome {
        self.officer(DESIGNATED, &format!("finish {} --yes", paper.id))
    }

    /// From the designated user's part on, until researcher1 reads their old file.
    fn assert_completes(&self, paper: &Paper) {
        self.finish(paper).succeeds();
        self.run("researcher1", "strongroom recover finish").succeeds();
        self.up();
        assert_eq!(self.read("mnt/researcher1/notes"), NOTES);
    }

    fn assert_recovers_with(&self, members: &[&str]) {
        let paper = self.order(&self.lose_key());
        self.release_all(members, &paper);
        self.assert_completes(&paper);
    }

    /// Makes a new escrow user with keys in a file, and returns their enrolment's path.
    fn enrol(&self, name: &str) -> String {
        self.add_home(name);
        self.officer(
            name,
            &format!(
                "init {name} --invitation invitation.json --in-file --work-factor 10 --out {name}.enrolment"
            ),
        )
        .succeeds();
        format!("{name}.enrolment")
    }

    /// Asserts that a command was refused for `cause`, and that the log has that as `action`.
    #[track_caller]
    fn assert_refused(&self, outcome: Outcome, action: &str, cause: &str) {
        outcome.fails(DENIED, cause);
        self.assert_recorded(action, cause);
    }

    #[track_caller]
    fn assert_recorded(&self, action: &str, cause: &str) {
        let has_it = |record: &strongroom_system_tests::Record| {
            record.details.get("reason").is_some_and(|reason| reason.contains(cause))
        };
        strongroom_system_tests::wait_until(&format!("a record of {action}: {cause}"), || {
            self.records(&format!("--action {action}")).iter().any(has_it)
        });
    }

    fn public_keys(&self, account: &str) -> PublicIdentity {
        PublicIdentity::load(&self.path(&format!("home/{account}/public.json"))).unwrap()
    }
}

/// An escrow user who runs their own code.
pub(crate) struct Rogue {
    client: Client,
    name: String,
    keys: Identity,
    pub(crate) token: Token,
}

impl Rogue {
    pub(crate) fn new(trial: &Trial, name: &str) -> Self {
        let (client, keys): (_, Identity) =
            (trial.client("researcher2"), trial.key(name, &format!("escrow/{name}/key")));
        let Challenge { challenge } =
            client.anonymous(Method::POST, routes::CHALLENGES).receive_json().unwrap();
        let login = Signed::sign(
            &EscrowUserLogin { name: name.parse().unwrap(), challenge },
            trial.site().id(),
            &keys,
        )
        .unwrap();
        let token =
            client.anonymous(Method::POST, routes::OFFICER_SESSION).json(&login).receive_json().unwrap();
        Self { client, name: name.to_owned(), keys, token }
    }

    fn post<T: DeserializeOwned>(&self, route: &str, body: &impl Serialize) -> Result<T> {
        self.client.anonymous(Method::POST, route).bearer(&self.token).json(body).receive_json()
    }

    fn sign<T: Statement>(&self, statement: &T) -> Signed<T> {
        Signed::sign(statement, self.client.profile().site.id(), &self.keys).unwrap()
    }

    /// Their deal of `account`'s escrow, and their share of it in the clear.
    fn share(&self, account: &str) -> (Held, Vec<u8>) {
        let work: Work = self.post(routes::WORK, &WorkQuery { task: Task::Drill, after: None }).unwrap();
        let theirs = work
            .holdings
            .into_iter()
            .find(|holding| holding.deal.unverified().unwrap().account.as_str() == account)
            .unwrap();
        let share = self.keys.decrypt(&theirs.share.as_ref().unwrap().0).unwrap().to_vec();
        (theirs.verify(&self.client.profile().site).unwrap(), share)
    }

    /// Releases `share` as their own of researcher1's escrow, to `to`.
    fn release(&self, paper: &Paper, share: &[u8], to: &Self) -> Result<()> {
        let query = WorkQuery { task: Task::Release(paper.id.parse()?), after: None };
        // The service shows no order for which it takes no release.
        let order = self.post::<Work>(routes::WORK, &query).ok().and_then(|work| work.order);
        let digest = order.map_or(Hash::ZERO, |order| order.digest());
        let release = Release {
            order: paper.id.parse()?,
            deal: self.share("researcher1").0.deal.id,
            member: self.name.parse()?,
            to: to.name.parse()?,
            sealed: to.keys.public().recipient.encrypt(&[digest.as_bytes(), share].concat())?,
        };
        self.post(routes::CONTRIBUTIONS, &Contribution::Releases(vec![self.sign(&release)]))
    }

    /// Reports that the share of researcher1's escrow which `holder` released to them is damaged.
    fn blame(&self, paper: &Paper, holder: &Self) -> Result<()> {
        let (deal, account) = (holder.share("researcher1").0.deal.id, "researcher1".parse()?);
        let faults = vec![Fault { deal, account, member: holder.name.parse()?, flaw: Flaw::Damaged }];
        let findings = Findings {
            order: Some(paper.id.parse()?),
            sound: Vec::new(),
            faults,
            nonce: RandomId::generate(),
        };
        self.post(routes::CONTRIBUTIONS, &Contribution::Findings(self.sign(&findings)))
    }
}

#[test]
fn the_trial_narrates_a_whole_recovery_and_leaves_the_vault_mounted() {
    let site = Site::of(strongroom_system_tests::trial!());
    site.control("recovery").arg("admin").outcome().fails(USAGE, "not in escrow");
    for _ in 0..2 {
        let before = site.public_keys("researcher1");
        let told = site.control("recovery").arg("researcher1").outcome().succeeds();
        assert!(told.matches("Released your share").count() == 6 && told.contains("now in escrow"), "{told}");
        assert_eq!(site.read("mnt/researcher1/notes"), NOTES);
        assert_ne!(site.public_keys("researcher1"), before);
    }
    site.restart();
    site.check_vault().succeeds();
    site.verify().succeeds();
}
