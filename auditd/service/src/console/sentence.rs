//! Records as sentences.

use maud::{Markup, html};
use strongroom_audit_protocol::{Origin, Outcome, Record};
use strongroom_common::size;
use strongroom_pages::widgets::{link, name};

use super::widgets::user;

/// An action, its verb in the past and after "to", and the rest. A part in braces is a field or a detail.
const PHRASES: &str = "\
file.open|opened|open|{path} in {vault}
file.create|created|create|{path} in {vault}
file.write|wrote to|write to|{path} in {vault}
file.rename|renamed|rename|{path} to {to} in {vault}
file.link|linked|link|{path} as {to} in {vault}
file.remove|removed|remove|{path} from {vault}
file.attributes|changed|change|the attributes of {path} in {vault}
file.integrity|read|read|{path} in {vault}, which is damaged
file.restore|restored|restore|{path} in {vault} from the snapshot {snapshot}
file.discard|gave up|give up|the damaged {path} in {vault}
file.conflict|merged|merge|a conflicting change as {path} in {vault}
file.renumber|merged|merge|a new file into {vault}, which had the number {was} until then
file.declassify|declassified|declassify|{path} from {vault}
file.share|shared|share|{path} in {vault} with {with}, as {copy}
client.share|shared|share|a copy out of {vault} with {with}
client.group|accepted|accept|the members and keys of {vault}
client.roster|signed|sign|a new roster for {vault}
client.renewal|signed|sign|a new key for {vault}, which shuts out revoked delegates
vault.renewal|stored|store|a new key for {vault}
delegation.grant|gave|give|{delegate} a delegation to {access} {vault}, until {expires}
delegation.revoke|ended|end|the delegation of {vault} to {delegate}
client.delegate|opened|open|{vault} to delegate it
client.rekey|rewrote|rewrite|{vault} under its newest key
vault.roster|stored|store|change {serial} of the roster of {vault}
account.keys|fetched|fetch|{user}'s public keys
mount.start|mounted|mount|{vault}
mount.stop|unmounted|unmount|{vault}
mount.commit|saw|see|commit {sequence} of {vault}
mount.integrity|verified|verify|{vault}
mount.merge|merged|merge|unsaved changes into {vault}
mount.rollback|accepted|accept|a rollback of {vault}
client.check|checked|check|all of {vault}
client.open|opened|open|{vault} without mounting it
client.passphrase|changed|change|their passphrase
client.snapshot.create|took|take|the snapshot {snapshot} of {vault}
client.snapshot.delete|deleted|delete|the snapshot {snapshot} of {vault}
client.snapshot.list|listed|list|the snapshots of {vault}
client.snapshot.schedule|saw to|see to|the schedule of snapshots of {vault}
client.discard|worked on|work on|a repair of {vault}
client.declassify|finished|finish|declassifying files from {vault}
client.escrow|began|begin|to escrow their key
client.recover|opened|open|their recovered key
account.register|registered|register|the account {user}
session.challenge|began|begin|to log in
session.login|logged in|log in|as {user}
session.code-wanted|logged in|log in|as {user} without a one-time code
session.extend|extended|extend|a mount's session
session.logout|logged out|log out|
admin.action|signed|carry out|an administrative action
admin.signature|signed|sign|a long action, of which this is part {part}
request.refused|made|make|the request {object}
admin.list|listed|list|{object}
admin.why|asked|ask|why {user} may or may not {asked}
admin.report|asked for|ask for|a summary report
security.violation|submitted|submit|something that was not properly signed
vault.find|looked up|look up|{vault}
vault.create|created|create|the vault {vault}
vault.open|opened|open|the vault {vault}
vault.lease|began|begin|writing to {vault}
vault.release|stopped|stop|writing to {vault}
vault.commit|saved|save|{vault}, up to commit {sequence}
vault.fetch|fetched|fetch|{bytes} of {vault}
vault.discard|freed|free|unused space in {vault}
vault.declassify|was allowed to declassify|declassify|{files} files from {vault}
vault.salvage|salvaged|salvage|{vault}
vault.rekey|gave|give|{vault} new keys
order.request|requested|request|order {order}: {what}
order.execute|executed|execute|order {order}
order.cancel|cancelled|cancel|order {order}: {what}
escrow.step|announced|announce|a step of escrow: {object}
escrow.roster|put|put|roster {after} of the escrow groups in force, by order {order}
escrow.oversee|oversaw|oversee|a ceremony
escrow.contribute|took|take|part in a ceremony
escrow.login|logged in|log in|as the escrow user {object}
escrow.certificates|fetched|fetch|the escrow groups' certificates
escrow.status|looked at|look at|where the ceremonies stand
escrow.list|looked at|look at|who is escrowed
escrow.transcript|fetched|fetch|the transcript of order {order}
escrow.deposit|escrowed|escrow|their key
escrow.remove|removed|remove|{user}'s escrow
escrow.fetch|fetched|fetch|sealed shares
escrow.pass|passed|pass|their shares to {to}, for order {order}
escrow.deal|split|split|their group's keys afresh, for order {order}
escrow.prove|proved|prove|{sound} of their shares
escrow.fault|used|use|{holder}'s share of {user}'s escrow
recovery.begin|began|begin|the {what}, by order {order}
escrow.prospect|asked|ask|what is being done for a new key of {user}
recovery.release|released|release|their share to {to}, for order {order}
recovery.deliver|delivered|deliver|{account}'s key, for order {order}
recovery.shut-out|shut out|shut out|the key of {user} again, by order {order}
recovery.readmit|readmitted|readmit|the key of {user}, which was reported lost
escrow.cover|asked|ask|whether the key of {user} is in escrow
recovery.complete|took over|take over|their account with a new key, by order {order}
recovery.collect|collected|collect|what was recovered for them
recovery.conclude|concluded|conclude|their recovery
service.start|started|start|
service.stop|stopped|stop|
service.backup|made|make|a backup in {object}
service.restore|was restored|be restored|from {object}
service.restore-review|settled|settle|the changes that a restore had lost
service.packs.move|began|begin|to move the vaults' data to {to}
service.vacate|deactivated|deactivate|the only super-admin
service.disk-low|reported|report|that the vaults' disk has {free} free
service.audit-contradicted|confirmed|confirm|that the audit log extends its last checkpoint
audit.start|started|start|
audit.stop|stopped|stop|
audit.invite|invited|invite|the auditor {object}
audit.uninvite|cancelled|cancel|the invitation for {object}
audit.remove|removed|remove|the auditor {object}
audit.enroll|enrolled|enrol|
audit.login|logged in|log in|
audit.logout|logged out|log out|
audit.query|searched|search|the log
audit.export|exported|export|records
audit.view|looked at|look at|the {object} page
audit.report|made|make|a report from {since} to {until}
audit.token.create|made|make|the API token {object}
audit.token.revoke|revoked|revoke|the API token {object}
audit.alert|raised|raise|an alert: {message}
audit.acknowledge|acknowledged|acknowledge|alert {object}
audit.verify|verified|verify|the whole log
audit.unverified|began|finish|verifying the log
service.audit-unproved|got|get|a sound checkpoint of the audit log
audit.backup|backed up|back up|the log to {object}
audit.later-changes|told|tell|the main service of the changes after its backup
audit.retired-key|took|take|the next {events} events from a retired key of {object}
audit.pin|pinned|pin|the key of {object}
audit.forgery|sent|send|a form that was not the console's own to {object}
audit.batch|delivered|deliver|a batch of events
audit.stream.gap|missed|miss|events {first} to {last} from {object}";

pub(super) fn sentence(record: &Record) -> Markup {
    let [past, plain, rest] = phrase(record);
    html! {
        (subject(record)) " "
        @match record.outcome {
            Outcome::Ok => (past),
            Outcome::Denied => { "was not allowed to " (plain) },
            Outcome::Failed => { "failed to " (plain) },
        }
        @if !rest.is_empty() { " " }
        @for (index, part) in rest.split(['{', '}']).enumerate() { @if index % 2 == 0 { (part) } @else { (blank(record, part)) } }
        @if let Some(reason) = record.details.get("reason").filter(|_| record.outcome != Outcome::Ok) { span.quiet { " — " (name(reason)) } }
    }
}

fn phrase(record: &Record) -> [&'static str; 3] {
    let (action, is_change) = (
        record.action.as_str(),
        record.details.contains_key("after") || record.details.contains_key("asked"),
    );
    let listed = PHRASES.lines().find_map(|line| {
        line.strip_prefix(action)?.strip_prefix('|')?.split('|').collect::<Vec<_>>().try_into().ok()
    });
    let is_own = record.actor.as_ref().is_some_and(|actor| Some(actor.as_str()) == record.object.as_deref());
    let of_self = match action {
        "session.login" if is_own => Some(["logged in", "log in", ""]),
        "escrow.remove" if is_own => Some(["retired", "retire", "their earlier escrow"]),
        "recovery.release" if record.details.contains_key("group") => {
            Some(["released", "release", "their share of group {group} to {to}, for order {order}"])
        }
        "vault.members" => of_member(record),
        _ => None,
    };
    let is_empty = |key| record.details.get(key).is_some_and(String::is_empty);
    of_self.or(listed).unwrap_or(match action.rsplit('.').next() {
        Some("create") if is_change => ["created", "create", "the {kind} {object}"],
        Some("delete") if is_change => ["deleted", "delete", "the {kind} {object}"],
        _ if is_empty("before") && !is_empty("after") => ["set", "set", "{changed}: {field} to {after}"],
        _ if is_empty("after") => ["cleared", "clear", "{changed}: {field}, which was {before}"],
        _ if record.details.contains_key("after") => {
            ["changed", "change", "{changed}: {field} from {before} to {after}"]
        }
        _ if is_change => ["changed", "change", "{changed}: {field}"],
        // A newer sender's actions are stored too.
        _ if record.object.is_some() => ["did", "do", "{action} on {object}"],
        _ => ["did", "do", "{action}"],
    })
}

/// The registry's entry for a group's member changes one part at a time.
fn of_member(record: &Record) -> Option<[&'static str; 3]> {
    let detail = |key| record.details.get(key).map(String::as_str);
    Some(match (detail("key")?.split_once('/')?.1, detail("after")?) {
        ("left", "false") => ["added", "add", "{member} to {vault}"],
        ("left", "true") => ["recorded", "record", "that {member} has left {vault}"],
        ("left", _) => ["removed", "remove", "{member} from {vault}"],
        ("write", "true") => ["let", "let", "{member} read and change {vault}"],
        ("write", "false") => ["let", "let", "{member} read {vault}"],
        ("write", _) => ["ended", "end", "{member}'s rights in {vault}"],
        ("until", "") => ["took", "take", "the last day off {member}'s place in {vault}"],
        ("until", _) => ["set", "set", "the end of {member}'s place in {vault} to {after}"],
        _ => return None,
    })
}

fn subject(record: &Record) -> Markup {
    let is_own_doing = record.outcome == Outcome::Ok
        || ["service.", "audit.verify", "audit.unverified", "audit.backup"]
            .iter()
            .any(|start| record.action.as_str().starts_with(start));
    let delegate =
        record.details.get("delegate").filter(|_| !record.action.as_str().starts_with("delegation."));
    html! {
        @match (&record.sender, &record.actor) {
            (Origin::AuditService, Some(auditor)) => { (auditor) span.quiet { " (audit team)" } },
            (_, Some(account)) => {
                (user(account.as_str()))
                @if let Some(delegate) = delegate { span.quiet { " (through " (name(delegate)) ")" } }
            },
            (Origin::AuditService, None) if is_own_doing => "The audit service",
            (_, None) if ["service.", "delegation.revoke"].iter().any(|start| record.action.as_str().starts_with(start)) && is_own_doing => "The main service",
            (Origin::MainService, None) if record.details.contains_key("made-again") => "The main service",
            (_, None) => "Someone",
        }
    }
}

fn blank(record: &Record, key: &str) -> Markup {
    let (object, detail) =
        (record.object.as_deref().unwrap_or("?"), |key| record.details.get(key).map(String::as_str));
    let (kind, field) = record.action.as_str().split_once('.').unwrap_or_default();
    let value = |text: &str| html! { span.value { (name(if text.is_empty() { "nothing" } else { text })) } };
    match key {
        "path" => file(record),
        "vault" if record.object.is_some() => {
            html! { a href=(link("/search", &[("vault", object)])) { (name(object)) } }
        }
        "user" => user(object),
        "changed" if kind == "account" => user(object),
        "changed" => html! { (kind) " " (value(object)) },
        "order" => {
            let order = detail("order").unwrap_or(object);
            html! { a href=(link("/ceremony", &[("order", order)])) { (name(&format!("{order:.8}"))) } }
        }
        "object" | "vault" => name(object),
        "kind" => name(kind),
        "field" => {
            let parts =
                detail("key").into_iter().flat_map(|key| key.split('/')).filter(|part| *part != "storage");
            name(&parts.fold(field.replace('-', " ").replace("totp", "second factor"), |words, part| {
                format!("{words}, {part}")
            }))
        }
        "member" => user(detail("key").and_then(|key| key.split('/').next()).unwrap_or("?")),
        "before" | "after" => value(&match detail(key).unwrap_or("?") {
            "true" => "yes".to_owned(),
            "false" => "no".to_owned(),
            text => text
                .parse()
                .ok()
                .filter(|_| ["quota", "shares", "default-quota"].contains(&field))
                .map_or(text.to_owned(), size::show),
        }),
        "action" => html! { code { (record.action) } },
        "bytes" => {
            name(&detail(key).and_then(|bytes| bytes.parse().ok()).map_or("some".to_owned(), size::show))
        }
        "to" | "snapshot" => value(detail(key).unwrap_or("?")),
        _ => name(detail(key).unwrap_or("?")),
    }
}

/// With the site's setting `audit-files ids`, a file has only a number.
fn file(record: &Record) -> Markup {
    let shown =
        record.path.clone().or(record.file.map(|file| format!("file {file}"))).unwrap_or("a file".to_owned());
    html! {
        @if let Some((vault, file)) = record.vault.zip(record.file) {
            a.value href={ "/file?vault=" (vault) "&file=" (file) } { (name(&shown)) }
        } @else {
            span.value { (name(&shown)) }
        }
    }
}

#[test]
fn every_phrase_has_its_four_parts_and_closes_its_braces() {
    for line in PHRASES.lines() {
        assert_eq!(
            (line.split('|').count(), line.matches('{').count()),
            (4, line.matches('}').count()),
            "{line}"
        );
    }
}
