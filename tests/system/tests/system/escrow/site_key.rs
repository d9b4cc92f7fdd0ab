//! Replacing the site key.

use std::fs;

use strongroom_system_tests::{DENIED, INTEGRITY, Run, USAGE, trial};

use super::{QUORUMS, Site};

const NEW_SIGNS: &str = "--key home/kim/site.key --certificate new.cert --yes";

impl Site {
    /// Gives the site to kim, whose key `certified` names to the issuer, and starts the daemons under it.
    pub(super) fn replace_site_key(&self, certified: &str) {
        let ceremony = |who, line: String| self.run(who, &format!("strongroom-ceremony {line}"));
        let certify = format!(
            "issuer certify-site --replaces site.json {certified} --holder kim --key home/issuer/issuer.key --out new.cert --yes"
        );
        ceremony("issuer", certify).succeeds();
        for (service, folder) in [("main", "server"), ("audit", "audit")] {
            ceremony(
                "kim",
                format!(
                    "site certify-service {service} {folder}/public.json {NEW_SIGNS} --out {service}.cert"
                ),
            )
            .succeeds();
        }
        let bundle = format!(
            "site bundle --issuer {} --certificate new.cert --main main.cert --audit audit.cert --out new.json",
            self.issuer()
        );
        ceremony("kim", bundle.clone()).fails(USAGE, "--replaces");
        ceremony("kim", format!("{bundle} --replaces site.json")).succeeds();
        self.down();
        for copy in ["server/site.json", "audit/site.json"] {
            fs::copy(self.path("new.json"), self.path(copy)).unwrap();
        }
        self.start_daemons();
    }

    pub(super) fn order_under_new_key(&self, line: &str) -> super::Paper {
        let paper = self.request(line);
        self.sign_with(&paper, "kim", NEW_SIGNS).succeeds();
        self.execute(&paper).succeeds();
        paper
    }
}

#[test]
fn a_replaced_site_key_signs_nothing_new_and_escrows_stay_recoverable() {
    let site = Site::of(trial!());
    site.control("recovery").arg("researcher2").outcome().succeeds();
    let request = site.lose_key();
    let under_way = site.order(&request);
    site.add_home("kim");
    site.run("kim", "strongroom-ceremony site init home/kim/site.key --work-factor 10").succeeds();
    site.replace_site_key(&format!("--site-key {}", site.read("home/kim/site.key.pub")));

    site.officer("escrow-a1", "drill").fails(DENIED, "the new one has not yet signed");
    let by_old_key = site.sign(site.request("groups"));
    site.assert_refused(site.execute(&by_old_key), "security.violation", "a site key that has been replaced");
    site.order_under_new_key("groups");
    site.assert_refused(
        site.release("escrow-a2", &under_way),
        "security.violation",
        "a site key that has been replaced",
    );
    assert!(site.status().contains("a super-admin to cancel it"));
    site.admin(&format!("order cancel {} --reason void", under_way.id)).succeeds();

    let paper = site.order_under_new_key(&request);
    site.release_all(&QUORUMS, &paper);
    site.assert_completes(&paper);
    site.mount("researcher2", "home", &site.scratch("second")).succeeds();
    site.verify().succeeds();

    site.down();
    fs::copy(site.path("site.json"), site.path("server/site.json")).unwrap();
    site.strongroomd("serve server").fails(INTEGRITY, "which key 2 has replaced");
}

#[test]
fn a_service_that_hides_the_new_site_key_gets_no_escrow() {
    let site = Site::of(trial!());
    site.admin("user escrow admin").succeeds();
    site.strongroomd("backup server backups").succeeds();
    site.add_home("kim");
    site.run("kim", "strongroom-ceremony site init home/kim/site.key --work-factor 10").succeeds();
    site.replace_site_key(&format!("--site-key {}", site.read("home/kim/site.key.pub")));
    site.down();
    site.strongroomd("restore backups server --replace").succeeds();
    fs::copy(site.path("site.json"), site.path("server/site.json")).unwrap();
    site.start_daemons();
    assert!(site.run("admin", "strongroom login").stderr.contains("knows of a newer site key"));
    assert!(!site.admin("escrow list --csv --columns name").succeeds().contains("admin"));
}
