//! `strongroom-vmd image`.

use std::path::PathBuf;

use strongroom_common::{Hash, Result, size};
use strongroom_terminal::process::say;
use strongroom_vmd::Folder;
use strongroom_vmd::image::{self, Recipe};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make an image with mmdebstrap, and print its hash
    Build {
        /// A TOML file, or the word `base` for a desktop with Python
        recipe: PathBuf,
        /// A new file for the image
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Copy an image to this host, and print its hash
    Add {
        /// The host's folder
        folder: PathBuf,
        /// The image
        file: PathBuf,
    },
    /// Print the hash and the size of each image on this host
    List {
        /// The host's folder
        folder: PathBuf,
    },
    /// Remove an image from this host; VMs that have booted it go on
    Remove {
        /// The host's folder
        folder: PathBuf,
        /// The image's hash
        hash: Hash,
    },
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        match self {
            Self::Build { recipe, out } => say(image::build(&Recipe::named(&recipe)?, &out)?),
            Self::Add { folder, file } => say(images_of(folder)?.add(&file)?),
            Self::Remove { folder, hash } => images_of(folder)?.remove(hash),
            Self::List { folder } => {
                let images = images_of(folder)?;
                let line =
                    |hash| say(format_args!("{hash}  {}", size::show(images.file(hash).metadata()?.len())));
                images.list()?.into_iter().try_for_each(line)
            }
        }
    }
}

fn images_of(folder: PathBuf) -> Result<image::Images> {
    let folder = Folder::at(&folder)?;
    match folder.config_file().try_exists()? {
        true => Ok(folder.images()),
        false => Err(strongroom_common::FailureKind::NotFound.because(format!(
            "{} is no host's folder; `strongroom-vmd setup` makes one",
            folder.path().display()
        ))),
    }
}
