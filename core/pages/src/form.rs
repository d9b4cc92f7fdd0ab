//! Forms that come back filled in after a refusal.

use maud::{Markup, Render, html};
use strongroom_common::{Failure, RandomId};

use crate::Fields;
use crate::submissions::ID_FIELD;
use crate::widgets::name;

/// A form that was sent and refused. Its page is shown again, with the cause and with what was typed.
#[derive(Clone)]
pub struct Refused {
    /// Why.
    pub failure: Failure,
    /// What was sent.
    pub sent: Fields,
}

/// A form that changes something.
pub struct Form<'a> {
    action: String,
    hidden: Vec<(&'static str, String)>,
    typed: Option<&'a Fields>,
    question: Option<String>,
}

impl<'a> Form<'a> {
    /// The field that tells which of a page's forms was sent.
    pub const NAME_FIELD: &'static str = "form";

    /// The form called `name`, which is sent to `action`. It is filled in if it is the one that was `refused`.
    pub fn new(action: &str, name: &str, refused: Option<&'a Refused>) -> Self {
        let typed = refused.map(|refused| &refused.sent).filter(|sent| sent.get(Self::NAME_FIELD) == name);
        let hidden = vec![(Self::NAME_FIELD, name.to_owned()), (ID_FIELD, RandomId::generate().to_string())];
        Self { action: action.to_owned(), hidden, typed, question: None }
    }

    /// Adds a hidden field.
    #[must_use]
    pub fn with(mut self, key: &'static str, value: impl ToString) -> Self {
        self.hidden.push((key, value.to_string()));
        self
    }

    /// Fills it in with `typed`, whichever form that came from.
    #[must_use]
    pub fn holding(self, typed: Option<&'a Fields>) -> Self {
        Self { typed, ..self }
    }

    /// Has the browser ask `question` before it sends the form.
    #[must_use]
    pub fn confirming(self, question: String) -> Self {
        Self { question: Some(question), ..self }
    }

    /// The form, around its `fields`.
    pub fn show(&self, class: &str, fields: &Markup) -> Markup {
        let encoding = fields.0.contains("type=\"file\"").then_some("multipart/form-data");
        html! {
            form class=[(!class.is_empty()).then_some(class)] method="post" action=(self.action) enctype=[encoding] data-confirm=[&self.question] {
                @for (key, value) in &self.hidden { input type="hidden" name=(key) value=(value); }
                (fields)
            }
        }
    }

    /// The form as one button.
    pub fn button(&self, label: &str) -> Markup {
        self.show("inline", &html! { button { (label) } })
    }

    /// The form as the button that the page expects to be pressed.
    pub fn main_button(&self, label: &str) -> Markup {
        self.show("inline", &html! { button.primary { (label) } })
    }

    /// A box to type in.
    pub fn text(&self, label: &str, key: &str) -> Input {
        Input::new(label, key, self.typed.map(|typed| typed.get(key)))
    }

    /// A box for a secret, which is never filled in again. `purpose` is its `autocomplete`.
    pub fn secret(&self, label: &str, key: &str, purpose: &'static str) -> Input {
        Input { kind: "password", purpose, ..Input::new(label, key, None).required() }
    }

    /// A box for choosing a file.
    pub fn file(&self, label: &str, key: &str) -> Input {
        let kept = self.typed.into_iter().flat_map(|typed| typed.uploads(key));
        let kept = Vec::from_iter(kept.map(|upload| upload.name.as_str())).join(", ");
        Input { kind: "file", kept, ..Input::new(label, key, None) }
    }

    fn is_chosen(&self, key: &str, value: &str, at_first: bool) -> bool {
        self.typed.map_or(at_first, |typed| typed.pairs().any(|pair| pair == (key, value)))
    }

    /// A list to choose one of. Each option is a value and its label.
    pub fn choice<V: AsRef<str>, L: AsRef<str>>(
        &self,
        label: &str,
        key: &str,
        options: impl IntoIterator<Item = (V, L)>,
        at_first: &str,
    ) -> Markup {
        html! { label { span { (label) } select name=(key) {
            @for (value, label) in options {
                @let value = value.as_ref();
                option value=(value) selected[self.is_chosen(key, value, value == at_first)] { (label.as_ref()) }
            }
        } } }
    }

    /// The same with every option in sight.
    pub fn radios(&self, label: &str, key: &str, options: &[(&str, &str)], at_first: &str) -> Markup {
        html! { fieldset { legend { (label) } @for (value, label) in options {
            label.tick { input type="radio" name=(key) value=(value) checked[self.is_chosen(key, value, *value == at_first)]; span { (name(label)) } }
        } } }
    }

    /// A box to tick.
    pub fn tick(&self, label: &str, key: &str, value: &str, at_first: bool) -> Markup {
        html! { label.tick { input type="checkbox" name=(key) value=(value) checked[self.is_chosen(key, value, at_first)]; span { (name(label)) } } }
    }

    /// A box that chooses one row of a table. Only a screen reader gives its `label`.
    pub fn row_tick(&self, label: &str, key: &str, value: &str) -> Markup {
        html! { input type="checkbox" name=(key) value=(value) aria-label=(label) checked[self.is_chosen(key, value, false)]; }
    }
}

/// A labelled box.
#[derive(Default)]
#[must_use]
pub struct Input {
    label: String,
    key: String,
    value: Option<String>,
    kind: &'static str,
    purpose: &'static str,
    example: Option<String>,
    hint: Option<String>,
    /// The files that were chosen before a refusal.
    kept: String,
    is_required: bool,
    is_first: bool,
    takes_several: bool,
}

impl Input {
    /// One that holds `value`. A form that changes something has [`Form::text`] instead.
    pub fn new(label: &str, key: &str, value: Option<&str>) -> Self {
        let (label, key, value) = (label.to_owned(), key.to_owned(), value.map(str::to_owned));
        Self { label, key, value, kind: "text", purpose: "off", ..Self::default() }
    }

    /// What it holds until something is typed.
    pub fn holding(mut self, value: impl ToString) -> Self {
        self.value.get_or_insert_with(|| value.to_string());
        self
    }

    /// What it shows in grey while it is empty.
    pub fn example(self, example: &str) -> Self {
        Self { example: Some(example.to_owned()), ..self }
    }

    /// A sentence under it.
    pub fn hint(self, hint: &str) -> Self {
        Self { hint: Some(hint.to_owned()), ..self }
    }

    /// Its `autocomplete`.
    pub fn purpose(self, purpose: &'static str) -> Self {
        Self { purpose, ..self }
    }

    /// It must be filled in.
    pub fn required(self) -> Self {
        Self { is_required: true, ..self }
    }

    /// It has the focus when the page opens.
    pub fn first(self) -> Self {
        Self { is_first: true, ..self }
    }

    /// It takes a day, from the browser's calendar.
    pub fn date(self) -> Self {
        Self { kind: "date", ..self }
    }

    /// It takes several lines, or several files.
    pub fn several(self) -> Self {
        Self { takes_several: true, ..self }
    }
}

impl Render for Input {
    fn render(&self) -> Markup {
        let is_required = self.is_required && self.kept.is_empty();
        html! {
            label {
                span { (self.label) }
                @if self.takes_several && self.kind == "text" {
                    // A browser drops the first line break.
                    textarea name=(self.key) rows="3" required[is_required] autofocus[self.is_first] autocomplete="off" spellcheck="false" { "\n" (self.value.as_deref().unwrap_or_default()) }
                } @else {
                    input type=(self.kind) name=(self.key) value=[&self.value] placeholder=[&self.example] required[is_required] autofocus[self.is_first]
                        multiple[self.takes_several] autocomplete=(self.purpose) inputmode=[(self.purpose == "one-time-code").then_some("numeric")] spellcheck="false";
                }
                @if !self.kept.is_empty() { small { "Unless you choose another, this is used again: " (name(&self.kept)) } }
                @if let Some(hint) = &self.hint { small { (hint) } }
            }
        }
    }
}

#[test]
fn only_the_form_that_was_refused_is_filled_in_again_and_never_with_a_secret() {
    let sent = Fields::parse(b"form=invite&name=%22%3E%3Cb%3E&password=hunter2&role=admin").unwrap();
    let refused = Refused { failure: strongroom_common::FailureKind::Invalid.because("no"), sent };
    let shown = |name| {
        let form = Form::new("/", name, Some(&refused));
        let role = form.choice("Role", "role", [("user", "User"), ("admin", "Admin")], "user");
        html! { (form.text("Name", "name").holding("first")) (form.secret("Password", "password", "off")) (role) }.0
    };
    let (same, other) = (shown("invite"), shown("token"));
    assert!(same.contains("value=\"&quot;&gt;&lt;b&gt;\"") && same.contains("\"admin\" selected"), "{same}");
    assert!(other.contains("value=\"first\"") && other.contains("\"user\" selected"), "{other}");
    assert!(!same.contains("hunter2"));
}
