//! The console's guards and its API, as a client that is no browser meets them.

use std::cell::Cell;
use std::time::{Duration, Instant};

use strongroom_audit_protocol::{Event, Filter, Record};
use strongroom_common::Token;
use ureq::http::{HeaderMap, Request};

use crate::fixture::{Fixture, PASSWORD, auditd, code, expect};

pub(crate) struct Answer {
    pub(crate) status: u16,
    headers: HeaderMap,
    pub(crate) body: String,
}

impl Answer {
    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }
}

/// The console drops connections past 200 a second, after a burst of 200. This uses half of that burst.
fn keep_to_the_consoles_rate() {
    thread_local!(static BOOKED_UNTIL: Cell<Instant> = Cell::new(Instant::now()));
    let until = BOOKED_UNTIL.get().max(Instant::now()) + Duration::from_millis(5);
    BOOKED_UNTIL.set(until);
    std::thread::sleep(until.saturating_duration_since(Instant::now() + Duration::from_millis(500)));
}

impl Fixture {
    /// `line` is a method and a path.
    pub(crate) fn web(&self, line: &str, headers: &[(&str, &str)], body: &str) -> Answer {
        let (method, path) = line.split_once(' ').unwrap();
        let agent = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(None)
            .build()
            .new_agent();
        let request = Request::builder().method(method).uri(self.console() + path);
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        keep_to_the_consoles_rate();
        let (parts, mut body) = agent.run(request.body(body).unwrap()).unwrap().into_parts();
        Answer { status: parts.status.as_u16(), headers: parts.headers, body: body.read_to_string().unwrap() }
    }

    pub(crate) fn cookie(&self, token: &Token) -> String {
        format!("other=1; strongroom-{:.8}={}", self.made.site.id().to_string(), token.expose())
    }
}

/// Every path that the console's router names.
fn paths() -> impl Iterator<Item = &'static str> {
    include_str!("../../src/console/mod.rs")
        .split(".route(\"")
        .skip(1)
        .filter_map(|rest| rest.split('"').next())
        .chain(["/v1/checkpoint"])
}

/// These refuse a field that they do not know.
fn is_search(path: &str) -> bool {
    ["/search", "/export", "/v1/records"].contains(&path)
}

#[test]
fn without_a_session_every_route_gives_nothing_and_all_carry_the_policy() {
    let fixture = Fixture::running();
    let (session, origin) = (fixture.auditor("iris"), fixture.console());
    let api_token_as_cookie = fixture.cookie(&fixture.api_token(&session, "script"));
    assert!(paths().count() > 18);
    for path in paths().chain(["/nowhere"]) {
        for method in ["GET", "POST", "PUT", "DELETE"] {
            let answer = fixture.web(
                &format!("{method} {path}"),
                &[("origin", &origin), ("cookie", &api_token_as_cookie)],
                "",
            );
            let is_public =
                ["/login", "/enroll", "/console.css", "/console.js", "/pages.css", "/pages.js", "/icon.svg"]
                    .contains(&path);
            let is_turned_away = answer.status >= 400 || answer.header("location").starts_with("/login?");
            assert!(is_turned_away || is_public && method == "GET", "{method} {path}: {}", answer.status);
            let policy = answer.header("content-security-policy");
            assert!(
                policy.starts_with("default-src 'none'")
                    && !policy.contains("unsafe")
                    && answer.header("cache-control") == "no-store"
            );
        }
    }
    assert_eq!(fixture.web("GET /login", &[("host", "rebound.example")], "").status, 421);
}

#[test]
fn every_page_that_shows_anything_leaves_a_record() {
    let fixture = Fixture::running();
    let cookie = fixture.cookie(&fixture.auditor("iris"));
    let id = "0".repeat(32);
    let pages = paths().filter(|path| {
        !path.contains('.')
            && !path.starts_with("/v1")
            && !["/login", "/enroll", "/logout", "/verify", "/search/tail"].contains(path)
    });
    for path in pages {
        let before = fixture.count("actor = 'iris'");
        let others = if is_search(path) { "" } else { &format!("&name=ada&order={id}") };
        let answer =
            fixture.web(&format!("GET {path}?seq=1&vault={id}&file=1{others}"), &[("cookie", &cookie)], "");
        assert_eq!(
            (answer.status, fixture.count("actor = 'iris'")),
            (200, before + 1),
            "{path}: {}",
            answer.body
        );
    }
    assert_eq!(fixture.web("GET /search/tail?query=1", &[("cookie", &cookie)], "").status, 403);
    for misspelt in ["GET /search?acter=ada", "GET /export?acter=ada"] {
        assert_eq!(fixture.web(misspelt, &[("cookie", &cookie)], "").status, 400);
    }
    let mistaken = fixture.web("GET /search?since=01/02/2031&path=kept", &[("cookie", &cookie)], "");
    assert!(
        mistaken.status == 400
            && mistaken.body.contains("Cannot use since")
            && mistaken.body.contains("value=\"kept\"")
    );
}

#[test]
fn a_form_needs_the_consoles_origin_and_its_own_sessions_key() {
    let fixture = Fixture::running();
    let ([iris, otto], own) =
        (["iris", "otto"].map(|auditor| fixture.cookie(&fixture.auditor(auditor))), fixture.console());
    let key = |cookie: &str| {
        fixture
            .web("GET /access", &[("cookie", cookie)], "")
            .body
            .split("name=\"form-key\" value=\"")
            .nth(1)
            .unwrap()[..64]
            .to_owned()
    };
    let send = |origin: &str, key: &str| {
        let headers = [("cookie", iris.as_str()), ("origin", origin)];
        fixture
            .web(
                "POST /access",
                &headers[..2 - usize::from(origin.is_empty())],
                &format!("change=token&label=x&form-key={key}"),
            )
            .status
    };
    let forged = [
        send("http://127.0.0.1:1", &key(&iris)),
        send("null", &key(&iris)),
        send("", &key(&iris)),
        send(&own, ""),
        send(&own, &key(&otto)),
    ];
    assert_eq!(
        (forged, fixture.count("action = 'audit.forgery'"), fixture.count("action = 'audit.token.create'")),
        ([403; 5], 5, 0)
    );
    assert_eq!((send(&own, &key(&iris)), fixture.count("action = 'audit.token.create'")), (200, 1));
}

/// Every field that the console reads, with a value that it takes.
const FIELDS: &str = "action=file&actor=ada&after=1&again=x&all=1&before=9&change=token&code=1&file=5&format=csv\
    &invitation=x&label=script&life=1d&name=ada&next=/&note=x&outcome=ok&password=x&path=/1&project=study&query=2\
    &role=auditor&secret=GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ&seq=1&since=7d&until=2999-01-01&about=ada&object=1\
    &named=*.csv&upto=9&sender=ada&order=00000000000000000000000000000000&vault=00000000000000000000000000000000";
/// Put in place of a value, or after one.
const ODD_VALUES: &str = "|0|-1|9223372036854775808|18446744073709551615|1e99|9999-12-31|0000-01-01|99999999999999999d\
    |%00|%FF%FE|%|%0D%0Ax:y|%E2%80%AE|%27+OR+1%3D1--|*%5B%25_|..%2F..|%22%3E%3Cblink%3E|invite|remove|revoke";

#[test]
fn no_mixture_of_odd_fields_fails_a_page_or_becomes_markup() {
    let fixture = Fixture::running();
    fixture.store(fixture.user("ada").opens(1, 20));
    let (session, origin) = (fixture.auditor("chief"), fixture.console());
    let (cookie, bearer) =
        (fixture.cookie(&session), format!("Bearer {}", fixture.api_token(&session, "a").expose()));
    let headers = [("cookie", cookie.as_str()), ("origin", &origin), ("authorization", &bearer)];
    let overview = fixture.web("GET /", &headers, "").body;
    let key = format!("form-key={:.64}", overview.split("name=\"form-key\" value=\"").nth(1).unwrap());
    let targets: Vec<_> = paths().filter(|path| !path.contains('.') && *path != "/logout").collect();
    let odd: Vec<_> = ODD_VALUES.split('|').collect();
    let (rounds, mut answered) =
        (std::env::var("STRONGROOM_CONSOLE_ROUNDS").map_or(300, |text| text.parse().unwrap()), 0);
    for round in 0..rounds {
        let mut dice = blake3::Hasher::new().update(&usize::to_be_bytes(round)).finalize_xof();
        let mut roll = |sides: usize| {
            let mut byte = [0];
            dice.fill(&mut byte);
            usize::from(byte[0]) % sides
        };
        let path = targets[round % targets.len()];
        let is_known = |field: &&str| {
            let key = field.split('=').next().unwrap();
            !is_search(path) || Filter::KEYS.contains(&key) || ["format", "before", "after"].contains(&key)
        };
        let fields = FIELDS.split('&').filter(is_known).filter_map(|field| match roll(16) {
            0 => Some(format!("{}={}", field.split_once('=')?.0, odd[roll(odd.len())])),
            1 if round % 2 == 0 => Some(field.to_owned() + odd[roll(odd.len())]),
            face => (face > 2 + round % 13).then(|| field.to_owned()),
        });
        let fields = fields.collect::<Vec<_>>().join("&");
        for (line, body) in
            [(format!("GET {path}?{fields}"), ""), (format!("POST {path}"), &*format!("{key}&{fields}"))]
        {
            let answer = fixture.web(&line, &headers, body);
            let is_page = answer.header("content-type").starts_with("text/html");
            let is_sound = answer.status < 500 || answer.body.contains("oo many");
            assert!(
                is_sound && !(is_page && answer.body.contains("<blink")),
                "{line} {body}: {}",
                answer.body
            );
            answered += usize::from(answer.status == 200);
        }
    }
    assert!(answered > 50, "{answered}");
    fixture.assert_intact();
}

#[test]
fn a_login_sets_a_guarded_cookie_and_leads_to_no_other_site() {
    let fixture = Fixture::running();
    for (auditor, next, led_to) in [
        ("a", "/search%3Factor%3Dada", "/search?actor=ada"),
        ("b", "//evil.example", "/"),
        ("c", "/%5Cevil.example", "/"),
        ("d", "/%09/evil.example", "/"),
    ] {
        fixture.auditor(auditor);
        let form = format!(
            "name={auditor}&password={}&code={}&next={next}",
            PASSWORD.replace(' ', "+"),
            code(1).expose()
        );
        assert_eq!(fixture.web("POST /login", &[("origin", "http://evil.example")], &form).status, 403);
        let answer = fixture.web("POST /login", &[("origin", &fixture.console())], &form);
        assert_eq!(answer.header("location"), led_to);
        assert!(answer.header("set-cookie").ends_with("; HttpOnly; SameSite=Lax"));
    }
}

#[test]
fn beyond_loopback_the_console_does_not_start_without_tls() {
    let fixture = Fixture::new();
    fixture.configure(|config| config.replace("127.0.0.1:0", "0.0.0.0:0"));
    expect(&mut auditd("serve", &fixture.folder), 1, "needs a TLS certificate");
}

#[test]
fn an_export_has_every_match_and_hostile_names_stay_text() {
    let fixture = Fixture::running();
    let (ada, session) = (fixture.user("ada"), fixture.auditor("iris"));
    let hostile = Event { object: Some("=cmd|' /C calc'!A0".to_owned()), ..ada.event("file.open", "") };
    let hostile =
        hostile.at_path(b"/a\r\n2,\"x\";=1+1\x1b[2J\xc2\x9b\xff\xe2\x80\xae").with("to", "@SUM(A1)\n");
    fixture.store(ada.batch(1, std::slice::from_ref(&hostile)));
    fixture.store(ada.opens(2, 2500));
    let bearer = format!("Bearer {}", fixture.api_token(&session, "script").expose());
    let get = |query: &str| {
        fixture.web(&format!("GET /v1/records?action=file&{query}"), &[("authorization", &bearer)], "")
    };

    let lines = get("since=7d").body;
    let records: Vec<Record> = lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.bytes().all(|byte| byte == b'\n' || (b' '..=b'~').contains(&byte)));
    assert_eq!(
        (records.len(), &records[0].path, &records[0].details),
        (2501, &hostile.path, &hostile.details)
    );
    assert_eq!(get(&format!("after={}", records[2499].seq)).body.lines().count(), 1);

    let table = get("format=csv").body;
    let rows: Vec<_> =
        csv::Reader::from_reader(table.as_bytes()).into_records().map(Result::unwrap).collect();
    assert_eq!((rows.len(), table.lines().count()), (2501, 2502));
    assert_eq!(
        (&rows[0][7], &rows[0][10]),
        ("'=cmd|' /C calc'!A0", r#"/a\r\n2,"x";'=1+1\u{1b}[2J\u{9b}\xff\u{202e}"#)
    );
    assert_eq!([get("acter=ada").status, get("format=xml").status], [400; 2]);
    assert_eq!(
        fixture.count("action = 'audit.export' AND outcome = 'ok' AND details ->> 'token' = 'script'"),
        3
    );
}

#[test]
fn a_session_is_of_no_use_to_another_unix_user() {
    let fixture = Fixture::running();
    let cookie = fixture.cookie(&fixture.auditor("iris"));
    assert_eq!(fixture.web("GET /", &[("cookie", &cookie)], "").status, 200);
    fixture.db().execute_batch("UPDATE credentials SET peer = peer || '1'").unwrap();
    assert!(fixture.web("GET /", &[("cookie", &cookie)], "").header("location").starts_with("/login"));
}

#[test]
fn an_edited_record_of_a_verification_does_not_pass_for_good_news() {
    let fixture = Fixture::running();
    let (cookie, origin) = (fixture.cookie(&fixture.auditor("iris")), fixture.console());
    let overview = || fixture.web("GET /", &[("cookie", &cookie)], "").body;
    let form = format!("form-key={:.64}", overview().split("name=\"form-key\" value=\"").nth(1).unwrap());
    fixture.web("POST /verify", &[("cookie", &cookie), ("origin", &origin)], &form);
    crate::fixture::wait_until("the verification", || overview().contains("The log was intact"));
    overview();
    let edit = "DROP TRIGGER records_are_not_changed; UPDATE records SET time = time + 1 WHERE action = 'audit.verify'";
    fixture.db().execute_batch(edit).unwrap();
    assert!(overview().contains("damaged or tampered with"));
}

#[test]
fn a_files_summary_rests_on_those_who_were_let_into_its_vault_and_on_what_succeeded() {
    let fixture = Fixture::running();
    let (vault, [ada, eve]) =
        (strongroom_common::VaultId::from_bytes([7; 16]), ["ada", "eve"].map(|user| fixture.user(user)));
    let on_file = |event: Event| Event { file: Some(5), ..event.in_vault(vault) };
    fixture.store(fixture.main_batch(&[ada.event("vault.open", "").in_vault(vault)]));
    let refused = Event {
        outcome: strongroom_audit_protocol::Outcome::Denied,
        ..ada.event("file.rename", "/real").with("to", "/refused")
    };
    fixture.store(ada.batch(1, &[ada.event("file.open", "/real"), refused].map(on_file)));
    fixture.store(eve.batch(1, &[on_file(eve.event("file.open", "/false"))]));
    let cookie = fixture.cookie(&fixture.auditor("iris"));
    let page = fixture.web(&format!("GET /file?vault={vault}&file=5"), &[("cookie", &cookie)], "").body;
    assert!(page.contains("<title>/real") && page.contains("/false"), "{page}");
}
