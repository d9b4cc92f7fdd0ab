use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use secrecy::ExposeSecret;
use strongroom_common::Dialogue;
use strongroom_common::dialogue::Secret;

use super::*;

fn start(work: impl Fn(&Task, &Tasks) -> Result<Done> + Send + 'static) -> (Arc<Tasks>, Arc<Task>) {
    let origin =
        Request { page: "home".into(), query: Fields::default(), address: "home".into(), refused: None };
    let tasks = Tasks::new(None);
    let dialogue = tasks.clone();
    let task = tasks.start(origin, Fields::default(), move |task| work(task, &dialogue)).unwrap();
    (tasks, task)
}

fn shown(task: &Task) -> String {
    loop {
        match task.screen() {
            Screen::Step(title, _) if title == "One moment" => {}
            Screen::Step(_, content) => return content.0,
            Screen::Elsewhere(to, news, _) => return format!("{to}: {news}"),
            Screen::Origin(origin, warnings) => {
                return format!("{} {warnings:?}", origin.refused.unwrap().1.failure);
            }
        }
    }
}

#[track_caller]
fn answer(task: &Task, expected: &str, typed: &str) {
    assert!(shown(task).contains(expected), "{}", shown(task));
    let question = task.state.lock().question;
    task.answer(Fields::parse(format!("form=answer&question={question}&{typed}").as_bytes()).unwrap());
}

fn unlock(dialogue: &Tasks) -> Result<()> {
    match dialogue.secret(Secret::Passphrase { whose: "ada" })?.expose_secret() {
        "right" => Ok(()),
        _ => Err(Reason::WrongPassphrase.because("wrong passphrase")),
    }
}

#[test]
fn a_wrong_passphrase_costs_no_earlier_answer_unless_its_question_has_changed() {
    let attempts = AtomicU32::new(0);
    let (_tasks, task) = start(move |task, dialogue| {
        let field = |form: &Form| html! { (form.text("Words", "words")) };
        let words = task.ask(Step::new("Type", "Go"), field, |answer| Ok(answer.get("words").to_owned()))?;
        let version = attempts.fetch_add(1, Ordering::SeqCst) / 2;
        task.confirm("Sign?", &html! { "version " (version) }, "Sign")?;
        unlock(dialogue).and_then(|()| task.back(words))
    });
    answer(&task, "Words", "words=twelve");
    answer(&task, "version 0", "");
    answer(&task, "Passphrase for ada", "secret=wrong");
    answer(&task, "Wrong passphrase", "secret=wrong");
    answer(&task, "version 1", "");
    answer(&task, "Wrong passphrase", "secret=right");
    assert_eq!(shown(&task), "home: twelve");
}

#[test]
fn a_double_click_does_not_agree_to_the_next_question() {
    let (_tasks, task) = start(|task, _| {
        task.confirm("First", &html! {}, "Go").and_then(|()| task.confirm("Second", &html! {}, "Sign"))?;
        task.back("signed")
    });
    answer(&task, "First", "");
    assert!(shown(&task).contains("Second"));
    task.answer(Fields::parse(b"question=1").unwrap());
    answer(&task, "Second", "cancel=yes");
    assert_eq!(shown(&task), "home: ");
}

#[test]
fn locking_ends_a_task_that_waits_and_no_page_can_ask_for_a_secret() {
    let (tasks, task) = start(|task, dialogue| unlock(dialogue).and_then(|()| task.back("unlocked")));
    assert!(shown(&task).contains("Passphrase"));
    tasks.clear(Duration::from_mins(1));
    assert!(tasks.find(&task.id.to_string()).is_none());
    assert_eq!(shown(&task), "home: ");
    strongroom_test_assertions::assert_fails_with(unlock(&tasks), "must be unlocked again");
}

#[test]
fn a_failure_keeps_the_notices_that_say_what_failed() {
    let (_tasks, task) = start(|_, dialogue| {
        dialogue.notice(&"Bad share: ada");
        Err(strongroom_common::FailureKind::Failed.because("the drill failed"))
    });
    assert_eq!(shown(&task), r#"the drill failed ["Bad share: ada"]"#);
}
