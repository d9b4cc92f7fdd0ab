//! `strongroom app`.

use std::env;
use std::path::PathBuf;
use std::sync::Arc;

use strongroom_app::{Launch, Tasks};
use strongroom_commands::{Joining, locate_home};
use strongroom_common::{FailureKind, Result};
use strongroom_researcher_app::{Desktop, ResearcherApp};
use strongroom_terminal::passphrase::Credentials;

#[derive(clap::Args)]
pub(crate) struct App {
    #[command(flatten)]
    launch: Launch,
    /// Open vaults as folders under DIR/Vaults, instead of ~/Vaults
    #[arg(long, value_name = "DIR")]
    vaults_under: Option<PathBuf>,
    #[command(flatten)]
    joining: Joining,
}

impl App {
    pub(crate) fn run(self, credentials: &Credentials) -> Result<()> {
        let user_home = self.vaults_under.or_else(env::home_dir);
        let desktop = Desktop {
            program: env::current_exe()?,
            user_home: std::path::absolute(
                user_home.ok_or_else(|| FailureKind::Usage.because("there is no home folder"))?,
            )?,
            runtime_folder: env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from),
            search_path: env::var_os("PATH"),
            invitation: self.joining.at_hand()?,
        };
        let tasks = Tasks::new(credentials.passphrase.file());
        self.launch.run(Arc::new(ResearcherApp::new(locate_home()?, tasks.clone(), desktop)), tasks)
    }
}
