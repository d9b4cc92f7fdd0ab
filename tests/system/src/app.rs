//! One of the apps, as `strongroom-trial app` starts it.

use crate::{Browser, Run, Trial};

impl Trial {
    /// Starts the app that suits `account`, and returns its one-use address. An unknown account is a newcomer.
    #[track_caller]
    pub fn start_app(&self, account: &str) -> String {
        self.control("app").arg(account).outcome().succeeds().trim().to_owned()
    }

    /// Starts `account`'s app, and opens it in `browser`, in place of the page that was there.
    #[track_caller]
    pub fn open_app(&self, account: &str, browser: &Browser) {
        browser.open(&self.start_app(account));
    }
}
