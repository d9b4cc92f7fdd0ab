//! The Access page, enrolment, and forms that are sent twice or refused.

use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{FailureKind, Timestamp, Token};
use strongroom_keys::TotpSecret;

use super::{Filled, Visitor, between};
use crate::fixture::{Fixture, PASSWORD, code, wait_until};
use crate::web::Answer;

impl Visitor<'_> {
    /// Sends a form twice at once, and returns the answer, which must be the same.
    #[track_caller]
    fn double_click(&self, form: &Filled) -> Answer {
        let cookie = &self.cookie;
        let [first, second] = std::thread::scope(|scope| {
            [(); 2]
                .map(|()| {
                    scope.spawn(|| Visitor { fixture: self.fixture, cookie: cookie.clone() }.send(form))
                })
                .map(|click| click.join().unwrap())
        });
        let parts =
            |answer: &Answer| (answer.status, answer.header("set-cookie").to_owned(), answer.body.clone());
        assert_eq!(parts(&first), parts(&second));
        second
    }

    fn press(&self, button: &str, auditor: &str) -> Answer {
        self.send(&self.get("/access").fill(&[&format!(">{button}<"), &format!("value=\"{auditor}\"")], &[]))
    }

    fn invitation_for(&self, auditor: &str) -> Filled {
        self.get("/access").fill(&["Invite someone new"], &[("name", auditor), ("role", "auditor")])
    }
}

impl Answer {
    fn secret(&self) -> Token {
        Token::presented(between(&self.body, "id=\"secret\">", "<"))
    }
}

#[test]
fn cancelling_a_second_invitation_leaves_the_auditor_and_inviting_again_keeps_the_role() {
    let fixture = Fixture::running();
    let (chief, iris) = (fixture.visitor("chief"), fixture.visitor("iris"));
    let invitation = chief.press("Invite again", "iris").secret();
    let page = chief.get("/access");
    assert!(!between(&page.body, "invited, until", "</tr>").contains("Remove"));
    assert_eq!(chief.press("Cancel the invitation", "iris").status, 303);
    assert_eq!(
        (iris.get("/").status, fixture.count("action = 'audit.uninvite' AND object = 'iris'")),
        (200, 1)
    );
    assert!(
        fixture
            .enroll("iris", &invitation, PASSWORD)
            .unwrap_err()
            .to_string()
            .contains("invitation is spent")
    );

    let is_admin = || fixture.select("SELECT admin FROM auditors WHERE name = 'iris'") == ["1"];
    let enrol_after =
        |button| fixture.enroll("iris", &chief.press(button, "iris").secret(), PASSWORD).unwrap();
    enrol_after("Invite as audit-admin");
    chief.send(&chief.invitation_for("iris")).refuses(409, "is an auditor already");
    enrol_after("Invite again");
    assert!(is_admin());
    let session = enrol_after("Invite as auditor");
    assert!(!is_admin());

    let cancel =
        strongroom_audit_protocol::auditor::AccessChange::CancelInvitation(crate::fixture::name("chief"));
    let refused = fixture.change_access(&session, cancel).unwrap_err();
    assert!(refused.kind() == FailureKind::Denied && refused.to_string().contains("only an audit-admin"));
    assert_eq!(chief.press("Remove", "iris").status, 303);
    assert_eq!(fixture.select("SELECT name FROM auditors"), ["chief"]);
}

#[test]
fn an_invitation_outlasts_a_reload_and_is_checked_first_and_a_double_click_enrols_and_logs_in_once() {
    let fixture = Fixture::running();
    let (chief, iris) = (fixture.visitor("chief"), fixture.stranger());
    let form = chief.invitation_for("iris");
    let invited = chief.send(&form);
    assert_eq!(
        (chief.send(&form).secret().expose(), invited.address().as_str()),
        (invited.secret().expose(), "/access")
    );
    chief.send(&chief.invitation_for("iris")).refuses(409, "is invited already");

    let present = |invitation: &str| {
        iris.send(&iris.get("/enroll").fill(&["Continue"], &[("name", "iris"), ("invitation", invitation)]))
    };
    let mistyped = present("mistyped");
    mistyped.refuses(403, "invitation is spent, expired or not for iris").lacks("Scan this");
    assert!(mistyped.body.contains("value=\"iris\"") && mistyped.body.contains("value=\"mistyped\""));

    let page = present(invited.secret().expose());
    let key = between(&page.body, "id=\"key\">", "<");
    let first_code = TotpSecret::from_secret_text(key.as_bytes()).code_at(Timestamp::now()).unwrap();
    let enrolment =
        |again| page.fill(&[">Enrol<"], &[("password", PASSWORD), ("again", again), ("code", &first_code)]);
    iris.send(&enrolment("another")).refuses(400, "passwords differ").says(key);
    assert_eq!(iris.double_click(&enrolment(PASSWORD)).header("location"), "/");

    let code = code(1);
    let login = iris
        .get("/login")
        .fill(&[">Log in<"], &[("name", "chief"), ("password", PASSWORD), ("code", code.expose())]);
    assert_eq!(iris.double_click(&login).header("location"), "/");
    let outcomes = "SELECT action || ' ' || actor || ' ' || outcome FROM records WHERE action IN ('audit.enroll', 'audit.login') ORDER BY seq";
    assert_eq!(
        fixture.select(outcomes),
        ["audit.enroll chief ok", "audit.enroll iris denied", "audit.enroll iris ok", "audit.login chief ok"]
    );
}

#[test]
fn a_refused_form_comes_back_filled_in_and_a_double_click_acknowledges_and_makes_a_token_once() {
    let fixture = Fixture::running();
    let iris = fixture.visitor("iris");
    let token = |life| iris.get("/access").fill(&["Make a token"], &[("label", "witness"), ("life", life)]);
    let refused = iris.send(&token("soon"));
    refused.says("API tokens");
    assert!(
        refused.status == 400
            && refused.body.contains("value=\"witness\"")
            && refused.body.contains("value=\"soon\"")
    );
    iris.double_click(&token("")).says("Copy this now").says("when revoked");
    iris.send(&token("1d")).refuses(409, "a token witness already");

    fixture.store(fixture.main_batch(&[Event::now(Action::named("recovery.begin")).on("ada")]));
    wait_until("the alert", || iris.get("/alerts").body.contains("name=\"alert\""));
    let page = iris.get("/alerts");
    let refused = iris.send(&page.fill(&["Acknowledge the chosen"], &[("note", "a rehearsal")]));
    assert!(refused.refuses(400, "Choose 1 to").body.contains("value=\"a rehearsal\""));
    let chosen = [("alert", between(&page.body, "name=\"alert\" value=\"", "\"")), ("note", "a rehearsal")];
    assert_eq!(
        iris.double_click(&refused.fill(&["Acknowledge the chosen"], &chosen)).header("location"),
        "/alerts"
    );
    assert_eq!(fixture.count("action IN ('audit.acknowledge', 'audit.token.create') AND outcome = 'ok'"), 2);
}
