//! Lists as people write them, in an argument, a form or a cell.

use std::str::FromStr;

use strongroom_common::{Failure, Result};

/// Items with commas, semicolons or spaces between them.
#[derive(Clone)]
pub struct List<T>(pub Vec<T>);

impl<T: FromStr<Err = Failure>> FromStr for List<T> {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self> {
        let items =
            text.split(|c: char| c.is_whitespace() || c == ',' || c == ';').filter(|item| !item.is_empty());
        items.map(str::parse).collect::<Result<_>>().map(Self)
    }
}
