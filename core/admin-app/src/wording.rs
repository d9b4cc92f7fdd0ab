//! The service's names and changes, in an administrator's words.

use strongroom_admin::{fields_of_record, readable};
use strongroom_common::{Failure, Timestamp};
use strongroom_pages::widgets::capital;
use strongroom_policy::{Difference, Permission, State};

/// The command line's advice, and what takes its place.
const ADVICE: [(&str, &str); 5] = [
    ("--map", "a mapping"),
    ("with --header-line", "in the form's last box"),
    ("pass --date-order", "choose in the form what such a date means"),
    ("by `user activate`, with its name or --reactivate", "if it is activated by itself"),
    ("pass --remove", "tick them as leaving"),
];
/// The fields of a record that a preview shows when it is made or deleted, each with its label.
const RECORD_FIELDS: [(&str, &str); 15] = [
    ("account", "account"),
    ("team", "only for the team"),
    ("expires", "until"),
    ("quota", "quota"),
    ("cpus", "CPUs"),
    ("memory", "memory"),
    ("certificate", "certificate"),
    ("parent", "part of"),
    ("level", "security level"),
    ("requirements", "requires"),
    ("role", "role"),
    ("permissions", "permissions"),
    ("description", "description"),
    ("reason", "reason"),
    ("text", "text"),
];

/// What a permission lets its holder do.
pub(crate) fn permission(permission: Permission) -> &'static str {
    match permission {
        Permission::VaultRead => "Open a vault",
        Permission::VaultWrite => "Change a vault that they can open",
        other => other.guards(),
    }
}

pub(crate) fn state(name: &str) -> &str {
    if name == State::ActiveEscrow.as_str() { "active, to be escrowed" } else { name }
}

/// Puts each permission that `text` names in words.
pub(crate) fn plain(text: &str) -> String {
    let in_words = |word: &str| {
        let core = word.trim_matches(|c: char| c.is_ascii_punctuation());
        match Permission::ALL.iter().find(|one| one.as_str() == core) {
            Some(found) => word.replace(core, &format!("“{}”", permission(*found))),
            None => word.to_owned(),
        }
    };
    Vec::from_iter(text.split(' ').map(in_words)).join(" ")
}

/// The same for a refusal, whose advice is then about the app's forms.
pub(crate) fn refusal(failure: &Failure) -> Failure {
    let advised =
        ADVICE.iter().fold(failure.to_string(), |said, (command, form)| said.replace(command, form));
    failure.with_message(plain(&advised))
}

fn noun(kind: &str) -> &str {
    if kind == "vm" { "VM" } else { kind }
}

fn label(field: &str) -> String {
    match field {
        "totp" => "second factor",
        "assigned-teams" => "teams managed",
        "assigned-projects" => "projects managed",
        "shares" => "part of the quota",
        "compute" => "quota for VMs",
        "compute-shares" => "part of the quota for VMs",
        "cpus" => "CPUs",
        "vms" => "running VMs",
        "level" => "security level",
        "awaits-role" => "needs a role again",
        "default-quota" => "quota of a new team",
        "require-totp" => "who must have a second factor",
        "audit-files" => "files in the audit log",
        other => return other.replace('-', " "),
    }
    .to_owned()
}

fn value(difference: &Difference, field: &str, text: &str) -> String {
    if let Some(shown) = readable(difference, field, text) {
        return shown;
    }
    match (field, text) {
        (_, "") => "none".to_owned(),
        ("text" | "reason" | "description", _) => format!("“{text}”"),
        ("permissions", _) => plain(&text.replace(' ', ", ")),
        ("state", _) => state(text).to_owned(),
        ("audit-files", "paths") => "by name".to_owned(),
        ("audit-files", "ids") => "by number".to_owned(),
        (_, "true") => "yes".to_owned(),
        (_, "false") => "no".to_owned(),
        _ if text.parse::<Timestamp>().is_ok() => format!("{:.16} UTC", text.replace('T', " ")),
        _ => text.replace(' ', ", "),
    }
}

fn whole_record(difference: &Difference, fate: &str) -> String {
    let (Difference { kind, name, .. }, fields) = (difference, fields_of_record(difference));
    // A VM's team is no audience, as an announcement's is.
    let fields_shown = if kind == "vm" { &[] } else { &RECORD_FIELDS[..] };
    let shown = fields_shown.iter().filter_map(|(field, label)| {
        Some(format!(" {}: {}.", capital(label), value(difference, field, fields.get(*field)?)))
    });
    let subject = if name.parse::<u64>().is_ok() { kind.clone() } else { format!("{} {name}", noun(kind)) };
    format!("The {subject} is {fate}.{}", shown.collect::<String>())
}

/// One line of a preview.
pub(crate) fn sentence(difference: &Difference) -> String {
    let Difference { kind, name, field, key, list, before, after, .. } = difference;
    let value = |text: &str| value(difference, field, text);
    let what = match (field.as_str(), key.as_deref()) {
        ("create", _) => return whole_record(difference, "made"),
        ("delete", _) => return whole_record(difference, "deleted"),
        (_, None | Some("storage")) => label(field),
        ("compute" | "compute-shares", Some(key)) => match key.split_once('/') {
            Some((team, amount)) => format!("{} ({team}, {})", label(field), label(amount)),
            None => format!("{} ({})", label(field), label(key)),
        },
        (_, Some(key)) => {
            format!("{} ({})", label(field), key.trim_end_matches("/storage").replace('/', ", "))
        }
    };
    let subject = match kind.as_str() {
        "account" => name.clone(),
        "settings" => capital(kind),
        _ => capital(&format!("{} {name}", noun(kind))),
    };
    let items = |verb, items: &str| (!items.is_empty()).then(|| format!("{verb} {}", value(items)));
    match list {
        true => format!(
            "{subject}, {what}: {}.",
            Vec::from_iter(items("gains", after).into_iter().chain(items("loses", before))).join("; ")
        ),
        false => format!("{subject}, {what}: {} → {}.", value(before), value(after)),
    }
}
