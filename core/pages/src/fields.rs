//! What a browser sends in a query string or a form.

use std::fmt::Display;
use std::str::FromStr;

use axum::body::Bytes;
use axum::extract::{FromRequest, Multipart, Request};
use axum::http::header;
use strongroom_common::{Context, Failure, FailureKind, Result, text};
use strongroom_daemon::Body;
use zeroize::{Zeroize, Zeroizing};

const MAX_FIELDS: usize = 1100;
const MAX_VALUE_BYTES: usize = 64 << 10;

/// The fields of a query string or of a form. They may be secrets, so they are wiped when dropped.
#[derive(Clone, Default)]
pub struct Fields {
    typed: Zeroizing<Vec<(String, String)>>,
    uploads: Vec<(String, Upload)>,
}

/// A file that was chosen in a form.
#[derive(Clone)]
pub struct Upload {
    /// Its name, without its folder.
    pub name: String,
    /// Its contents.
    pub bytes: Bytes,
}

fn malformed(cause: impl Display) -> Failure {
    FailureKind::Invalid.because(format!("the form cannot be read: {cause}"))
}

impl Fields {
    /// Reads a query string, or the body of a form that has no files.
    pub fn parse(encoded: &[u8]) -> Result<Self> {
        let mut fields = Self::default();
        for (key, value) in form_urlencoded::parse(encoded).into_owned() {
            fields.typed.push((key, value));
            fields.check_size()?;
        }
        Ok(fields)
    }

    /// Reads a form of either kind, within the route's limit on a body.
    pub async fn of_form(request: Request) -> Result<Self> {
        let kind = request.headers().get(header::CONTENT_TYPE);
        if !kind.is_some_and(|kind| kind.as_bytes().starts_with(b"multipart/form-data")) {
            let Body(bytes) =
                Body::from_request(request, &()).await.map_err(|refusal| refusal.into_parts().0)?;
            let fields = Self::parse(&bytes);
            // It cannot be wiped while the connection's buffer shares it.
            bytes.try_into_mut().into_iter().for_each(|mut bytes| bytes[..].zeroize());
            return fields;
        }
        let (mut fields, mut parts) =
            (Self::default(), Multipart::from_request(request, &()).await.map_err(malformed)?);
        let cut_short = |error: axum::extract::multipart::MultipartError| match error.status().as_u16() {
            413 => malformed("its files are larger than the limit"),
            _ => malformed(error),
        };
        while let Some(part) = parts.next_field().await.map_err(cut_short)? {
            let (key, name) =
                (part.name().unwrap_or_default().to_owned(), part.file_name().map(str::to_owned));
            let bytes = part.bytes().await.map_err(cut_short)?;
            match name {
                Some(name) if !name.is_empty() => fields.uploads.push((key, Upload { name, bytes })),
                // A browser also sends a file box that was left empty.
                _ => fields.typed.push((key, String::from_utf8_lossy(&bytes).into_owned())),
            }
            fields.check_size()?;
        }
        Ok(fields)
    }

    fn check_size(&self) -> Result<()> {
        let is_long = self.typed.last().is_some_and(|(_, value)| value.len() > MAX_VALUE_BYTES);
        match is_long || self.typed.len() + self.uploads.len() > MAX_FIELDS {
            true => Err(malformed(format!("it has more than {MAX_FIELDS} fields, or one of over 64 KiB"))),
            false => Ok(()),
        }
    }

    /// Each field with its value, in order.
    pub fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.typed.iter().map(|(key, value)| (key.as_str(), value.as_str()))
    }

    /// A field's value, which is empty if it is missing.
    pub fn get(&self, key: &str) -> &str {
        self.pairs().find(|(found, _)| *found == key).map_or("", |(_, value)| value)
    }

    /// Removes a field, and returns its value unless that is empty.
    pub fn take(&mut self, key: &str) -> Option<Zeroizing<String>> {
        let place = self.typed.iter().position(|(found, value)| found == key && !value.is_empty())?;
        Some(self.typed.remove(place).1.into())
    }

    /// Whether a field has a value, as a box that is ticked has.
    pub fn has(&self, key: &str) -> bool {
        !self.get(key).trim().is_empty()
    }

    /// Every value of a field that may be repeated.
    pub fn all<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a str> {
        self.pairs().filter(move |(found, value)| *found == key && !value.is_empty()).map(|(_, value)| value)
    }

    /// A field as the type that it spells, without the spaces around it.
    pub fn parsed<T: FromStr<Err = Failure>>(&self, key: &str) -> Result<T> {
        self.get(key).trim().parse()
    }

    /// The same for a field that may be left empty.
    pub fn optional<T: FromStr<Err = Failure>>(&self, key: &str) -> Result<Option<T>> {
        self.has(key).then(|| self.parsed(key)).transpose()
    }

    /// A whole number, unless the field is empty.
    pub fn number(&self, key: &str) -> Result<Option<u64>> {
        let number = self.has(key).then(|| self.get(key).trim().parse()).transpose();
        number.map_err(|_| FailureKind::Invalid.because(format!("{key} is a whole number")))
    }

    /// The files that were chosen in one box.
    pub fn uploads<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a Upload> {
        self.uploads.iter().filter(move |(found, _)| *found == key).map(|(_, upload)| upload)
    }

    /// The one file that must have been chosen in a box.
    pub fn upload<'a>(&'a self, key: &'a str) -> Result<&'a Upload> {
        self.uploads(key).next().ok_or_else(|| FailureKind::Invalid.because("choose the file first"))
    }

    /// Takes the files of an `earlier` form for the boxes that are empty now, since no browser fills those in again.
    pub fn keep_uploads_of(&mut self, earlier: &Self) {
        let kept = earlier.uploads.iter().filter(|(key, _)| self.uploads(key).next().is_none());
        self.uploads.extend(Vec::from_iter(kept.cloned()));
    }
}

impl Upload {
    /// Reads its contents with `parse`, whose failure then names the file.
    pub fn read<T>(&self, parse: impl FnOnce(&[u8]) -> Result<T>) -> Result<T> {
        parse(&self.bytes).context(|| format!("cannot use {:.200}", text::inert(&self.name)))
    }
}

#[test]
fn a_form_with_too_many_fields_is_refused_and_not_cut_short() {
    assert_eq!(
        Fields::parse("a=1&".repeat(MAX_FIELDS).as_bytes()).map(|read| read.all("a").count()),
        Ok(1100)
    );
    let refused = Fields::parse("a=1&".repeat(MAX_FIELDS + 1).as_bytes());
    strongroom_test_assertions::assert_fails_with(refused, "more than 1100 fields");
}
