// @ts-check
// Keeps an app's page in step with the program: its lock, and the parts that show work under way.
"use strict";

const PULSE_MILLISECONDS = 2000;
const IN_BACKGROUND = { headers: { "x-background": "1" } };
/** The program puts a value of its own here, which no request carries. */
const RUN = "{run}";

/**
 * Once the app has ended, another user of this computer can listen on its port. Their answers count as none.
 * @param {string} address @param {RequestInit} options
 */
async function fetchFromApp(address, options) {
  const answer = await fetch(address, options).catch(() => null);
  return answer?.headers.get("x-app-run") === RUN ? answer : null;
}

let wasUsed = false;
for (const kind of ["keydown", "pointerdown", "wheel"]) document.addEventListener(kind, () => (wasUsed = true), { passive: true });

/** @param {boolean} hasGone */
function sayWhetherGone(hasGone) {
  if (hasGone === Boolean(document.getElementById("gone"))) return;
  document.getElementById("gone")?.remove();
  for (const part of document.querySelectorAll("header, main > *")) part.toggleAttribute("inert", hasGone);
  if (!hasGone) return;
  const words = "The app has closed. Open it again from your menu.";
  const line = Object.assign(document.createElement("p"), { id: "gone", className: "problem", role: "alert", textContent: words });
  document.querySelector("main")?.prepend(line);
}

async function pulse() {
  // Typing is use, though it asks for no page.
  const options = wasUsed ? {} : IN_BACKGROUND;
  wasUsed = false;
  const state = await (await fetchFromApp("pulse", options))?.json().catch(() => null);
  if (state?.locked && document.getElementById("unlocked")) return location.reload();
  sayWhetherGone(!state);
  setTimeout(pulse, PULSE_MILLISECONDS);
}

setTimeout(pulse, PULSE_MILLISECONDS);

/**
 * The forms' ids differ each time, and times are shown in another form than they come in.
 * @param {Element} part
 */
function gist(part) {
  return `${part.textContent} ${part.querySelector("progress")?.getAttribute("value")}`;
}

/** @param {HTMLElement} part */
async function keepFresh(part) {
  for (let last = ""; ; ) {
    await new Promise((resolve) => setTimeout(resolve, 1000 * Number(part.dataset.live)));
    if (document.hidden) continue;
    const address = new URL(location.href);
    // A part that is costly to make has a version, and is sent only once that has changed.
    if (part.dataset.version) address.searchParams.set("unless", part.dataset.version);
    const answer = await fetchFromApp(address.href, IN_BACKGROUND);
    // A service that is away for a moment must not take the page with it.
    if (!answer || answer.status >= 500 || answer.status === 304) continue;
    const fresh = new DOMParser().parseFromString(await answer.text(), "text/html").getElementById(part.id);
    if (answer.redirected) return location.replace(answer.url);
    if (!fresh) return location.reload();
    showLocalTimes(fresh);
    if (fresh.dataset.version) part.dataset.version = fresh.dataset.version;
    if (gist(fresh) === (last || gist(part))) continue;
    last = gist(fresh);
    const focused = part.contains(document.activeElement) ? document.activeElement : null;
    const ticked = new Set([...part.querySelectorAll("input")].filter((box) => box.checked).map((box) => box.value));
    for (const box of fresh.querySelectorAll("input")) if (box.type === "checkbox") box.checked = ticked.has(box.value);
    // The program has escaped these, as it has the page's own.
    part.replaceChildren(...fresh.childNodes);
    const again = [...part.querySelectorAll("a, button, input")].find(
      (control) => control.textContent === focused?.textContent && control.ariaLabel === focused.ariaLabel,
    );
    enableChoosingAll();
    if (again instanceof HTMLElement) again.focus();
  }
}

for (const part of document.querySelectorAll("[data-live]")) if (part instanceof HTMLElement) keepFresh(part);
