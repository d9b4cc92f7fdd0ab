//! What the console's pages say, and what their forms do.

mod damage;
mod finding;
mod forms;
mod listings;

use strongroom_pages::widgets::link;

use crate::fixture::Fixture;
use crate::web::Answer;

/// Someone at the console.
struct Visitor<'a> {
    fixture: &'a Fixture,
    cookie: String,
}

impl Fixture {
    /// A new auditor, logged in.
    fn visitor(&self, auditor: &str) -> Visitor<'_> {
        Visitor { fixture: self, cookie: self.cookie(&self.auditor(auditor)) }
    }

    fn stranger(&self) -> Visitor<'_> {
        Visitor { fixture: self, cookie: String::new() }
    }
}

/// A form as a browser would send it.
struct Filled {
    action: String,
    body: String,
}

impl Visitor<'_> {
    fn get(&self, address: &str) -> Answer {
        self.fixture.web(&format!("GET {address}"), &[("cookie", &self.cookie)], "")
    }

    fn search(&self, conditions: &[(&str, &str)]) -> Answer {
        self.get(&link("/search", conditions))
    }

    fn send(&self, Filled { action, body }: &Filled) -> Answer {
        let headers = [("cookie", self.cookie.as_str()), ("origin", &self.fixture.console())];
        self.fixture.web(&format!("POST {action}"), &headers, body)
    }
}

fn unescaped(html: &str) -> String {
    html.replace("&lt;", "<").replace("&gt;", ">").replace("&quot;", "\"").replace("&amp;", "&")
}

fn without_tags(html: &str) -> String {
    unescaped(
        &html.split('<').map(|part| part.split_once('>').map_or(part, |(_, text)| text)).collect::<String>(),
    )
}

#[track_caller]
fn between<'a>(text: &'a str, start: &str, end: &str) -> &'a str {
    let found = text.split_once(start).and_then(|(_, rest)| rest.split_once(end));
    found.unwrap_or_else(|| panic!("no {start} in {text}")).0
}

impl Answer {
    fn text(&self) -> String {
        without_tags(&self.body)
    }

    #[track_caller]
    fn says(&self, words: &str) -> &Self {
        assert!(self.text().contains(words), "no {words:?} in: {}", self.text());
        self
    }

    #[track_caller]
    fn lacks(&self, words: &str) -> &Self {
        assert!(!self.text().contains(words), "{words:?} in: {}", self.text());
        self
    }

    #[track_caller]
    fn refuses(&self, status: u16, words: &str) -> &Self {
        let problem = without_tags(between(&self.body, "role=\"alert\">", "</p>"));
        assert!(self.status == status && problem.contains(words), "{}: {problem}", self.status);
        self
    }

    /// What each listed record says, oldest first.
    fn rows(&self) -> Vec<String> {
        let cells = Vec::from_iter(self.body.split("<td class=\"what\">").skip(1));
        cells.into_iter().rev().map(|cell| without_tags(between(cell, "", "</td>"))).collect()
    }

    /// Where the first link that is labelled `label` leads.
    #[track_caller]
    fn link(&self, label: &str) -> String {
        let mut links = self.body.split("<a ").skip(1).map(|rest| between(rest, "", "</a>"));
        let found = links.find(|link| without_tags(link) == label);
        unescaped(between(
            found.unwrap_or_else(|| panic!("no link {label} in {}", self.body)),
            "href=\"",
            "\"",
        ))
    }

    /// What the browser shows as its address.
    fn address(&self) -> String {
        unescaped(between(&self.body, "data-address=\"", "\""))
    }

    /// The first form whose markup has all of `marks`, with its hidden fields and those that are `typed`.
    #[track_caller]
    fn fill(&self, marks: &[&str], typed: &[(&str, &str)]) -> Filled {
        let mut forms = self.body.split("<form ").skip(1).map(|rest| between(rest, "", "</form>"));
        let form = forms.find(|form| marks.iter().all(|mark| form.contains(mark)));
        let form = form.unwrap_or_else(|| panic!("no form with {marks:?} in {}", self.body));
        let hidden = form.split("type=\"hidden\"").skip(1);
        let hidden = hidden.map(|input| (between(input, "name=\"", "\""), between(input, "value=\"", "\"")));
        let body = link("", &Vec::from_iter(hidden.chain(typed.iter().copied())));
        Filled {
            action: unescaped(between(form, "action=\"", "\"")),
            body: body.trim_start_matches('?').to_owned(),
        }
    }
}
