//! One of the apps, as `strongroom-trial app` starts it.

use crate::{Browser, Run, Running, Trial, wait_for};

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

    /// The same with the researchers' app, whatever the account's role.
    #[track_caller]
    pub fn open_researchers_app(&self, account: &str, browser: &Browser) -> Running {
        let app = self
            .command(account, "sh -c")
            .arg("exec strongroom app --no-browser --vaults-under desktop >address")
            .start();
        let printed =
            || std::fs::read_to_string(self.path("address")).ok().filter(|line| line.ends_with('\n'));
        browser.open(wait_for("the app", printed).trim());
        app
    }
}
