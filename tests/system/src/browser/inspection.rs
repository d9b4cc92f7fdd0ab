//! What every page must pass, and its picture.

use std::fs;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::json;

use super::Browser;
use crate::skip;
use crate::suites::tools_folder;

const VIOLATIONS: &str = "axe.run({ runOnly: ['wcag2a', 'wcag2aa', 'wcag21a', 'wcag21aa', 'wcag22aa'] }).then(found => \
    found.violations.flatMap(rule => rule.nodes.slice(0, 3).map(node => `${rule.id}: ${node.html} ${node.failureSummary}`)))";

/// Ids are random, and some hex digits are narrower than others. So each id is measured at its widest, and then put back.
const EXCESS_WIDTH: &str = "(() => { \
    const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT), texts = []; \
    while (walker.nextNode()) texts.push([walker.currentNode, walker.currentNode.data]); \
    for (const [node, text] of texts) node.data = text.replace(/[0-9a-f]{16,}/g, id => '0'.repeat(id.length)); \
    const excess = document.documentElement.scrollWidth - document.documentElement.clientWidth; \
    for (const [node, text] of texts) node.data = text; \
    return excess; })()";

impl Browser {
    /// Asserts that the page meets WCAG 2.2 AA as far as axe-core can tell, and does not scroll sideways.
    ///
    /// It looks twice: on a desk in light colours, and on a phone in dark ones.
    #[track_caller]
    pub fn inspect(&self, name: &str) {
        let Ok(axe) = fs::read_to_string(tools_folder().join("axe.min.js")) else {
            return skip("it needs axe-core, which `make test` installs");
        };
        self.devtools("Runtime.evaluate", &json!({ "expression": axe }));
        for (suffix, width, colours) in [("-phone", 360, "dark"), ("", 1280, "light")] {
            let screen = json!({ "width": width, "height": 900, "deviceScaleFactor": 1, "mobile": false });
            self.devtools("Emulation.setDeviceMetricsOverride", &screen);
            let media = json!({ "features": [{ "name": "prefers-color-scheme", "value": colours }] });
            self.devtools("Emulation.setEmulatedMedia", &media);
            let name = format!("{name}{suffix}");
            self.photograph(&name);
            assert_eq!(self.evaluate(VIOLATIONS), json!([]), "on {name}");
            assert_eq!(self.evaluate(EXCESS_WIDTH), 0, "{name} is wider than its window");
        }
    }

    /// Saves the whole page as `NAME.png` in the folder that `STRONGROOM_SCREENSHOTS` names, if it is set.
    pub fn photograph(&self, name: &str) {
        let Some(folder) = std::env::var_os("STRONGROOM_SCREENSHOTS") else { return };
        let size = self.evaluate("[innerWidth, Math.min(document.body.scrollHeight, 2400)]");
        let clip = json!({ "x": 0, "y": 0, "width": size[0], "height": size[1], "scale": 1 });
        let picture =
            self.devtools("Page.captureScreenshot", &json!({ "captureBeyondViewport": true, "clip": clip }));
        let bytes = STANDARD.decode(picture["data"].as_str().unwrap_or_default()).expect("it is base64");
        fs::create_dir_all(&folder)
            .and_then(|()| fs::write(std::path::Path::new(&folder).join(format!("{name}.png")), bytes))
            .expect("the folder is writable");
    }
}
