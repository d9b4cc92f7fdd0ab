//! Bar charts. They are drawn by the style sheet's classes, as the content security policy requires.

use maud::{Markup, html};

use crate::widgets::number;

const HEIGHT: u64 = 100;
const STEP: usize = 10;

/// One bar.
#[derive(Default)]
pub struct Bar {
    /// Its day or its month.
    pub label: String,
    /// Its height.
    pub value: u64,
    /// The part of it that stands out.
    pub marked: u64,
    /// Whether it is a forecast.
    pub is_estimate: bool,
}

/// `unit` names what is counted, and `marked` the part that stands out.
pub fn bars(title: &str, unit: &str, marked: &str, bars: &[Bar]) -> Markup {
    let most = bars.iter().map(|bar| bar.value).max().unwrap_or(0);
    // Anything at all is tall enough to see.
    let height = |value: u64| value.saturating_mul(HEIGHT).div_ceil(most.max(1)).min(HEIGHT);
    let (width, [first, last]) =
        (STEP * bars.len(), [bars.first(), bars.last()].map(|bar| bar.map_or("", |bar| &bar.label)));
    html! {
        // A few bars stay narrow.
        figure.chart.few[bars.len() < 8] {
            figcaption {
                span { "highest: " (number(most)) }
                span.legend {
                    span.key.plain { (unit) }
                    @if bars.iter().any(|bar| bar.marked > 0) { span.key.marked { (marked) } }
                    @if bars.iter().any(|bar| bar.is_estimate) { span.key.estimate { "forecast" } }
                }
            }
            svg viewBox={ "0 0 " (width) " " (HEIGHT) } preserveAspectRatio="none" role="img"
                aria-label={ (title) ", from " (first) " to " (last) "; the highest is " (number(most)) } {
                @for (index, bar) in bars.iter().enumerate() {
                    g {
                        title { (bar.label) ": " (number(bar.value)) " " (unit) @if bar.marked > 0 { ", " (number(bar.marked)) " " (marked) } }
                        @for (class, value) in [(if bar.is_estimate { "estimate" } else { "plain" }, bar.value), ("marked", bar.marked)] {
                            rect class=(class) x=(STEP * index + 1) width=(STEP - 2) y=(HEIGHT - height(value)) height=(height(value)) {}
                        }
                    }
                }
            }
            div.axis { span { (first) } @if first != last { span { (last) } } }
            // On paper nobody can point at a bar.
            div.labels.dense[bars.len() > 50] { @for bar in bars { span { (bar.label) ": " b { (number(bar.value)) } } } }
        }
    }
}
