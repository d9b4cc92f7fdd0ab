//! The sizes and images that the site offers.

use maud::{Markup, html};
use strongroom_api::Listed;
use strongroom_app::listing::rows;
use strongroom_common::{FailureKind, Result, size};
use strongroom_pages::Form;
use strongroom_pages::widgets::count;

use crate::ResearcherApp;

/// Each list has names with their labels, and has the usual choice first.
pub(super) struct Offer {
    sizes: Vec<(String, String)>,
    images: Vec<(String, String)>,
}

impl Offer {
    pub(super) fn of_site(app: &ResearcherApp) -> Result<Self> {
        let (sizes, images) =
            (app.list(Listed::Sizes, &[])?, app.list(Listed::Images, &["state=published"])?);
        let mut sizes = Vec::from_iter(
            rows(&sizes).map(|row| (row.number("memory"), row.number("cpus"), row.text("name"))),
        );
        let mut images = Vec::from_iter(
            rows(&images).map(|row| (row.text("name").to_owned(), row.text("name").to_owned())),
        );
        if sizes.is_empty() || images.is_empty() {
            return Err(
                FailureKind::NotFound.because("this site has no VMs yet; an administrator sets them up")
            );
        }
        sizes.sort();
        images.sort_by_key(|(name, _)| name != "base");
        let label = |(memory, cpus, name): (Option<u64>, Option<u64>, &str)| {
            (
                name.to_owned(),
                format!(
                    "{name}: {} and {}",
                    count(cpus.unwrap_or(0), "CPU"),
                    size::show(memory.unwrap_or(0))
                ),
            )
        };
        Ok(Self { sizes: sizes.into_iter().map(label).collect(), images })
    }

    /// `present` is the size and the image that a VM has.
    pub(super) fn fields(&self, form: &Form, present: Option<(&str, &str)>) -> Markup {
        let (size, image) = present.unwrap_or((&self.sizes[0].0, &self.images[0].0));
        html! { (form.choice("Size", "size", self.sizes.clone(), size)) (form.choice("Image", "image", self.images.clone(), image)) }
    }
}
