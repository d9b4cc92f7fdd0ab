//! An escrow member's page: what waits for them, and where every ceremony stands.

use maud::{Markup, html};
use strongroom_api::escrow::{Awaited, Ceremony, Status, Turn};
use strongroom_app::{Done, Face, Request, Shown, Task, ceremonies, no_such_page};
use strongroom_ceremony::{EscrowUser, Observer, ShareTask};
use strongroom_common::{RandomId, Reason, Result};
use strongroom_keys::LockStrength;
use strongroom_pages::Form;
use strongroom_pages::widgets::{link, words};

use crate::{CeremonyApp, handover, recovery};

/// The service cannot tell someone who has left a group from someone who has yet to join one.
pub(crate) fn status(user: &EscrowUser) -> Result<Status> {
    let name = user.name();
    user.status().map_err(|failure| match failure.to_string().contains(&format!("{name} is not an escrow user")) {
        true => failure.with_message(format!(
            "you are in no escrow group now, as {name}. If you have left your group, nothing more is asked of you. \
             If you are to join one, give your enrolment to a super-admin, and come back once their order is in effect. \
             If you did not expect this, phone a super-admin and an auditor"
        )),
        false => failure,
    })
}

pub(crate) fn show(app: &CeremonyApp, request: &Request) -> Result<Shown> {
    let user = app.escrow_user()?;
    if let Some(order) = request.query.optional::<RandomId>("transcript")? {
        return ceremonies::transcript_file(&Observer::from(user).transcript(order)?, &order.to_string())
            .map(Shown::Download);
    }
    let Status { groups, ceremonies: orders, .. } = status(&user)?;
    let own = |turn: &Option<Turn>| {
        turn.as_ref().filter(|turn| turn.who.contains(user.name())).map(|turn| turn.step)
    };
    let handover = groups.iter().find_map(|group| own(&group.turn));
    let (open, past): (Vec<_>, Vec<_>) =
        orders.iter().rev().partition(|order| ceremonies::is_under_way(order));
    let is_wanted = handover.is_some()
        || open.iter().any(|order| matches!(own(&order.turn), Some(Awaited::Release | Awaited::Finish)));
    let content = html! {
        h1 { span.kind { "Escrow member" } (user.name()) }
        div #ceremonies data-live="10" {
            @if is_wanted { p.warning role="status" { "It is your turn." } } @else { p.news role="status" { "Nothing waits for you now." } }
            @if let Some(step) = handover { section.card { h2 { "Your group has changed" } (handover_button(request, step)) } }
            @for order in &open { (card(request, order, own(&order.turn))) }
            section.card {
                h2 { "Groups" }
                (ceremonies::groups(&groups))
                p { "A drill, twice a year, shows that your shares still open. It rebuilds nothing." }
                div.buttons { (request.form("drill").button("Do a drill")) }
            }
        }
        section.card {
            h2 { "Your twelve words" }
            p { "Another member may phone you for these. They are no secret." }
            (words(&user.identity().words()))
            @if !user.is_on_token() { div.buttons { (request.form("passphrase").button("Change the passphrase")) } }
        }
        @for order in &past { (card(request, order, None)) }
    };
    Shown::page("Escrow", "Escrow", content)
}

fn handover_button(request: &Request, step: Awaited) -> Markup {
    let (what, form, label) = match step {
        Awaited::Pass => (
            "Your shares must go to the member who splits the group's keys afresh.",
            "pass",
            "Pass my shares on",
        ),
        Awaited::Deal => ("Enough members have passed you their shares.", "deal", "Split the keys afresh"),
        _ => (
            "You have new shares. The old ones go once every member has shown that theirs open.",
            "accept",
            "Accept my new shares",
        ),
    };
    html! { p { (what) } div.buttons { (request.form(form).main_button(label)) } }
}

fn card(request: &Request, order: &Ceremony, own_step: Option<Awaited>) -> Markup {
    let form = |name| request.form(name).with("order", order.id);
    html! { section.card {
        (ceremonies::picture(order))
        div.buttons {
            @match own_step {
                Some(Awaited::Release) => (form("release").main_button("Review, and release my share")),
                Some(Awaited::Finish) => (form("finish").main_button("Rebuild the key")),
                _ => {},
            }
            a.button href=(link("./", &[("transcript", &order.id.to_string())])) download { "Save the transcript" }
        }
    } }
}

pub(crate) fn act(app: &CeremonyApp, task: &Task) -> Result<Done> {
    let user = app.escrow_user()?;
    let outcome = match task.sent.get(Form::NAME_FIELD) {
        "release" => recovery::release(&user, task),
        "finish" => recovery::finish(&user, task),
        "pass" => handover::run(&user, task, ShareTask::Pass),
        "deal" => handover::run(&user, task, ShareTask::Deal),
        "accept" => handover::run(&user, task, ShareTask::Accept),
        "drill" => handover::run(&user, task, ShareTask::Drill),
        "passphrase" => {
            let file = EscrowUser::change_passphrase(
                &app.home,
                Some(user.name()),
                LockStrength::default(),
                app.tasks.clone(),
            )?;
            let backup = task.offer(
                &format!("escrow-key-{}.age", user.name()),
                std::fs::read(file)?,
                "Save a new backup",
            );
            Ok(Done::Last(
                "Your passphrase has changed".into(),
                html! { p { "Earlier backups still open with the old one." } (backup) p { a href="./" { "Back" } } },
            ))
        }
        _ => Err(no_such_page()),
    };
    // A token that has been pulled out must be found again, and its PIN asked for.
    outcome.inspect_err(|failure| {
        if matches!(
            failure.reason(),
            Reason::TokenPulled | Reason::TokenAbsent | Reason::WrongPin | Reason::PinBlocked
        ) {
            app.lock();
        }
    })
}
