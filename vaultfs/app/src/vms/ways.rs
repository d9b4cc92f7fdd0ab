//! The ways into a VM: its screen, a shell and its ports.

use maud::{Markup, html};
use strongroom_app::{Done, Request, Shown, Task, remedy};
use strongroom_common::{FailureKind, FullVmName, Result, VmRef};
use strongroom_pages::widgets::link;
use strongroom_pages::{Form, Table};
use strongroom_viewer::{Portal, View};

use crate::ResearcherApp;

pub(super) fn badge(state: &str) -> Markup {
    html! { span.badge.good[state == "running"] { (state) } }
}

pub(super) fn buttons(request: &Request, vm: &str, state: &str) -> Markup {
    let (form, view) =
        (|name| request.form(name).with("vm", vm), |view| link("vm-view", &[("vm", vm), ("view", view)]));
    html! {
        div.buttons {
            @if state == "running" {
                a.button.primary href=(view("screen")) target="_blank" { "Open the screen" }
                a.button href=(view("shell")) target="_blank" { "Open a shell" }
            } @else {
                (form("start").main_button("Start"))
            }
            @if state != "stopped" { (form("stop").button("Stop")) }
        }
    }
}

/// Leads to a page on a port of its own, since it shows what the guest sends.
pub(crate) fn view(app: &ResearcherApp, request: &Request) -> Result<Shown> {
    let view = if request.query.get("view") == "shell" { View::Shell } else { View::Screen };
    let portal = Portal::to_pages(app.researcher.visit_vm(&request.query.parsed("vm")?)?, view)?;
    app.portals.keep(None, portal).map(Shown::Redirect)
}

pub(super) fn ports(app: &ResearcherApp, request: &Request, vm: &FullVmName) -> Markup {
    let row = |(port, address): (u16, String)| {
        let close = request.form("close-port").with("port", port).button(&format!("Close port {port}"));
        [html! { (port) }, html! { a href=(address) target="_blank" rel="noreferrer" { (address) } }, close]
    };
    let form = request.form("forward");
    html! {
        section.card {
            h2 { "Ports" }
            p { "Start a program such as Jupyter or RStudio in the VM, and open its port here to use it in your browser." }
            (Table::of(&["Port in the VM", "Address"]).controls("Actions").rows(app.portals.forwarded(vm).into_iter().map(row)).or_else("No port is open."))
            (form.show("ask", &html! { (form.text("Port", "port").required().example("8888")) button { "Open the port" } }))
        }
    }
}

pub(crate) fn act(app: &ResearcherApp, task: &Task) -> Result<Done> {
    let vm = task.origin.query.parsed::<VmRef>("vm")?.for_user(&app.account()?);
    let port = task.sent.get("port").trim().parse::<u16>();
    let port =
        port.map_err(|_| FailureKind::Invalid.because("a port is a number from 1 to 65535, such as 8888"))?;
    app.portals.close_port(&vm, port);
    if task.sent.get(Form::NAME_FIELD) == "close-port" {
        return task.back(format!("Port {port} is closed."));
    }
    let tasks = app.tasks.clone();
    let tell =
        move |failure: &_| tasks.warn(format!("Port {port} did not open: {}.", remedy::plain(failure)));
    let portal = Portal::to_port(app.researcher.visit_vm(&vm.into())?, port, None, tell)?;
    app.portals.keep(Some(port), portal)?;
    task.back(format!("Port {port} is open, until you close it or the app locks."))
}
