//! A page that lists records, with filters, sorting, export and actions on the rows that are chosen.

use maud::{Markup, html};
use strongroom_api::{ColumnKind, Listed, Listing, ListingQuery};
use strongroom_app::listing::{Row, rows};
use strongroom_app::{Done, Download, Request, Shown, Task, no_such_page, remedy};
use strongroom_common::{FailureKind, Result};
use strongroom_pages::widgets::{count, link, name, number};
use strongroom_pages::{Fields, Form, Input, Table};
use strongroom_policy::{Permission, Role};

use crate::accounts::permission_list;
use crate::context::Session;
use crate::plan::Work;
use crate::wording;

const ROWS: usize = 100;
/// Between the cells that name a row. No name has one.
const KEY_SEPARATOR: &str = " ";

pub(crate) struct TablePage {
    pub(crate) page: &'static str,
    pub(crate) section: &'static str,
    pub(crate) title: &'static str,
    pub(crate) empty: &'static str,
    /// Without one, it is the listing of escrows.
    pub(crate) listed: Option<Listed>,
    /// Each column's name in the listing, and its title.
    pub(crate) columns: &'static [(&'static str, &'static str)],
    /// The columns that together name a row.
    pub(crate) key: &'static [&'static str],
    /// Each column whose names lead to a page, with that page.
    pub(crate) links: &'static [(&'static str, &'static str)],
    /// Each column that has a box of its own, with its label and any values to choose from.
    pub(crate) filters: &'static [(&'static str, &'static str, &'static [&'static str])],
    /// For the page of one team or project, which the query's `name` names: what is said of that.
    pub(crate) about: Option<fn(&Session, &str) -> Result<Markup>>,
    /// What can be done with no row chosen.
    pub(crate) buttons: &'static [Action],
    pub(crate) for_rows: &'static [Action],
}

/// A button's label, the permission that it needs, and what it does. With no permission it is for super-admins.
pub(crate) struct Action(
    pub(crate) &'static str,
    pub(crate) Option<Permission>,
    pub(crate) fn(&Work) -> Result<Done>,
);

/// The pages that stand side by side under one entry of the menu.
pub(crate) fn tabs(section: &str, current: &str) -> Markup {
    tabs_without(section, current, &[])
}

fn tabs_without(section: &str, current: &str, hidden: &[&str]) -> Markup {
    let all: &[_] = match section {
        "Accounts" => &[("accounts", "Accounts"), ("import", "Import a roster"), ("flags", "Flags")],
        "Projects" => &[
            ("projects", "Projects"),
            ("certifications", "Certifications"),
            ("vaults", "Vaults"),
            ("levels", "Security levels"),
            ("requirements", "Requirements"),
        ],
        "VMs" => &[
            ("vms", "VMs"),
            ("vm-quotas", "Quotas"),
            ("hosts", "Hosts"),
            ("images", "Images"),
            ("sizes", "Sizes"),
        ],
        "Site" => &[("announcements", "Announcements"), ("settings", "Settings"), ("profiles", "Profiles")],
        "Escrow" => &[("escrow", "Orders and groups"), ("escrows", "Keys in escrow")],
        _ => return html! {},
    };
    html! { nav.tabs aria-label=(section) { @for (page, label) in all.iter().filter(|(page, _)| !hidden.contains(page)) { a href=(page) aria-current=[(*page == current).then_some("page")] { (label) } } } }
}

pub(crate) fn offered<'a>(session: &Session, actions: impl IntoIterator<Item = &'a Action>) -> Markup {
    html! { @for Action(label, ..) in actions.into_iter().filter(|action| session.may(action.1)) { button name="do" value=(label) { (label) } } }
}

impl TablePage {
    pub(crate) const PLAIN: Self = Self {
        page: "",
        section: "",
        title: "",
        empty: "There are none that you can see.",
        listed: None,
        columns: &[],
        key: &["name"],
        links: &[],
        filters: &[],
        about: None,
        buttons: &[],
        for_rows: &[],
    };

    fn query(&self, typed: &Fields) -> ListingQuery {
        let boxed = self
            .filters
            .iter()
            .map(|(column, ..)| (column, typed.get(column).trim()))
            .filter(|(_, value)| !value.is_empty());
        let find = typed.has("find").then(|| format!("name~{}", typed.get("find").trim()));
        let others = typed
            .get("where")
            .split(';')
            .map(str::trim)
            .filter(|filter| !filter.is_empty())
            .map(str::to_owned);
        ListingQuery {
            about: self.about.map(|_| typed.get("name").to_owned()),
            filters: boxed
                .map(|(column, value)| format!("{column}={value}"))
                .chain(find)
                .chain(others)
                .collect(),
            sort: typed.all("sort").map(str::to_owned).collect(),
            ..ListingQuery::default()
        }
    }

    fn fetch(&self, session: &Session, query: &ListingQuery) -> Result<Listing> {
        self.listed
            .map_or_else(|| session.admin.list_escrows(query), |listed| session.admin.list(listed, query))
    }

    /// One page of rows. A `query` that starts beyond the last row is moved to the last page.
    fn fetch_page(&self, session: &Session, query: &mut ListingQuery) -> Result<Listing> {
        let listing = self.fetch(session, query)?;
        if query.skip == 0 || query.skip < listing.total {
            return Ok(listing);
        }
        query.skip = listing.total.saturating_sub(1) / ROWS * ROWS;
        self.fetch(session, query)
    }

    /// This page with the same filters, and with `changed` in place of its place and its order.
    fn link(&self, typed: &Fields, changed: &[(&str, &str)]) -> String {
        let stays = |(key, value): &(&str, &str)| {
            !value.is_empty() && *key != "skip" && changed.iter().all(|(other, _)| other != key)
        };
        link(self.page, &Vec::from_iter(typed.pairs().filter(stays).chain(changed.iter().copied())))
    }

    pub(crate) fn show(&self, session: &Session, request: &Request) -> Result<Shown> {
        let typed = &request.query;
        if typed.has("export") {
            let file = strongroom_commands::to_csv(&self.fetch(session, &self.query(typed))?)?;
            return Ok(Shown::Download(Download::of(format!("{}.csv", self.page), file)));
        }
        let skip = typed.number("skip")?.and_then(|skip| skip.try_into().ok()).unwrap_or(0);
        let mut columns = Vec::from_iter(self.columns.iter().map(|(column, _)| *column));
        columns.extend(self.key.iter().filter(|key| self.columns.iter().all(|(column, _)| column != *key)));
        let mut query = ListingQuery {
            columns: columns.into_iter().map(str::to_owned).collect(),
            skip,
            limit: Some(ROWS),
            ..self.query(typed)
        };
        let about = self.about.map(|about| about(session, typed.get("name"))).transpose()?;
        let title = if about.is_some() { typed.get("name") } else { self.title };
        let fetched = self.fetch_page(session, &mut query);
        // Someone who may only announce would be refused the pages beside that one.
        let has_tabs = self.section != "Site" || session.role >= Role::Admin;
        let hidden: &[_] = if session.role >= Role::Admin { &[] } else { &["hosts"] };
        let content = html! {
            div.heading {
                h1 { @if about.is_some() { span.kind { (self.title) } } (name(title)) }
                (request.form("page").show("buttons", &offered(session, self.buttons)))
            }
            @match about { Some(about) => section.card { (about) }, None => { @if has_tabs { (tabs_without(self.section, self.page, hidden)) } } }
            (self.filter_form(typed))
            section.card { @match fetched {
                Ok(listing) => (self.results(session, request, &query, &listing)),
                Err(failure) if failure.kind() == FailureKind::LoginRequired => (Err::<&str, _>(failure)?),
                Err(failure) => (remedy::problem(&wording::refusal(&failure))),
            } }
        };
        Shown::page(self.section, title, content)
    }

    fn filter_form(&self, typed: &Fields) -> Markup {
        if self.filters.is_empty() {
            return html! {};
        }
        let own = link(self.page, &Vec::from_iter(self.about.map(|_| ("name", typed.get("name")))));
        html! { form.card.filters action=(self.page) role="search" {
            @for key in ["name", "sort"] { @if typed.has(key) { input type="hidden" name=(key) value=(typed.get(key)); } }
            (Input::new("Name, or a part of it", "find", Some(typed.get("find"))))
            @for (column, label, values) in self.filters {
                @if values.is_empty() { (Input::new(label, column, Some(typed.get(column)))) } @else {
                    label { span { (label) } select name=(column) {
                        option value="" { "Any" }
                        @for value in *values { option value=(value) selected[typed.get(column) == *value] { (wording::state(value)) } }
                    } }
                }
            }
            (Input::new("Other conditions", "where", Some(typed.get("where"))).example("such as name!=ada"))
            div.buttons { button.primary { "Filter" } a href=(own) { "Clear" } }
        } }
    }

    pub(crate) fn cell(&self, row: Row, column: &str) -> Markup {
        let Some((_, page)) = self.links.iter().find(|(linked, _)| *linked == column) else {
            return match column {
                "state" => name(wording::state(row.text(column))),
                "hash" => html! { code { (row.text(column)) } },
                "permissions" => {
                    html! { details { summary { (count(row.names(column).len() as u64, "permission")) } (permission_list(&row.names(column))) } }
                }
                _ => row.show(column),
            };
        };
        let mut names = row.names(column);
        names.extend(Some(row.text(column)).filter(|text| !text.is_empty()));
        html! { @for (place, one) in names.into_iter().enumerate() { @if place > 0 { ", " } a href=(link(page, &[("name", one)])) { (name(one)) } } }
    }

    fn key_of(&self, row: Row) -> String {
        let cell = |column: &&str| {
            row.number(column).map_or_else(|| row.text(column).to_owned(), |number| number.to_string())
        };
        Vec::from_iter(self.key.iter().map(cell)).join(KEY_SEPARATOR)
    }

    fn results(
        &self,
        session: &Session,
        request: &Request,
        query: &ListingQuery,
        listing: &Listing,
    ) -> Markup {
        let (typed, form, buttons) = (&request.query, request.form("rows"), offered(session, self.for_rows));
        let has_ticks = !buttons.0.is_empty();
        let mut table = if has_ticks { Table::default().controls("Chosen") } else { Table::default() };
        for ((column, title), listed) in self.columns.iter().zip(&listing.columns) {
            let is_reversed = typed
                .get("sort")
                .strip_suffix(column)
                .filter(|sign| ["", "-"].contains(sign))
                .map(|sign| sign == "-");
            let next = format!("{}{column}", if is_reversed == Some(false) { "-" } else { "" });
            table = if matches!(listed.kind, ColumnKind::Bytes | ColumnKind::Count) {
                table.numbers(&[title])
            } else {
                table.column(title)
            };
            table = table.sorted_at(&self.link(typed, &[("sort", &next)]), is_reversed);
        }
        let table = table.rows(rows(listing).map(|row| {
            let tick = has_ticks
                .then(|| self.key_of(row))
                .map(|key| form.row_tick(&format!("Choose {key}"), "row", &key));
            Vec::from_iter(
                tick.into_iter().chain(self.columns.iter().map(|(column, _)| self.cell(row, column))),
            )
        }));
        let (reached, total) = (query.skip.saturating_add(listing.rows.len()), listing.total);
        let body = html! {
            div.toolbar {
                h2 { @if total > listing.rows.len() { (number(query.skip as u64 + 1)) " to " (number(reached as u64)) " of " } (count(total as u64, "row")) }
                @if total > 0 { a href=(self.link(typed, &[("export", "csv")])) download { "Export all as CSV" } }
            }
            @if has_ticks && total > 0 { div.toolbar {
                button #choose-all type="button" hidden { "Choose all shown" }
                (buttons)
                @if total > listing.rows.len() { (form.tick(&format!("For all {} that match, not only those that are ticked", number(total as u64)), "all", "yes", false)) }
            } }
            (table.or_else(if query.filters.is_empty() { self.empty } else { "None matches these filters." }))
        };
        html! {
            @if let Some(hint) = &listing.hint { p.warning { (name(&strongroom_pages::widgets::capital(hint))) } }
            (form.show("", &body))
            nav.pager aria-label="Pages" {
                @if query.skip > 0 { a href=(self.link(typed, &[("skip", &query.skip.saturating_sub(ROWS).to_string())])) { "← Previous" } }
                @if reached < total { a.older rel="next" href=(self.link(typed, &[("skip", &reached.to_string())])) { "Next →" } }
            }
        }
    }

    pub(crate) fn act(&self, session: &Session, task: &Task) -> Result<Done> {
        let is_for_rows = task.sent.get(Form::NAME_FIELD) == "rows";
        let actions = if is_for_rows { self.for_rows } else { self.buttons };
        let Action(label, _, run) =
            actions.iter().find(|action| action.0 == task.sent.get("do")).ok_or_else(no_such_page)?;
        let keys: Vec<_> = match task.sent.has("all") {
            // What is signed names each row, so the filters cannot come to mean others.
            true => {
                let query = ListingQuery {
                    columns: self.key.iter().map(|column| (*column).to_owned()).collect(),
                    ..self.query(&task.origin.query)
                };
                let listing = self.fetch(session, &query)?;
                // A slip after `!=` would choose everyone.
                if let Some(hint) = listing.hint {
                    return Err(FailureKind::Invalid.because(format!("mend the filter first: {hint}")));
                }
                rows(&listing).map(|row| self.key_of(row)).collect()
            }
            false => task.sent.all("row").map(str::to_owned).collect(),
        };
        if is_for_rows && keys.is_empty() {
            return Err(FailureKind::Invalid.because("tick the rows first"));
        }
        let rows = keys.iter().map(|key| key.split(KEY_SEPARATOR).map(str::to_owned).collect()).collect();
        run(&Work { session, task, label, rows })
    }
}
