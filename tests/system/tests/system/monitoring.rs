//! `/health` and `/metrics`.

use strongroom_system_tests::{AUDITD, FAILED, Run, SERVER, Signal, Trial, program, save, trial, wait_until};

fn metric(trial: &Trial, daemon: &str, name: &str) -> u64 {
    let (_, text) = trial.ask_monitor(daemon, "/metrics");
    assert!(text.ends_with("# EOF\n") && !text.contains("researcher"), "{text}");
    let line = text.lines().find(|line| line.starts_with(&format!("strongroom_{name}{{")));
    line.unwrap_or_else(|| panic!("no {name} in {text}")).rsplit(' ').next().unwrap().parse().unwrap()
}

#[test]
fn the_figures_follow_the_site_and_an_outage_makes_the_main_service_unhealthy_until_it_ends() {
    let trial = trial!();
    ["server", "audit"].into_iter().for_each(|folder| trial.add_monitor(folder));
    trial.restart();
    for daemon in [SERVER, AUDITD] {
        wait_until("good health", || trial.ask_monitor(daemon, "/health").0 == 200);
        assert_eq!(trial.ask_monitor(daemon, "/v1/accounts").0, 404);
    }
    let records = metric(&trial, AUDITD, "audit_records");
    save(&trial.vault().join("data"), &vec![1; 9 << 20]).unwrap();
    wait_until("the figures to grow", || {
        metric(&trial, AUDITD, "audit_records") > records && metric(&trial, SERVER, "stored_bytes") > 9 << 20
    });
    assert_eq!(metric(&trial, SERVER, "vaults"), 1);

    trial.process(AUDITD).end_with(Signal::TERM);
    trial.run("researcher2", "strongroom login").succeeds();
    wait_until("bad health", || trial.ask_monitor(SERVER, "/health").0 == 503);
    assert!(trial.ask_monitor(SERVER, "/health").1.contains("the audit service does not answer"));
    assert!(metric(&trial, SERVER, "audit_backlog_bytes") > 0 && metric(&trial, SERVER, "problems") > 0);
    trial.up();
    wait_until("good health", || trial.ask_monitor(SERVER, "/health").0 == 200);
}

#[test]
fn they_are_not_served_beyond_loopback_without_tls() {
    let trial = trial!();
    trial.down();
    trial.add_settings("server/config.toml", "[monitor]\nlisten = '192.0.2.1:8743'");
    program(SERVER).arg("serve").arg(trial.path("server")).outcome().fails(FAILED, "needs a TLS certificate");
}
