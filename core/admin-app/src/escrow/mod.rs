//! A super-admin's oversight of escrow: the orders, the groups and the keys.

mod requests;

use maud::{Markup, html};
use strongroom_admin::{Admin, Executed};
use strongroom_api::escrow::{Ceremony, Status};
use strongroom_app::ceremonies::{self, gives_access, is_under_way};
use strongroom_app::{Done, Download, Request, Shown, Step, Task, no_such_page};
use strongroom_common::{AccountName, FailureKind, RandomId, Remark, Result};
use strongroom_escrow::{OrderRequest, Stage, wording};
use strongroom_pages::widgets::{capital, link, name};
use strongroom_pages::{Fields, Form};

use crate::AdminApp;
use crate::plan::cell;
use crate::table::{Action, TablePage, tabs};

pub(crate) const ESCROWS: TablePage = TablePage {
    page: "escrows",
    section: "Escrow",
    title: "Keys in escrow",
    empty: "No key is in escrow. Tick accounts under Accounts, and choose Escrow.",
    columns: &[("name", "Account"), ("state", "State"), ("groups", "Groups"), ("made", "Since")],
    links: &[("name", "account")],
    filters: &[("group", "Group", &[])],
    for_rows: &[Action("Delete the escrow", None, |work| {
        let account: AccountName = cell(work.only_row()?, 0)?;
        let warning = "Their key can then no longer be recovered. Backups of the site still hold the escrow.";
        with_reason(work.task, &format!("Delete {account}'s escrow?"), warning, "Delete it", &|reason| {
            work.session.admin.prepare_escrow_removal(account.clone(), reason).approve()
        })?;
        work.task.back(format!("{account}'s escrow is deleted."))
    })],
    ..TablePage::PLAIN
};

fn with_reason(
    task: &Task,
    title: &str,
    warning: &str,
    button: &str,
    act: &dyn Fn(Remark) -> Result<()>,
) -> Result<()> {
    let fields = |form: &Form| html! { p { (warning) } (form.text("Why? It goes on the record.", "reason").required().first()) };
    task.ask(Step::new(title, button), fields, |answer| act(answer.parsed("reason")?))
}

pub(crate) fn show(app: &AdminApp, request: &Request) -> Result<Shown> {
    let admin = app.session()?.admin;
    if let Some(order) = request.query.optional::<RandomId>("transcript")? {
        return ceremonies::transcript_file(&admin.transcript(order)?, &order.to_string())
            .map(Shown::Download);
    }
    if let Some(order) = request.query.optional::<RandomId>("request")? {
        return Ok(Shown::Download(Download::of(
            requests::file_name(order),
            std::fs::read(requests::kept(app, order))?,
        )));
    }
    let Status { hindrance, groups, ceremonies: orders, .. } = admin.escrow_status()?;
    let (open, past): (Vec<_>, Vec<_>) =
        orders.iter().rev().partition(|order| !order.waits_for.is_empty() || gives_access(order));
    let content = html! {
        div.heading {
            h1 { "Escrow" }
            (request.form("recovery").button("Ask for a recovery"))
            (request.form("groups").button("Form or change the groups"))
            (request.form("execute").main_button("Put a signed order into effect"))
        }
        (tabs("Escrow", "escrow"))
        @if let Some(why) = hindrance { p.warning { "No key can be put in escrow. " (name(&capital(&why))) "." } }
        div #orders data-live="10" {
            @for order in &open { (card(app, request, order)) }
            section.card { h2 { "Groups" } p.quiet { "A recovery takes enough members of every group." } (ceremonies::groups(&groups)) }
            @for order in &past { (card(app, request, order)) }
        }
    };
    Shown::page("Escrow", "Escrow", content)
}

fn card(app: &AdminApp, request: &Request, order: &Ceremony) -> Markup {
    let (id, recovery) = (order.id.to_string(), order.recovery.as_ref());
    let shuts_out = recovery.filter(|_| !is_under_way(order) && !order.waits_for.is_empty());
    html! { section.card {
        (ceremonies::picture(order))
        div.buttons {
            @if order.stage == Stage::Requested && requests::kept(app, order.id).exists() { a.button href=(link("escrow", &[("request", &id)])) download { "Save the request again" } }
            a.button href=(link("escrow", &[("transcript", &id)])) download { "Save the transcript" }
            @if is_under_way(order) || gives_access(order) { (request.form("cancel").with("order", &id).button(if gives_access(order) { "End the access" } else { "Cancel the order" })) }
            @if let Some(recovery) = shuts_out { (request.form("readmit").with("account", &recovery.account).button("Let the old key in again")) }
        }
    } }
}

pub(crate) fn act(app: &AdminApp, task: &Task) -> Result<Done> {
    let admin = app.session()?.admin;
    match task.sent.get(Form::NAME_FIELD) {
        "recovery" => requests::recovery(app, task),
        "groups" => requests::groups(app, task),
        "execute" => {
            task.ask(Step::new("Put a signed order into effect", "Read it"), order_field, |answer| {
                execute(&admin, task, answer)
            })?;
            task.back("The order is in effect.")
        }
        "cancel" => cancel(&admin, task),
        "readmit" => {
            let account: AccountName = task.sent.parsed("account")?;
            let warning =
                "That key was reported lost. Let it in only if you know that nobody else has had it.";
            with_reason(
                task,
                &format!("Let {account}'s old key in again?"),
                warning,
                "Let it in",
                &|reason| admin.prepare_readmission(account.clone(), reason).approve(),
            )?;
            task.back(format!("No order shuts out {account}'s key any longer."))
        }
        _ => Err(no_such_page()),
    }
}

fn cancel(admin: &Admin, task: &Task) -> Result<Done> {
    const WAY_BACK: &str = "If it is in no other hands, choose “Let the old key in again” on the order's card. Otherwise ask for another recovery.";
    let id: RandomId = task.sent.parsed("order")?;
    let look_up = || {
        let found = admin.escrow_status()?.ceremonies.into_iter().find(|order| order.id == id);
        found.ok_or_else(|| FailureKind::NotFound.because("that order is over already"))
    };
    let order = look_up()?;
    let named = format!("Order {:.8}: {}.", id.to_string(), ceremonies::heading(&order.title));
    let act = |reason: Remark| admin.prepare_cancellation(id, reason).approve();
    let recovery = order.recovery.as_ref();
    if gives_access(&order) {
        let access = recovery.and_then(|recovery| recovery.access.as_ref());
        let reader = access.map_or("the reader", |access| access.reader.as_str());
        let warning =
            format!("{named} The service then no longer lets {reader} read those vaults by this order.");
        with_reason(task, &format!("End {reader}'s access?"), &warning, "Yes, end the access", &act)?;
        let opens = |order: &Ceremony| {
            let recovery = order.recovery.as_ref().filter(|_| gives_access(order))?;
            Some((recovery.account.clone(), recovery.access.as_ref()?.reader.clone()))
        };
        let others = admin.escrow_status()?.ceremonies;
        if let Some(other) =
            others.iter().find(|other| opens(other).is_some() && opens(other) == opens(&order))
        {
            let other = other.id.to_string();
            return task.back(format!(
                "That order is ended, but {reader} still reads those vaults by order {other:.8}."
            ));
        }
        return task.back(format!("The access is ended, and {reader} can no longer open those vaults."));
    }
    // Only an order that has been put into effect shuts a key out.
    let loser = recovery.filter(|recovery| recovery.is_of_lost_key && order.stage != Stage::Requested);
    let shut_out = loser
        .map(|recovery| format!(" The old key of {} stays shut out. {WAY_BACK}", recovery.account))
        .unwrap_or_default();
    let warning = format!(
        "{named} It can then never take effect, and any shares that were released for it are deleted.{shut_out}"
    );
    with_reason(task, "Stop this order for good?", &warning, "Yes, stop the order", &act)?;
    let is_settled = look_up().is_ok_and(|order| order.waits_for.is_empty());
    task.back(format!("The order is cancelled.{}", if is_settled { "" } else { shut_out.as_str() }))
}

fn order_field(form: &Form) -> Markup {
    html! { (form.file("The signed order, from the keeper of the site key", "order").required()) }
}

fn execute(admin: &Admin, task: &Task, sent: &Fields) -> Result<Executed> {
    let file = sent.upload("order")?;
    if ceremonies::signed::<OrderRequest>(file).is_ok() {
        return Err(FailureKind::Invalid
            .because("this is the request; the keeper of the site key must sign it first"));
    }
    let execution = admin.prepare_execution(ceremonies::signed(file)?);
    let order = execution.order()?;
    task.confirm(
        &ceremonies::heading(&wording::title(&order)),
        &ceremonies::lines(&wording::order(&order)),
        "Put it into effect",
    )?;
    execution.approve()
}

pub(crate) fn first_order_page(app: &AdminApp, request: &Request) -> Result<Shown> {
    if request.query.has("keys") {
        return Ok(Shown::Download(Download::of("public.json", std::fs::read(app.home.public_keys_file())?)));
    }
    let (form, title) = (request.form("first-order"), "Become the first super-admin");
    let content = html! { section.card.step {
        h1 { (title) }
        p { "Give the keeper of the site key your public keys, and tell them your fingerprint. They sign an order, which you put into effect here." }
        p { a.button href="first-order?keys=1" download { "Save my public keys" } }
        (form.show("stack", &html! { (order_field(&form)) div.buttons { button.primary { "Read it" } } }))
    } };
    Shown::page("", title, content)
}

pub(crate) fn execute_first_order(app: &AdminApp, task: &Task) -> Result<Done> {
    execute(&Admin::open(app.home.clone(), app.tasks.clone())?, task, &task.sent)?;
    Ok(Done::Go("./".into(), "You are the site's first super-admin.".into()))
}
