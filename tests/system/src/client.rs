//! Speaks to the trial's main service directly, to ask what the command line never would.

use std::sync::Arc;

use strongroom_audit_protocol::{DEFAULT_BACKLOG_KIB, Delivery, Event, Intake, Sender, Verdict};
use strongroom_client::{Client, Profile};
use strongroom_common::RandomId;
use strongroom_keys::{Identity, KeyFile, Site, SiteBundle};
use strongroom_local::versioned::Format;
use strongroom_terminal::passphrase::PassphraseSource;
use strongroom_transport::Address;

use crate::Trial;

impl Trial {
    /// The trial's site, checked against its issuer.
    pub fn site(&self) -> Site {
        let verify = || SiteBundle::load(&self.path("site.json"))?.verify(&self.issuer().parse()?);
        verify().expect("the trial's certificates hold")
    }

    /// Unlocks `home/ACCOUNT/FILE` with that account's passphrase.
    pub fn key<K: KeyFile>(&self, account: &str, file: &str) -> K {
        let home = self.path("home").join(account);
        let passphrase = PassphraseSource::new(Some(home.join("passphrase")));
        K::unlock(&home.join(file), &passphrase, account).expect("the account's passphrase opens its key")
    }

    /// An account's private keys.
    pub fn identity(&self, account: &str) -> Identity {
        self.key(account, "identity.age")
    }

    /// A client with `account`'s keys, and a session of its own once it needs one.
    pub fn client(&self, account: &str) -> Client {
        let profile = Profile {
            account: account.parse().expect("a valid name"),
            site: self.site(),
            main_service: Address::Socket(self.path("run/main.sock")),
            audit_service: Address::Socket(self.path("run/audit.sock")),
            idle_timeout: None,
            outage_wait: None,
            local_journal_limit: None,
            memory: None,
            audit_backlog_kib: DEFAULT_BACKLOG_KIB,
        };
        Client::without_home(
            profile,
            Arc::new(self.identity(account)),
            PassphraseSource::new(None).dialogue(),
        )
    }

    /// Has the audit service store `events`, true or not, from that client.
    pub fn report_as(&self, client: &Client, events: &[Event]) {
        let deliver = || {
            let (site, grant, signer) = (self.site(), client.session()?.grant, &client.identity()?.signing);
            let sender = Sender { site: &site, signer, grant: Some(&grant), stream: RandomId::generate() };
            let delivery = Delivery { batches: sender.seal(1, events)? };
            Intake::new(&client.profile().audit_service, site).deliver(&delivery)
        };
        assert_eq!(deliver(), Ok(vec![Verdict::Stored]));
    }
}
