//! A daemon's health and metrics, as its operator's monitoring sees them.

use crate::Trial;

impl Trial {
    /// Has the daemon in `folder` serve them from its next start.
    pub fn add_monitor(&self, folder: &str) {
        self.add_settings(&format!("{folder}/config.toml"), "[monitor]\nlisten = \"127.0.0.1:0\"");
    }

    /// The status and the body that `daemon`, started by `up`, gives for `path`.
    #[track_caller]
    pub fn ask_monitor(&self, daemon: &str, path: &str) -> (u16, String) {
        let (log, console) = (self.read(&format!("log/{daemon}.log")), self.read("audit/console.url"));
        let urls = log.lines().filter_map(|line| line.split_once("listening at ")).map(|(_, url)| url);
        let url = urls.rev().find(|url| url.starts_with("http:") && !console.starts_with(url));
        let agent = ureq::Agent::config_builder()
            .proxy(None)
            .timeout_global(Some(crate::wait::DEADLINE))
            .http_status_as_error(false)
            .build()
            .new_agent();
        let mut answer =
            agent.get(format!("{}{path}", url.expect("it has a monitor"))).call().expect("it answers");
        (answer.status().as_u16(), answer.body_mut().read_to_string().expect("the answer is text"))
    }
}
