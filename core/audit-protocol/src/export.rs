//! Records as lines of a file, in which whatever users have named stays text.

use serde::{Deserialize, Serialize};
use strongroom_common::text;

use crate::Record;

const CSV_HEADER: &str =
    "\u{feff}seq,time,received,sender,actor,action,outcome,object,vault,file,path,details,hash\r\n";

/// How records are written out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ExportFormat {
    /// JSON Lines, in ASCII.
    Jsonl,
    /// RFC 4180, in UTF-8 with the mark by which Excel knows that.
    Csv,
}

impl ExportFormat {
    /// Its name, which is also its files' ending.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Jsonl => "jsonl",
            Self::Csv => "csv",
        }
    }

    /// What comes before the first record.
    pub fn header(self) -> &'static str {
        if self == Self::Csv { CSV_HEADER } else { "" }
    }

    /// One record's line, with its ending.
    pub fn line(self, record: &Record) -> String {
        match self {
            Self::Jsonl => ascii_json(record) + "\n",
            Self::Csv => csv_row(record),
        }
    }
}

/// JSON escapes only some of what acts on a terminal, so this escapes all but printable ASCII.
fn ascii_json(value: &impl Serialize) -> String {
    let json = serde_json::to_string(value).expect("its keys are text");
    if json.bytes().all(|byte| byte < 0x7f) {
        return json;
    }
    let escape = |unit: u16| {
        char::from_u32(unit.into())
            .filter(|_| unit < 0x7f)
            .map_or_else(|| format!("\\u{unit:04x}"), String::from)
    };
    json.encode_utf16().map(escape).collect()
}

fn csv_row(record: &Record) -> String {
    fn shown(value: Option<impl ToString>) -> String {
        value.map_or_else(String::new, |value| value.to_string())
    }
    let details = Some(&record.details).filter(|details| !details.is_empty());
    let cells = [
        record.seq.to_string(),
        record.time.into(),
        record.received.into(),
        record.sender.to_string(),
        shown(record.actor.as_ref()),
        record.action.to_string(),
        record.outcome.as_str().to_owned(),
        shown(record.object.as_ref()),
        shown(record.vault),
        shown(record.file),
        shown(record.path.as_ref()),
        shown(details.map(ascii_json)),
        record.hash.to_string(),
    ];
    let mut writer = csv::WriterBuilder::new()
        .terminator(csv::Terminator::CRLF)
        .buffer_capacity(512)
        .from_writer(Vec::new());
    writer.write_record(cells.map(|cell| text::spreadsheet_cell(&cell))).expect("memory takes every write");
    String::from_utf8_lossy(&writer.into_inner().expect("memory takes every write")).into_owned()
}
