//! Founds the trial's site, by the steps that `docs/operators/site-setup.md` gives for a real one.

use std::fs;

use strongroom_common::{Context, Result, Token};
use strongroom_local::config;
use strongroom_local::files::{self, Readers};

use crate::daemons::{AUDIT, MAIN};
use crate::folder::Trial;
use crate::programs::run_line;

const RESEARCHERS: [&str; 2] = ["researcher1", "researcher2"];
const PEOPLE: [&str; 8] =
    ["issuer", "sitekey", "superadmin", "admin", "subadmin", "auditor", RESEARCHERS[0], RESEARCHERS[1]];
const GROUPS: [&str; 3] = ["a", "b", "c"];
/// The passphrases are 256 random bits, so making each guess costly would add nothing.
pub(crate) const QUICK: &str = "--work-factor 10";
/// A trial holds nothing of value, and is often in a home folder on NFS.
const ANYWHERE: &str = "--allow-network-disk";
pub(crate) const SITE_SIGNS: &str = "--key home/sitekey/site.key --certificate ceremony/site.cert --yes";
pub(crate) const INVITED: &str = "--invitation invitation.json";
/// Who does what, to staff the site and give it a team and a project.
const ORGANISATION: [(&str, &str); 14] = [
    ("superadmin", "user profile admin admin"),
    ("superadmin", "user activate admin --team administrators"),
    ("admin", "user profile subadmin sub-admin"),
    ("admin", "user activate subadmin --team administrators"),
    ("admin", "team create lab"),
    ("admin", "team assign lab subadmin"),
    ("subadmin", "user activate researcher1 researcher2 --team lab"),
    ("admin", "requirement define privacy-training"),
    ("admin", "level define medical privacy-training"),
    ("admin", "project create study --level medical"),
    ("admin", "project assign study subadmin"),
    ("admin", "project unassign study admin"),
    ("subadmin", "project add study researcher1 subadmin"),
    ("subadmin", "project certify study privacy-training researcher1 subadmin --until 365d"),
];

pub(crate) fn found(trial: &Trial) -> Result<()> {
    clear_unfinished(trial)?;
    let officers: Vec<_> = officers().map(|(_, name)| name).collect();
    for person in PEOPLE.into_iter().chain(officers.iter().map(String::as_str)) {
        files::create_private_folder(&trial.home(person))?;
        files::create(&trial.passphrase(person), Token::generate().expose().as_bytes(), Readers::Owner)?;
    }
    fs::create_dir(trial.path("ceremony"))?;
    let issuer = certify(trial)?;
    AUDIT.start(trial)?;
    MAIN.start(trial)?;
    enrol(trial)?;
    crate::auditor::enrol(trial, &issuer)?;
    escrow(trial)?;
    make_movable(trial)?;
    trial.mark_founded()
}

/// Clears what a founding that was interrupted left.
fn clear_unfinished(trial: &Trial) -> Result<()> {
    MAIN.stop(trial).and(AUDIT.stop(trial))?;
    for folder in ["home", "ceremony", "server", "audit", "store"].map(|name| trial.path(name)) {
        files::optional(
            fs::remove_dir_all(&folder).context(|| format!("cannot clear {}", folder.display())),
        )?;
    }
    files::remove(&trial.path("site.json")).and(files::remove(&trial.path("invitation.json")))
}

/// Makes the chain from the issuer to both services, and returns the issuer's public key.
fn certify(trial: &Trial) -> Result<String> {
    let ceremony = |person, line: String| run_line(trial, person, &format!("strongroom-ceremony {line}"));
    let public_key = |file| fs::read_to_string(trial.path(file)).map(|text| text.trim().to_owned());
    ceremony("issuer", format!("issuer init home/issuer/issuer.key {QUICK}"))?;
    ceremony("sitekey", format!("site init home/sitekey/site.key {QUICK}"))?;
    let (issuer, site_key) =
        (public_key("home/issuer/issuer.key.pub")?, public_key("home/sitekey/site.key.pub")?);
    ceremony(
        "issuer",
        format!(
            "issuer certify-site --name Trial --site-key {site_key} --holder sitekey \
         --key home/issuer/issuer.key --out ceremony/site.cert --yes"
        ),
    )?;

    let (main, audit) = (MAIN.socket, AUDIT.socket);
    run_line(
        trial,
        "sitekey",
        &format!(
            "strongroom-auditd init audit --issuer {issuer} --socket ../{audit} --console 127.0.0.1:0 {ANYWHERE}"
        ),
    )?;
    run_line(
        trial,
        "sitekey",
        &format!(
            "strongroomd init server --issuer {issuer} --socket ../{main} --audit-service ../{audit} --store ../store \
             {ANYWHERE}"
        ),
    )?;
    for (service, folder) in [("main", "server"), ("audit", "audit")] {
        ceremony(
            "sitekey",
            format!(
                "site certify-service {service} {folder}/public.json {SITE_SIGNS} --out ceremony/{service}.cert"
            ),
        )?;
    }
    ceremony(
        "sitekey",
        format!(
            "site bundle --issuer {issuer} --certificate ceremony/site.cert \
         --main ceremony/main.cert --audit ceremony/audit.cert --out site.json"
        ),
    )?;
    let bundle = fs::read(trial.path("site.json"))?;
    for copy in ["server/site.json", "audit/site.json"] {
        files::create(&trial.path(copy), &bundle, Readers::Everyone)?;
    }
    let addresses = format!("--main-service {main} --audit-service {audit}");
    ceremony(
        "sitekey",
        format!("site invitation --site site.json --issuer {issuer} {addresses} --out invitation.json"),
    )?;
    Ok(issuer)
}

fn enrol(trial: &Trial) -> Result<()> {
    for user in ["superadmin", "admin", "subadmin"].into_iter().chain(RESEARCHERS) {
        run_line(trial, user, &format!("strongroom register {user} {INVITED} {QUICK}"))?;
    }
    run_line(
        trial,
        "sitekey",
        &format!(
            "strongroom-ceremony site order first-super-admin superadmin home/superadmin/public.json \
         {SITE_SIGNS} --out ceremony/first-super-admin.order"
        ),
    )?;
    run_line(trial, "superadmin", "strongroom-admin order execute ceremony/first-super-admin.order")?;
    ORGANISATION
        .iter()
        .try_for_each(|(account, line)| run_line(trial, account, &format!("strongroom-admin {line}")))
}

/// Each escrow user, with their group.
fn officers() -> impl Iterator<Item = (&'static str, String)> {
    GROUPS.into_iter().flat_map(|group| (1..=3).map(move |number| (group, format!("escrow-{group}{number}"))))
}

/// Forms the three groups, with keys in files, and has both researchers escrowed.
fn escrow(trial: &Trial) -> Result<()> {
    let mut members = String::new();
    for (group, name) in officers() {
        let init = format!("escrow init {name} {INVITED} --in-file --out ceremony/{name}.enrolment {QUICK}");
        run_line(trial, &name, &format!("strongroom-ceremony {init}"))?;
        members += &format!(" --add {group}=ceremony/{name}.enrolment");
    }
    let admin = |line: &str| run_line(trial, "superadmin", &format!("strongroom-admin {line}"));
    admin(&format!("order request groups {members} --allow-files yes --out ceremony/groups.request"))?;
    run_line(
        trial,
        "sitekey",
        &format!(
            "strongroom-ceremony site sign ceremony/groups.request {SITE_SIGNS} --out ceremony/groups.order"
        ),
    )?;
    admin("order execute ceremony/groups.order")?;
    admin(&format!("user escrow {}", RESEARCHERS.join(" ")))?;
    RESEARCHERS.iter().try_for_each(|researcher| {
        ["login", "logout"]
            .iter()
            .try_for_each(|verb| run_line(trial, researcher, &format!("strongroom {verb}")))
    })
}

/// Makes the sockets' paths in the users' configs relative, so that the folder can be moved or copied.
fn make_movable(trial: &Trial) -> Result<()> {
    let people = PEOPLE
        .into_iter()
        .flat_map(|person| ["config.toml", "auditor.toml"].map(|name| format!("home/{person}/{name}")));
    let mut configs =
        people.chain(officers().map(|(_, name)| format!("home/{name}/escrow/{name}/config.toml")));
    configs.try_for_each(|config| make_relative(trial, &config, &[MAIN.socket, AUDIT.socket]))
}

/// Has the config at `relative`, if there is one, name each of the trial's `places` from its own folder.
pub(crate) fn make_relative(trial: &Trial, relative: &str, places: &[&str]) -> Result<()> {
    let (path, up) = (trial.path(relative), "../".repeat(relative.matches('/').count()));
    let Some(mut text) = files::optional(fs::read_to_string(&path).map_err(Into::into))? else {
        return Ok(());
    };
    for place in places {
        text = text.replace(&config::quote(&trial.path(place))?, &format!("\"{up}{place}\""));
    }
    files::replace(&path, text.as_bytes(), Readers::Owner)
}
