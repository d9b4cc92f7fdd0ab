//! VMs, each team's CPUs and memory, and the hosts, images and sizes that VMs run with.

use maud::{Markup, html};
use strongroom_api::Listed;
use strongroom_app::listing::{Row, rows};
use strongroom_app::{Done, ceremonies};
use strongroom_common::{FailureKind, Result, size};
use strongroom_pages::{Fields, Form};
use strongroom_policy::records::{Compute, HostState};
use strongroom_policy::{Change, Permission};

use crate::plan::{Work, cell, names};
use crate::site::define;
use crate::table::{Action, TablePage};

const MANAGE: Option<Permission> = Some(Permission::TeamQuota);
const SET_UP: Option<Permission> = Some(Permission::SettingsChange);

pub(crate) const VMS: TablePage = TablePage {
    page: "vms",
    section: "VMs",
    title: "Virtual machines",
    empty: "There are none within your reach. Researchers make them in their own app.",
    listed: Some(Listed::Vms),
    columns: &[
        ("name", "Name"),
        ("state", "State"),
        ("team", "Team"),
        ("project", "Project"),
        ("size", "Size"),
        ("host", "Host"),
        ("users", "Users"),
        ("drives", "Drives"),
        ("stored", "Stored"),
    ],
    links: &[("users", "account")],
    filters: &[
        ("state", "State", &["stopped", "starting", "running", "stopping", "lost"]),
        ("team", "Team", &[]),
        ("host", "Host", &[]),
    ],
    for_rows: &[
        Action("Stop", MANAGE, |work| work.each(|row| Ok(Change::StopVm { vm: cell(row, 0)? }))),
        Action("Resize", MANAGE, |work| {
            let sizes = work.session.options(Listed::Sizes)?;
            let fields = |form: &Form| html! { (form.choice("The size from the next start on", "size", sizes.clone(), "")) };
            work.each_with(fields, |row, answer| {
                Ok(Change::ResizeVm { vm: cell(row, 0)?, size: answer.parsed("size")? })
            })
        }),
        Action("Delete", MANAGE, |work| work.each(|row| Ok(Change::DeleteVm { vm: cell(row, 0)? }))),
    ],
    ..TablePage::PLAIN
};

pub(crate) const QUOTAS: TablePage = TablePage {
    page: "vm-quotas",
    section: "VMs",
    title: "Quotas for VMs",
    listed: Some(Listed::Compute),
    columns: &[
        ("team", "Team"),
        ("member", "Member"),
        ("vms_used", "Running VMs"),
        ("vms", "VMs allowed"),
        ("cpus_used", "CPUs used"),
        ("cpus", "CPUs allowed"),
        ("memory_used", "Memory used"),
        ("memory", "Memory allowed"),
    ],
    key: &["team", "member"],
    links: &[("team", "team"), ("member", "account")],
    for_rows: &[
        Action("Change", MANAGE, change_quota),
        Action("Give members a part", MANAGE, |work| {
            let team = work.only_row()?;
            let fields = |form: &Form| {
                html! {
                    (form.text("Their account names", "accounts").several().required().first().hint("Each gets this much of the team's quota."))
                    (amount_fields(form, None))
                }
            };
            work.changes(&fields, &|answer| {
                let compute = Some(amount(answer, None)?);
                let share = |account| Ok(Change::SetComputeShare { team: cell(team, 0)?, account, compute });
                names(answer, "accounts")?.into_iter().map(share).collect()
            })
        }),
        Action("Remove their part", MANAGE, |work| {
            work.each(|row| match member(row) {
                "" => Err(FailureKind::Invalid.because("tick only members' rows for that")),
                member => Ok(Change::SetComputeShare {
                    team: cell(row, 0)?,
                    account: member.parse()?,
                    compute: None,
                }),
            })
        }),
    ],
    ..TablePage::PLAIN
};

pub(crate) const HOSTS: TablePage = TablePage {
    page: "hosts",
    section: "VMs",
    title: "VM hosts",
    empty: "There are none yet. A host is added with the certificate that the site key has made for it.",
    listed: Some(Listed::Hosts),
    columns: &[
        ("name", "Name"),
        ("state", "State"),
        ("answers", "Answers"),
        ("certified", "Certified"),
        ("vms", "VMs"),
        ("unsaved", "Unsaved"),
        ("cpus_used", "CPUs used"),
        ("cpus", "CPUs"),
        ("memory_used", "Memory used"),
        ("memory", "Memory"),
        ("images", "Images"),
    ],
    buttons: &[Action("Add a host", SET_UP, |work| {
        work.plan(&certificate_field, &|answer| {
            work.session.admin.prepare_host(&ceremonies::signed(answer.upload("certificate")?)?)
        })
    })],
    for_rows: &[
        Action("Drain", SET_UP, |work| set_state(work, HostState::Draining)),
        Action("Resume", SET_UP, |work| set_state(work, HostState::Active)),
        Action("Refuse", SET_UP, |work| set_state(work, HostState::Refused)),
        Action("Delete", SET_UP, |work| work.each(|row| Ok(Change::DeleteHost { host: cell(row, 0)? }))),
    ],
    ..TablePage::PLAIN
};

pub(crate) const IMAGES: TablePage = TablePage {
    page: "images",
    section: "VMs",
    title: "Images",
    empty: "There are none yet. An image is published with the certificate that the site key has made for it.",
    listed: Some(Listed::Images),
    columns: &[("name", "Name"), ("state", "State"), ("signed", "Signed"), ("hash", "Hash")],
    buttons: &[Action("Publish an image", SET_UP, |work| {
        work.plan(&certificate_field, &|answer| {
            work.session.admin.prepare_image(&ceremonies::signed(answer.upload("certificate")?)?)
        })
    })],
    for_rows: &[Action("Retire", SET_UP, |work| {
        work.each(|row| Ok(Change::RetireImage { image: cell(row, 0)? }))
    })],
    ..TablePage::PLAIN
};

pub(crate) const SIZES: TablePage = TablePage {
    page: "sizes",
    section: "VMs",
    title: "Sizes",
    empty: "There are none yet. A size is the CPUs and memory that one VM has.",
    listed: Some(Listed::Sizes),
    columns: &[("name", "Name"), ("cpus", "CPUs"), ("memory", "Memory")],
    buttons: &[Action("New size", SET_UP, define_size)],
    for_rows: &[
        Action("Change", SET_UP, define_size),
        Action("Delete", SET_UP, |work| work.each(|row| Ok(Change::DeleteSize { size: cell(row, 0)? }))),
    ],
    ..TablePage::PLAIN
};

fn certificate_field(form: &Form) -> Markup {
    html! { (form.file("Its certificate, from the keeper of the site key", "certificate").required()) }
}

fn set_state(work: &Work, state: HostState) -> Result<Done> {
    work.each(|row| Ok(Change::SetHostState { host: cell(row, 0)?, state }))
}

fn define_size(work: &Work) -> Result<Done> {
    define(work, Listed::Sizes, size_fields, |name, answer, now| {
        Ok(Change::DefineSize {
            size: name.parse()?,
            cpus: count(answer, "cpus")?,
            memory: memory(answer, now)?,
        })
    })
}

/// It is empty in the row of a whole team.
fn member(row: &[String]) -> &str {
    row.get(1).map_or("", String::as_str)
}

fn change_quota(work: &Work) -> Result<Done> {
    let chosen = work.only_row()?;
    let of_team = work.session.list(Listed::Compute, &[&format!("team={}", chosen[0])])?;
    let now = rows(&of_team).find(|row| row.text("member") == member(chosen));
    work.each_with(
        |form| amount_fields(form, now),
        |row, answer| {
            let (team, compute) = (cell(row, 0)?, amount(answer, now)?);
            Ok(match member(row) {
                "" => Change::SetCompute { team, compute },
                member => Change::SetComputeShare { team, account: member.parse()?, compute: Some(compute) },
            })
        },
    )
}

fn count_field(form: &Form, label: &str, column: &str, now: Option<Row>) -> Markup {
    let held = now.and_then(|row| row.number(column)).map(|number| number.to_string());
    html! { (form.text(label, column).holding(held.unwrap_or_default()).required()) }
}

fn size_fields(form: &Form, now: Option<Row>) -> Markup {
    let held = now.and_then(|row| row.number("memory")).map(size::show);
    html! {
        (count_field(form, "CPUs", "cpus", now))
        (form.text("Memory", "memory").holding(held.unwrap_or_default()).example("8 GiB").required())
    }
}

fn amount_fields(form: &Form, now: Option<Row>) -> Markup {
    html! { (size_fields(form, now)) (count_field(form, "Running VMs", "vms", now)) }
}

fn count(answer: &Fields, key: &str) -> Result<u64> {
    answer.number(key)?.ok_or_else(|| FailureKind::Invalid.because("fill in every box"))
}

/// Memory is shown rounded, so a box that was left alone must not set it to that.
fn memory(answer: &Fields, now: Option<Row>) -> Result<u64> {
    let (typed, held) = (answer.get("memory").trim(), now.and_then(|row| row.number("memory")));
    held.filter(|held| size::show(*held) == typed).map_or_else(|| size::parse(typed), Ok)
}

fn amount(answer: &Fields, now: Option<Row>) -> Result<Compute> {
    Ok(Compute::new(count(answer, "cpus")?, memory(answer, now)?, count(answer, "vms")?))
}
