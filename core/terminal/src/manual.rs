//! Man pages and shell completions, made from a program's own command line.

use std::fs;
use std::path::Path;

use clap::{Command, Parser};
use clap_complete::Shell;

/// Parses the arguments. For packagers, `--write-manual DIR` alone writes the files there instead, and exits.
pub fn parse<T: Parser>() -> T {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    match &arguments[..] {
        [option, folder] if option == "--write-manual" => match write(T::command(), Path::new(folder)) {
            Ok(()) => std::process::exit(0),
            Err(error) => clap::Error::from(error).exit(),
        },
        _ => T::parse(),
    }
}

fn write(mut command: Command, folder: &Path) -> std::io::Result<()> {
    fs::create_dir_all(folder)?;
    clap_mangen::generate_to(command.clone(), folder)?;
    let name = command.get_name().to_owned();
    [Shell::Bash, Shell::Zsh, Shell::Fish]
        .into_iter()
        .try_for_each(|shell| clap_complete::generate_to(shell, &mut command, &name, folder).map(drop))
}
