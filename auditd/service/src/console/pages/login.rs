//! Enrolling, logging in and logging out.

use axum::response::Response;
use maud::{Markup, PreEscaped, html};
use strongroom_audit_protocol::auditor::{AUTHENTICATOR_LABEL, Enroll, Login, Logout};
use strongroom_common::dialogue::MIN_PASSPHRASE_CHARACTERS;
use strongroom_common::{AccountName, Failure, FailureKind, Result, Token};
use strongroom_keys::TotpSecret;
use strongroom_pages::Form;
use strongroom_pages::widgets::problem;

use crate::access::login::{self, Logins};
use crate::console::layout::{bare, refused};
use crate::console::request::{PageRequest, SessionRequest};

fn code_field() -> Markup {
    html! { label { span { "Code from your authenticator" } input name="code" required inputmode="numeric" autocomplete="one-time-code"; } }
}

pub(crate) fn log_in(request: &PageRequest, logins: &Logins) -> Result<Response> {
    let typed = |key| request.fields.get(key);
    // Only to a page of this console. Browsers take `//` and `/\` for another site.
    let is_own = |next: &&str| {
        next.starts_with('/')
            && !next.starts_with("//")
            && next.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\')
    };
    let next = Some(typed("next")).filter(is_own).unwrap_or("/");
    let attempt = || {
        let (name, password) = (typed("name").trim().parse()?, typed("password").to_owned().into());
        logins.login(request.peer, Login { name, password, code: Token::presented(typed("code")) })
    };
    let failure = match request.is_form.then(attempt) {
        Some(Ok(session)) => return Ok(request.redirect_with(Some(&session.token), next)),
        other => other.and_then(Result::err),
    };
    let content = html! {
        @if let Some(failure) = &failure { (problem(failure)) }
        (Form::new("/login", "login", None).with("next", next).show("stack", &html! {
            label { span { "Name" } input name="name" value=(typed("name")) required autofocus autocomplete="username"; }
            label { span { "Password" } input type="password" name="password" required autocomplete="current-password"; }
            (code_field())
            button.primary { "Log in" }
        }))
        p.quiet { "For auditors only. Logins are recorded. " a href="/enroll" { "Have an invitation?" } }
    };
    Ok(refused(failure.as_ref(), bare("Log in", &content)))
}

/// The first form takes the name and the invitation, and the second the password and the authenticator.
pub(crate) fn enroll(request: &PageRequest, logins: &Logins) -> Result<Response> {
    let typed = |key| if request.is_form { request.fields.get(key) } else { "" };
    let (invitation, is_first_step) =
        (Token::presented(&typed("invitation").trim().to_lowercase()), typed("secret").is_empty());
    let invited = || {
        let name: AccountName = typed("name").trim().parse()?;
        is_first_step
            .then(|| logins.check_invitation(request.peer, &name, &invitation))
            .transpose()
            .map(|_| name)
    };
    let name = match request.is_form.then(invited) {
        Some(Ok(name)) => name,
        other => {
            return Ok(ask_for_invitation(
                other.and_then(Result::err).as_ref(),
                typed("name"),
                typed("invitation"),
            ));
        }
    };
    let secret = if is_first_step {
        TotpSecret::generate()
    } else {
        TotpSecret::from_secret_text(typed("secret").as_bytes())
    };
    let attempt = || {
        if typed("password") != typed("again") {
            return Err(FailureKind::Invalid.because("the two passwords differ"));
        }
        let (invitation, password) = (invitation.clone(), typed("password").to_owned().into());
        let enrolment = Enroll {
            name: name.clone(),
            invitation,
            password,
            secret: secret.clone(),
            code: Token::presented(typed("code")),
        };
        logins.enroll(request.peer, enrolment)
    };
    let failure = match (!is_first_step).then(attempt) {
        Some(Ok(session)) => return Ok(request.redirect_with(Some(&session.token), "/")),
        other => other.and_then(Result::err),
    };
    let content = html! {
        @if let Some(failure) = &failure { (problem(failure)) }
        p { "Scan this with an authenticator app, or type the key into it. Show it to nobody." }
        div.qr role="img" aria-label="QR code of the key" { (PreEscaped(secret.picture(AUTHENTICATOR_LABEL, &name)?)) }
        p { code #key { (secret.expose()) } }
        (Form::new("/enroll", "enrol", None).with("name", &name).with("invitation", typed("invitation")).with("secret", secret.expose()).show("stack", &html! {
            label { span { "A password of " (MIN_PASSPHRASE_CHARACTERS) " characters or more" } input type="password" name="password" required autofocus minlength=(MIN_PASSPHRASE_CHARACTERS) autocomplete="new-password"; }
            label { span { "The same again" } input type="password" name="again" required autocomplete="new-password"; }
            (code_field())
            button.primary { "Enrol" }
        }))
        p.quiet { a href="/enroll" { "Start again" } }
    };
    Ok(refused(failure.as_ref(), bare(&format!("Enrol as {name}"), &content)))
}

fn ask_for_invitation(failure: Option<&Failure>, name: &str, invitation: &str) -> Response {
    let content = html! {
        @if let Some(failure) = failure { (problem(failure)) }
        form.stack method="post" action="/enroll" {
            label { span { "The name that you were invited under" } input name="name" value=(name) required autofocus autocomplete="username"; }
            label { span { "Invitation" } input name="invitation" value=(invitation) required autocomplete="off" spellcheck="false"; }
            button.primary { "Continue" }
        }
    };
    refused(failure, bare("Accept an invitation", &content))
}

pub(crate) fn log_out(request: &SessionRequest) -> Result<Response> {
    login::logout(&request.recorder, request.peer, Logout { session: request.session.clone() })?;
    Ok(request.redirect_with(None, "/login"))
}
