//! How every program starts, prints and ends.

use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::{DumpableBehavior, Resource, Rlimit, set_dumpable_behavior, setrlimit};

use strongroom_common::{Context, Result, text};

static READER_HAS_GONE: AtomicBool = AtomicBool::new(false);

/// Runs a program's body with core dumps off, and turns its failure into a message and exit code.
pub fn run(program: &str, body: impl FnOnce() -> Result<()>) -> ExitCode {
    match forbid_dumps().and_then(|()| body()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            note(format_args!("{program}: {failure}"));
            ExitCode::from(failure.kind().exit_code())
        }
    }
}

fn forbid_dumps() -> Result<()> {
    // The limit alone does not stop a dump that the kernel pipes to a crash collector. Being
    // undumpable does, and also keeps the user's other processes from attaching to this one.
    setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) })
        .and_then(|()| set_dumpable_behavior(DumpableBehavior::NotDumpable))
        .context(|| "cannot turn off core dumps")
}

/// Prints one line of output, made inert. If the reader has gone, the work and its exit code stand.
pub fn say(line: impl Display) -> Result<()> {
    print(&text::inert(&line.to_string()))
}

/// Prints `value` as one line of JSON, with every character that could act on a terminal escaped.
pub fn say_json(value: &impl serde::Serialize) -> Result<()> {
    let json = serde_json::to_string(value).map_err(std::io::Error::from)?;
    if !json.chars().any(text::is_active) {
        return print(&json);
    }
    let escape =
        |c: char| if text::is_active(c) { format!("\\u{:04x}", u32::from(c)) } else { c.to_string() };
    print(&json.chars().map(escape).collect::<String>())
}

/// Whether standard output has been closed, after which work that only prints can stop.
pub fn reader_has_gone() -> bool {
    READER_HAS_GONE.load(Ordering::Relaxed)
}

/// Prints one line for the user on standard error, made inert.
pub fn note(line: impl Display) {
    // There is nowhere left to report that standard error is closed.
    let _ = writeln!(std::io::stderr(), "{}", text::inert(&line.to_string()));
}

/// Has a panic in any thread end the whole process.
pub fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

fn print(line: &str) -> Result<()> {
    match writeln!(std::io::stdout(), "{line}") {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => {
            READER_HAS_GONE.store(true, Ordering::Relaxed);
            Ok(())
        }
        other => other.context(|| "cannot write the output"),
    }
}
