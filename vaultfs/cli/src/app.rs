//! `strongroom app`.

use std::env;
use std::path::PathBuf;

use strongroom_app::Launch;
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
        let make = |tasks| Ok(ResearcherApp::new(locate_home()?, tasks, self.desktop()?));
        self.launch.run(credentials.passphrase.file(), make)
    }

    fn desktop(&self) -> Result<Desktop> {
        let user_home = self.vaults_under.clone().or_else(env::home_dir);
        Ok(Desktop {
            program: env::current_exe()?,
            user_home: std::path::absolute(
                user_home.ok_or_else(|| FailureKind::Usage.because("there is no home folder"))?,
            )?,
            runtime_folder: env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from),
            search_path: env::var_os("PATH"),
            invitation: self.joining.at_hand()?,
        })
    }
}
