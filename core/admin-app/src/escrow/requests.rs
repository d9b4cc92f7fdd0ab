//! Drawing up a request, for the site key to sign.

use std::cell::RefCell;
use std::path::PathBuf;
use std::time::Duration;

use maud::{Markup, html};
use strongroom_admin::{GroupChanges, RecoveryDetails, Request};
use strongroom_api::escrow::GroupStatus;
use strongroom_app::{Done, Step, Task, ceremonies};
use strongroom_common::{AccountName, FailureKind, GroupName, RandomId, Result};
use strongroom_escrow::wording;
use strongroom_keys::{PublicIdentity, Purpose};
use strongroom_local::files;
use strongroom_local::versioned::Format;
use strongroom_pages::{Fields, Form};

use crate::AdminApp;
use crate::projects::last_day;
use crate::wording::refusal;

const KEPT_IN: &str = "requests";
const NEW_GROUPS_AT_ONCE: usize = 3;

pub(super) fn file_name(order: RandomId) -> String {
    format!("request-{:.8}.json", order.to_string())
}

/// A request stays in the Strongroom folder, since a download can go astray.
pub(super) fn kept(app: &AdminApp, order: RandomId) -> PathBuf {
    app.home.path().join(KEPT_IN).join(format!("{order}.json"))
}

/// The last answer to a form. After a refusal, the folds that were filled in stay open.
#[derive(Default)]
struct Folds(RefCell<Fields>);

impl Folds {
    fn note(&self, answer: &Fields) {
        self.0.replace(answer.clone());
    }

    fn has_any(&self, keys: &[impl AsRef<str>]) -> bool {
        let answer = self.0.borrow();
        keys.iter().map(AsRef::as_ref).any(|key| answer.has(key) || answer.upload(key).is_ok())
    }
}

/// The names of one group's boxes.
fn boxes_of(place: usize) -> [String; 5] {
    ["name", "join", "quorum", "dealer", "fate"].map(|key| format!("{key}-{place}"))
}

fn days_field(form: &Form) -> Markup {
    form.choice(
        "The whole ceremony may take",
        "days",
        [("3", "3 days"), ("14", "14 days"), ("30", "30 days"), ("90", "90 days")],
        "14",
    )
}

fn hours(answer: &Fields, key: &str, each: u64) -> Result<Duration> {
    Ok(Duration::from_secs(answer.number(key)?.unwrap_or(0).saturating_mul(each * 3600)))
}

/// Shows the order, signs the request for it, and hands that out.
fn sign(app: &AdminApp, task: &Task, request: Request) -> Result<Done> {
    request.check_groups()?;
    let (order, holder) = (request.order().clone(), request.site_key_holder().clone());
    let changes = order.roster().map(|after| wording::changes(request.present_groups(), after));
    let lines = [wording::order(&order), changes.unwrap_or_default()].concat();
    task.confirm(
        &ceremonies::heading(&wording::title(&order)),
        &ceremonies::lines(&lines),
        "Ask for this order",
    )?;
    files::create_private_folder(&app.home.path().join(KEPT_IN))?;
    request.approve(&kept(app, order.id))?;
    let content = html! {
        (task.offer(&file_name(order.id), std::fs::read(kept(app, order.id))?, "Save the request"))
        p { "Give that file to " strong { (holder) } ", who keeps the site key. It holds no secret." }
        p { "They sign it in the ceremony app, and give you back a signed order. You then put that into effect, under " a href="escrow" { "Escrow" } "." }
    };
    Ok(Done::Last("The request is ready".into(), content))
}

pub(super) fn recovery(app: &AdminApp, task: &Task) -> Result<Done> {
    let admin = app.session()?.admin;
    let groups = admin.escrow_status()?.groups;
    let members = Vec::from_iter(
        groups.iter().flat_map(|group| &group.members).map(|member| (member.as_str(), member.as_str())),
    );
    let folds = Folds::default();
    let waits = [("0", "No time"), ("24", "24 hours"), ("48", "48 hours"), ("168", "A week")];
    let fields = |form: &Form| {
        html! {
            (form.text("Whose key", "account").required().first())
            (form.file("The file that they have given you", "receiver").required().hint("Their app gives it to them when they start a recovery."))
            (form.text("Why? Everyone who takes part is shown it.", "reason").required())
            (form.choice("The escrow member who is to rebuild the key", "designated", members.clone(), ""))
            (form.choice("Before any share is released, wait", "wait", waits, "0"))
            (days_field(form))
            details open[folds.has_any(&["reader", "until"])] {
                summary { "It is not a lost key, but lawful access for someone else" }
                div.stack {
                    p { "The file above is then the reader's own public keys, which they save under Account." }
                    (form.text("The reader's account", "reader")) (form.text("The last day of their access", "until").date())
                }
            }
        }
    };
    task.ask(Step::new("Ask for a recovery", "Preview"), fields, |answer| {
        folds.note(answer);
        let (wait, valid_for) = (hours(answer, "wait", 1)?, hours(answer, "days", 24)?);
        if wait >= valid_for {
            return Err(FailureKind::Invalid.because("the order would expire before any share could be released; choose a shorter wait, or let the whole ceremony take longer"));
        }
        let purpose = match answer.optional("reader")? {
            Some(_) if !answer.has("until") => {
                return Err(FailureKind::Invalid.because("lawful access must end, so fill in “The last day of their access”"));
            }
            Some(reader) => Purpose::LawfulAccess { reader, until: last_day(answer)? },
            None if answer.has("until") => {
                return Err(FailureKind::Invalid
                    .because("a last day is only for lawful access, so name the reader too"));
            }
            None => Purpose::LostKey,
        };
        let details = RecoveryDetails {
            account: answer.parsed("account")?,
            receiver: answer.upload("receiver")?.read(PublicIdentity::from_json)?,
            designated: answer.parsed("designated")?,
            purpose,
            reason: answer.parsed("reason")?,
            wait,
        };
        sign(app, task, admin.prepare_recovery_request(details, valid_for)?)
    })
}

pub(super) fn groups(app: &AdminApp, task: &Task) -> Result<Done> {
    let admin = app.session()?.admin;
    let present = admin.escrow_status()?.groups;
    let folds = Folds::default();
    let fates = [
        ("", "Stays"),
        ("retire", "Gets no new keys, so that it can be deleted later"),
        ("delete", "Is deleted"),
    ];
    let joining = |form: &Form, place: usize| {
        html! {
            (form.file("Enrolment files of those who join", &format!("join-{place}")).several())
            (form.text("How many members it takes", &format!("quorum-{place}")).hint("If you leave this empty, a group whose size changes takes a majority."))
            (form.text("Who splits its keys afresh", &format!("dealer-{place}")).hint("Name one of its members. If you leave this empty, it is one who stays."))
        }
    };
    let fields = |form: &Form| {
        html! {
            p { "Each new member first enrols in the ceremony app, and gives you the file that it makes." }
            @for (place, group) in present.iter().enumerate() { details open[folds.has_any(&boxes_of(place)) || folds.has_any(&["remove"])] {
                summary { "Group " (group.name) ": any " (group.quorum) " of " (ceremonies::listed(&group.members, "and")) }
                div.stack {
                    fieldset { legend { "Who leaves" } @for member in &group.members { (form.tick(member.as_str(), "remove", member.as_str(), false)) } }
                    (joining(form, place))
                    (form.choice("The group", &format!("fate-{place}"), fates, ""))
                }
            } }
            @for place in present.len()..present.len() + NEW_GROUPS_AT_ONCE { details open[present.is_empty() || folds.has_any(&boxes_of(place))] {
                summary { "A new group" }
                div.stack { (form.text("Its name", &format!("name-{place}"))) (joining(form, place)) }
            } }
            (form.choice("Members' keys", "files", [("", "As before; at first, on YubiKeys only"), ("no", "Must be on YubiKeys"), ("yes", "May also be in files")], ""))
            (days_field(form))
            details open[folds.has_any(&["give-up", "serial"])] { summary { "If the change is refused because keys would be lost" } div.stack {
                (form.text("How many keys in escrow may be given up", "give-up"))
                (form.text("The version number of these groups, if a backup was restored", "serial"))
            } }
        }
    };
    task.ask(Step::new("Form or change the groups", "Preview"), fields, |answer| {
        folds.note(answer);
        let request = admin.prepare_groups_request(changes(&present, answer)?, hours(answer, "days", 24)?);
        sign(app, task, request.map_err(|failure| refusal(&failure))?)
    })
}

fn changes(present: &[GroupStatus], answer: &Fields) -> Result<GroupChanges> {
    let too_large = |_| FailureKind::Invalid.because("that number is too large");
    let mut changes = GroupChanges {
        remove: answer.all("remove").map(str::parse).collect::<Result<_>>()?,
        allow_files: answer.has("files").then(|| answer.get("files") == "yes"),
        give_up_escrows: answer.number("give-up")?.unwrap_or(0).try_into().map_err(too_large)?,
        serial: answer.number("serial")?,
        ..GroupChanges::default()
    };
    for place in 0..present.len() + NEW_GROUPS_AT_ONCE {
        let [name, join, quorum, dealer, fate] = boxes_of(place);
        let group: GroupName = match present.get(place) {
            Some(group) => group.name.clone(),
            None if answer.has(&name) || answer.upload(&join).is_ok() => answer.parsed(&name)?,
            None => continue,
        };
        for enrolment in answer.uploads(&join) {
            changes.add.push((group.clone(), ceremonies::signed(enrolment)?));
        }
        let quorum = answer.number(&quorum)?.map(u8::try_from).transpose().map_err(too_large)?;
        changes.quorum.extend(quorum.map(|quorum| (group.clone(), quorum)));
        if let Some(dealer) = answer.optional::<AccountName>(&dealer)? {
            // The name alone would make them the dealer of their own group.
            let is_elsewhere =
                present.iter().any(|other| other.name != group && other.members.contains(&dealer));
            if is_elsewhere && !changes.remove.contains(&dealer) {
                return Err(
                    FailureKind::Invalid.because(format!("{dealer} is not a member of group {group}"))
                );
            }
            changes.dealer.push(dealer);
        }
        changes.retire.extend((answer.get(&fate) == "retire").then(|| group.clone()));
        changes.delete.extend((answer.get(&fate) == "delete").then_some(group));
    }
    Ok(changes)
}
