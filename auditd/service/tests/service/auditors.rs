//! Invitations, passwords and sessions.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use strongroom_audit_protocol::auditor::{AccessChange, Acknowledge, Enroll, ListAccess, Login, Logout};
use strongroom_audit_protocol::{AuditorLink, Filter, Request};
use strongroom_common::{FailureKind, Result, Token};
use strongroom_test_site::TestSite;
use strongroom_transport::{Endpoint, Method};

use crate::fixture::{Fixture, PASSWORD, auditd, authenticator, code, expect, name};

fn kind<T>(result: Result<T>) -> Option<FailureKind> {
    result.err().map(|failure| failure.kind())
}

#[test]
fn an_invitation_is_private_overwrites_nothing_and_needs_no_running_service() {
    let mut fixture = Fixture::new();
    let out = fixture.root.path().join("invitation");
    let mut invite = auditd("invite", &fixture.folder);
    invite.args(["iris", "--out"]).arg(&out);
    expect(&mut invite, 0, "works once");
    expect(&mut invite, 1, "cannot create");
    assert_eq!(out.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    fixture.start();
    fixture.enroll("iris", &Token::presented(fs::read_to_string(out).unwrap().trim()), PASSWORD).unwrap();
}

#[test]
fn an_invitation_works_once_for_one_name_until_it_expires_or_is_replaced() {
    let fixture = Fixture::running();
    let (replaced, invitation, expired) =
        (fixture.invite("iris"), fixture.invite("iris"), fixture.invite("otto"));
    fixture.db().execute("UPDATE invitations SET expires = 1 WHERE name = 'otto'", []).unwrap();
    for (auditor, token) in [("iris", &replaced), ("eve", &invitation), ("otto", &expired)] {
        assert_eq!(kind(fixture.enroll(auditor, token, PASSWORD)), Some(FailureKind::Denied), "{auditor}");
    }
    assert_eq!(kind(fixture.enroll("iris", &invitation, "short")), Some(FailureKind::Invalid));
    fixture.enroll("iris", &invitation, PASSWORD).unwrap();
    assert_eq!(kind(fixture.enroll("iris", &invitation, PASSWORD)), Some(FailureKind::Denied));
    assert_eq!(
        fixture.select("SELECT actor || ' ' || outcome FROM records WHERE action = 'audit.enroll'"),
        ["iris denied", "eve denied", "otto denied", "iris failed", "iris ok", "iris denied"]
    );
}

#[test]
fn a_reset_ends_the_old_password_and_its_sessions() {
    let fixture = Fixture::running();
    let session = fixture.auditor("iris");
    fixture.enroll("iris", &fixture.invite("iris"), "another long password").unwrap();
    assert_eq!(kind(fixture.pages(&session, Filter::default())), Some(FailureKind::LoginRequired));
    assert_eq!(kind(fixture.login("iris", PASSWORD)), Some(FailureKind::Denied));
    fixture.login("iris", "another long password").unwrap();
}

#[test]
fn an_unknown_name_and_a_wrong_password_get_one_answer_and_both_are_recorded() {
    let fixture = Fixture::running();
    fixture.auditor("iris");
    fixture.login("iris", PASSWORD).unwrap();
    assert_eq!(fixture.login("iris", "wrong").unwrap_err(), fixture.login("eve", PASSWORD).unwrap_err());
    assert_eq!(
        fixture.select(
            "SELECT concat_ws(' ', sender, actor, outcome) FROM records WHERE action = 'audit.login'"
        ),
        ["audit-service iris ok", "audit-service iris denied", "audit-service eve denied"]
    );
}

#[test]
fn guessing_at_one_name_is_throttled_and_others_still_log_in() {
    let fixture = Fixture::running();
    let refusal = (0..100)
        .map(|_| fixture.login("eve", "guess").unwrap_err())
        .find(|failure| failure.kind() != FailureKind::Denied);
    assert!(refusal.unwrap().to_string().contains("too many tries"));
    assert_eq!(fixture.count("details LIKE '%too many tries%'"), 1);
    fixture.auditor("iris");
}

#[test]
fn a_session_ends_at_logout_or_expiry_and_the_refusals_are_recorded() {
    let fixture = Fixture::running();
    let (logged_out, expired) = (fixture.auditor("iris"), fixture.auditor("otto"));
    fixture.link().ask(&Logout { session: logged_out.clone() }).unwrap();
    fixture.pages(&expired, Filter::default()).unwrap();
    fixture.db().execute("UPDATE credentials SET expires = 1 WHERE auditor = 'otto'", []).unwrap();
    for session in [logged_out, expired, Token::generate()] {
        assert_eq!(kind(fixture.pages(&session, Filter::default())), Some(FailureKind::LoginRequired));
    }
    assert_eq!(fixture.count("action = 'audit.query' AND outcome = 'denied'"), 3);
    assert_eq!(fixture.count("action = 'audit.logout' AND actor = 'iris'"), 1);
}

#[test]
fn no_secret_is_stored() {
    let mut fixture = Fixture::spawned();
    let (session, invitation) = (fixture.auditor("iris"), fixture.invite("otto"));
    let token = fixture.api_token(&session, "script");
    fixture.pages(&token, Filter::default()).unwrap();
    fixture.kill(rustix::process::Signal::TERM);
    let stored = String::from_utf8_lossy(&fs::read(fixture.folder.join("audit.db")).unwrap()).into_owned();
    assert!(stored.contains("$argon2id$v=19$m=65536,t=3,p=1$"));
    assert!(
        ![PASSWORD, session.expose(), invitation.expose(), token.expose(), authenticator().expose()]
            .iter()
            .any(|secret| stored.contains(secret))
    );
}

#[test]
fn only_a_request_encrypted_to_this_service_is_read() {
    let fixture = Fixture::running();
    fixture.auditor("iris");
    let login = Login { name: name("iris"), password: PASSWORD.to_owned().into(), code: code(1) };
    let elsewhere = AuditorLink::new(&fixture.address(), &TestSite::generate().site);
    assert_eq!(kind(elsewhere.ask(&login)), Some(FailureKind::Integrity));
    let endpoint = Endpoint::of(&fixture.made.site, strongroom_keys::Service::Audit, &fixture.address());
    assert_eq!(
        kind(endpoint.call(Method::POST, Login::ROUTE).json(&login).send()),
        Some(FailureKind::Integrity)
    );
}

#[test]
fn a_login_takes_a_code_and_no_code_is_taken_twice_even_after_a_restart() {
    let mut fixture = Fixture::spawned();
    let (invitation, link, first) = (fixture.invite("iris"), fixture.link(), code(0));
    let password = || PASSWORD.to_owned().into();
    let enroll = |code| {
        link.ask(&Enroll {
            name: name("iris"),
            invitation: invitation.clone(),
            password: password(),
            secret: authenticator(),
            code,
        })
    };
    assert_eq!(kind(enroll(code(9))), Some(FailureKind::Denied));
    enroll(first.clone()).unwrap();

    let login = |code| fixture.link().ask(&Login { name: name("iris"), password: password(), code });
    let wrong_password = fixture.login("iris", "not the password").unwrap_err();
    for wrong in [first, code(9), Token::presented("")] {
        assert_eq!(login(wrong).unwrap_err(), wrong_password);
    }
    let next = code(1);
    login(next.clone()).unwrap();
    fixture.kill(rustix::process::Signal::KILL);
    fixture.spawn();
    assert_eq!(
        fixture.link().ask(&Login { name: name("iris"), password: password(), code: next }).unwrap_err(),
        wrong_password
    );
}

#[test]
fn an_api_token_only_reads_and_ends_when_it_is_revoked_or_expires() {
    let fixture = Fixture::running();
    let session = fixture.auditor("chief");
    let [token, expired] = ["script", "old"].map(|label| fixture.api_token(&session, label));
    fixture.pages(&token, Filter::default()).unwrap();
    assert_eq!(
        fixture
            .select("SELECT actor || ' ' || (details ->> 'token') FROM records WHERE action = 'audit.query'"),
        ["chief script"]
    );
    let revoke = || AccessChange::RevokeToken { auditor: name("chief"), label: name("script") };
    for change in [
        revoke(),
        AccessChange::CreateToken { label: name("more"), expires: None },
        AccessChange::Invite { name: name("eve"), admin: true },
    ] {
        assert!(fixture.change_access(&token, change).unwrap_err().to_string().contains("only reads"));
    }
    let acknowledged =
        fixture.link().ask(&Acknowledge { session: token.clone(), alerts: vec![1], note: String::new() });
    assert_eq!(
        (kind(acknowledged), fixture.count("details LIKE '%only reads%'")),
        (Some(FailureKind::Denied), 4)
    );

    fixture.change_access(&session, revoke()).unwrap();
    fixture.db().execute("UPDATE credentials SET expires = 1 WHERE label = 'old'", []).unwrap();
    for ended in [token, expired] {
        assert_eq!(kind(fixture.pages(&ended, Filter::default())), Some(FailureKind::LoginRequired));
    }
}

#[test]
fn only_an_audit_admin_invites_removes_and_sees_others() {
    let fixture = Fixture::running();
    let (chief, invite) =
        (fixture.auditor("chief"), || AccessChange::Invite { name: name("iris"), admin: false });
    let iris =
        fixture.enroll("iris", &fixture.change_access(&chief, invite()).unwrap().unwrap(), PASSWORD).unwrap();
    let (token, _) = (fixture.api_token(&iris, "script"), fixture.api_token(&chief, "witness"));
    let others_token = AccessChange::RevokeToken { auditor: name("chief"), label: name("witness") };
    for change in [invite(), AccessChange::Remove(name("chief")), others_token] {
        assert!(
            fixture.change_access(&iris, change).unwrap_err().to_string().contains("only an audit-admin")
        );
    }
    let seen = |session: &Token| {
        fixture
            .link()
            .ask(&ListAccess { session: session.clone() })
            .map(|all| (all.auditors.len(), all.tokens.len()))
    };
    assert_eq!([seen(&iris), seen(&chief)], [Ok((1, 1)), Ok((2, 2))]);

    assert_eq!(
        kind(fixture.change_access(&chief, AccessChange::Remove(name("chief")))),
        Some(FailureKind::Denied)
    );
    fixture.change_access(&chief, AccessChange::Remove(name("iris"))).unwrap();
    assert_eq!([kind(seen(&iris)), kind(seen(&token))], [Some(FailureKind::LoginRequired); 2]);
    assert_eq!(kind(fixture.login("iris", PASSWORD)), Some(FailureKind::Denied));
    assert!(fixture.count("actor = 'iris'") > 3, "their records stay");
}
