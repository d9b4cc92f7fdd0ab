//! The host's one exchange with the main service: a signed report, answered with orders.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use strongroom_api::routes;
use strongroom_api::vm::host::{HostOrders, HostReport, LONGEST_SILENCE, REPORT_INTERVAL};
use strongroom_common::{Failure, FailureKind, RandomId, Reason, Result};
use strongroom_keys::{Service, Signed, Site, SiteBundle};
use strongroom_local::versioned::Format;
use strongroom_transport::{Endpoint, Method};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::folder::Credentials;
use crate::host::Host;
use crate::run::off_thread;

/// However many things call for a report, there are at most 20 a second.
const LEAST_INTERVAL: Duration = Duration::from_millis(50);
const CALL_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Reporter {
    pub(crate) host: Host,
    pub(crate) credentials: Credentials,
    /// Where users reach the host.
    address: String,
    endpoint: Mutex<Endpoint>,
    challenge: Mutex<Option<RandomId>>,
    /// How many rounds have begun, and how many have ended.
    begun: AtomicU64,
    ended: watch::Sender<u64>,
    /// When the report was made that last got orders.
    heard: Mutex<Option<Instant>>,
    /// Why the last round got none.
    failure: Mutex<Option<Failure>>,
}

impl Reporter {
    pub(crate) fn new(host: Host, credentials: Credentials, address: String) -> Self {
        let endpoint = endpoint(&host, &host.ground.site.lock()).into();
        let (challenge, begun, ended, heard, failure) = Default::default();
        Self { host, credentials, address, endpoint, challenge, begun, ended, heard, failure }
    }

    /// Never returns.
    pub(crate) async fn keep_reporting(&self) {
        loop {
            let (round, start) = (self.begun.fetch_add(1, Ordering::SeqCst) + 1, Instant::now());
            let outcome = self.round().await;
            self.note(outcome.err());
            self.ended.send_replace(round);
            sleep(LEAST_INTERVAL).await;
            tokio::select! {
                () = sleep_until(start + REPORT_INTERVAL) => {}
                () = self.host.ground.news.notified() => {}
            }
        }
    }

    /// Waits for a round that begins after this call, though not for long.
    pub(crate) async fn refresh(&self) {
        let (wanted, mut ended) = (self.begun.load(Ordering::SeqCst) + 1, self.ended.subscribe());
        self.host.ground.news.notify_one();
        let _ = timeout(CALL_TIMEOUT, ended.wait_for(|round| *round >= wanted)).await;
    }

    pub(crate) fn since_orders(&self) -> Option<Duration> {
        self.heard.lock().map(|heard| heard.elapsed())
    }

    /// Completes once the host can no longer tell whose access has ended.
    pub(crate) async fn silence(&self) {
        while let Some(left) = self.since_orders().and_then(|since| LONGEST_SILENCE.checked_sub(since)) {
            sleep(left).await;
        }
    }

    pub(crate) fn failure(&self) -> Option<Failure> {
        self.failure.lock().clone()
    }

    /// A report without the right challenge only fetches one.
    async fn round(&self) -> Result<()> {
        if self.exchange().await? || self.exchange().await? {
            return Ok(());
        }
        Err(FailureKind::Conflict
            .because("the main service takes no report; is another daemon using this host's key?"))
    }

    /// Returns whether it got orders.
    async fn exchange(&self) -> Result<bool> {
        let (ground, made) = (&self.host.ground, Instant::now());
        let report = HostReport {
            host: self.credentials.certificate.name.clone(),
            challenge: *self.challenge.lock(),
            address: self.address.clone(),
            cpus: ground.config.cpus,
            memory: ground.config.memory,
            accelerated: ground.hardware.is_accelerated,
            images: ground.folder.images().list()?,
            runs: self.host.report(),
            unsaved: self.host.unsaved(),
        };
        let site = ground.site.lock().id();
        let (signed, endpoint) =
            (Signed::sign(&report, site, &self.credentials.identity.signing)?, self.endpoint.lock().clone());
        let post = move || {
            endpoint
                .call(Method::POST, routes::HOST_REPORTS)
                .json(&signed)
                .timeout(CALL_TIMEOUT)
                .receive_json()
        };
        let HostOrders { challenge, site, runs } = off_thread(post).await?;
        *self.challenge.lock() = Some(challenge);
        self.follow(&site)?;
        let Some(orders) = runs else { return Ok(false) };
        self.host.obey(&report.runs, &orders);
        *self.heard.lock() = Some(made);
        Ok(true)
    }

    fn follow(&self, offered: &SiteBundle) -> Result<()> {
        let mut known = self.host.ground.site.lock();
        let site = known.follow(offered)?;
        if site.certificate().generation > known.certificate().generation {
            offered.replace(&self.host.ground.folder.site_file())?;
            *self.endpoint.lock() = endpoint(&self.host, &site);
            *known = site;
        }
        Ok(())
    }

    fn note(&self, failure: Option<Failure>) {
        if failure.as_ref().is_some_and(|failure| failure.reason() == Reason::HostRefused) {
            self.host.stop_all("the site has refused its host");
        }
        let mut last = self.failure.lock();
        match &failure {
            _ if failure == *last => {}
            Some(failure) => {
                tracing::warn!("cannot get orders: {}", strongroom_common::text::inert(&failure.to_string()))
            }
            None => tracing::info!("the main service gives orders again"),
        }
        *last = failure;
    }
}

fn endpoint(host: &Host, site: &Site) -> Endpoint {
    Endpoint::of(site, Service::Main, &host.ground.config.main_service)
}

#[cfg(test)]
#[tokio::test]
async fn a_report_is_made_again_under_the_challenge_and_a_refusal_is_a_problem() {
    use strongroom_daemon::Monitored;

    for refusal in [None, Some(Reason::HostRefused.because("not ours"))] {
        let lab = crate::testing::Lab::new();
        let (folder, reporter) = lab.reporter();
        lab.serve_orders(folder.path(), refusal.clone());
        reporter.refresh().await;
        assert_eq!(reporter.host.run(lab.order().run).is_some(), refusal.is_none());
        assert_eq!(reporter.since_orders().is_some(), refusal.is_none());
        assert_eq!(reporter.problems().unwrap()[0] == "it gets no orders: not ours", refusal.is_some());
    }
}
