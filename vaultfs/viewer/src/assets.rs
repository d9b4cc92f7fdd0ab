//! noVNC and xterm.js, as the system's packages have installed them.

use std::fmt::Write;
use std::path::Path;

use strongroom_common::{Context, FailureKind, Result};
use strongroom_local::files;

pub(crate) const NOVNC: &str = "/usr/share/novnc";
pub(crate) const XTERM: &str = "/usr/share/nodejs/xterm/lib";
const MAX_FILE_BYTES: usize = 1 << 20;
const MAX_DEPTH: usize = 4;

pub(crate) fn read(file: impl AsRef<Path>) -> Result<Vec<u8>> {
    files::read(file.as_ref(), MAX_FILE_BYTES)
}

/// One of noVNC's modules, by its path in that folder.
pub(crate) fn novnc(path: &str) -> Result<Vec<u8>> {
    let is_plain = |part: &str| {
        !part.is_empty() && part.bytes().all(|c| c.is_ascii_alphanumeric() || b"-_".contains(&c))
    };
    match path.strip_suffix(".js").is_some_and(|stem| stem.split('/').all(is_plain)) {
        true => read(Path::new(NOVNC).join(path)),
        false => Err(FailureKind::NotFound.because("noVNC has no such module")),
    }
}

/// Debian has xterm.js only as modules for Node. This makes each a function, for the page's script to call.
pub(crate) fn xterm() -> Result<Vec<u8>> {
    let mut script = "export default {\n".to_owned();
    add_modules(&mut script, "", MAX_DEPTH).context(|| format!("cannot read {XTERM}"))?;
    Ok((script + "};\n").into_bytes())
}

fn add_modules(script: &mut String, folder: &str, depth: usize) -> Result<()> {
    for entry in Path::new(XTERM).join(folder).read_dir()? {
        let entry = entry?;
        let path = format!("{folder}{}", entry.file_name().to_string_lossy());
        if entry.path().is_dir() && depth > 0 {
            add_modules(script, &format!("{path}/"), depth - 1)?;
        } else if let Some(name) = path.strip_suffix(".js").filter(|name| !name.ends_with(".test")) {
            let (name, source) = (serde_json::Value::from(name), read(entry.path())?);
            let source = String::from_utf8_lossy(&source);
            writeln!(script, "{name}(require, module, exports) {{\n{source}\n}},")
                .expect("a String accepts every write");
        }
    }
    Ok(())
}

#[test]
fn no_path_leads_out_of_novncs_folder() {
    for path in
        ["../javascript/xterm/xterm.js", "/usr/share/novnc/core/rfb.js", "core/../core/rfb.js", "vnc.html"]
    {
        assert_eq!(novnc(path).unwrap_err().to_string(), "noVNC has no such module", "{path}");
    }
}
