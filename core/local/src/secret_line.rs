//! A secret on the first line of a file, a pipe or standard input.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::os::fd::AsFd;
use std::path::Path;

use secrecy::SecretString;
use strongroom_common::{Context, FailureKind, Result, text};
use zeroize::Zeroizing;

const MAX_FILE_BYTES: usize = 4096;

/// Reads the secret on the first line of a file of at most 4 KiB. `-` is standard input.
pub fn read(path: &Path) -> Result<SecretString> {
    let read = || {
        // Standard input is opened unbuffered, so that no copy stays behind in its buffer.
        let mut file = match path.to_str() {
            Some("-") => File::from(std::io::stdin().as_fd().try_clone_to_owned()?),
            _ => File::open(path)?,
        };
        let mut bytes = Zeroizing::new([0; MAX_FILE_BYTES + 1]);
        let mut length = 0;
        // A pipe or a terminal may stay open, and its next line, like any of standard input, may be another secret.
        let step = if file.metadata()?.is_file() && path != "-" { bytes.len() } else { 1 };
        let is_a_line =
            |read: &[u8]| step == 1 && read.ends_with(b"\n") && read[0] < 0xfe && !read.contains(&0);
        while length < bytes.len() && !is_a_line(&bytes[..length]) {
            match file.read(&mut bytes[length..(length + step).min(MAX_FILE_BYTES + 1)]) {
                Ok(0) => break,
                Ok(count) => length += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
        if length > MAX_FILE_BYTES {
            return Err(FailureKind::Invalid.because(format!("it is larger than {MAX_FILE_BYTES} bytes")));
        }
        match Zeroizing::new(text::decode(&bytes[..length])?).split(['\r', '\n']).next() {
            Some("") | None => Err(FailureKind::Invalid.because("its first line is empty")),
            Some(line) => Ok(SecretString::from(line)),
        }
    };
    read().context(|| format!("cannot read a secret from {}", path.display()))
}

#[test]
fn a_pipe_that_stays_open_gives_one_secret_for_each_line() {
    use std::io::Write;
    use std::os::fd::AsRawFd;

    use secrecy::ExposeSecret;

    let (reader, mut writer) = std::io::pipe().unwrap();
    writer.write_all(b"blue cafe horse\r\n123456\n").unwrap();
    let next = || read(format!("/dev/fd/{}", reader.as_raw_fd()).as_ref()).unwrap();
    assert_eq!([next().expose_secret(), next().expose_secret()], ["blue cafe horse", "123456"]);
}
