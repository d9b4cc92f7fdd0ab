// @ts-check
// The console's live tail and its shortcut. Every page works without this.
"use strict";

const POLL_MILLISECONDS = 1000;
const MAX_LIVE_ROWS = 1000;

let round = 0;

/** @param {HTMLElement} button */
function sayThatTheSessionHasEnded(button) {
  const link = Object.assign(document.createElement("a"), { href: location.href, textContent: "Log in again" });
  const line = Object.assign(document.createElement("p"), { className: "problem", role: "alert" });
  line.append("Your session has ended, so no more records are shown. ", link);
  button.closest(".toolbar")?.after(line);
  button.remove();
}

/** @param {HTMLElement} button @param {number} mine */
async function follow(button, mine) {
  const rows = /** @type {Element} */ (document.querySelector(".results tbody"));
  try {
    const answer = await fetch(`/search/tail?query=${button.dataset.query}&after=${button.dataset.after}`, { redirect: "manual" });
    // Without a session it is sent to the login page, and under a new one the query is not its own.
    if (answer.type === "opaqueredirect" || answer.status === 403) return sayThatTheSessionHasEnded(button);
    const news = await answer.json();
    if (mine !== round) return;
    if (!answer.ok) throw new Error(news.message);
    button.dataset.after = news.after;
    // The service has escaped these rows, as it has the page's own.
    rows.insertAdjacentHTML("afterbegin", news.rows);
    if (news.rows) document.querySelector(".results .empty")?.remove();
    while (rows.children.length > MAX_LIVE_ROWS) {
      rows.lastElementChild?.remove();
      document.querySelector(".results .older")?.remove();
    }
    button.textContent = "Live tail";
  } catch {
    button.textContent = "Live tail: no answer";
  }
  if (mine === round) setTimeout(follow, POLL_MILLISECONDS, button, mine);
}

enable("live", (button) => {
  const live = button.getAttribute("aria-pressed") !== "true";
  button.setAttribute("aria-pressed", String(live));
  round += 1;
  if (live) follow(button, round);
});

document.addEventListener("keydown", (event) => {
  const isTyping = event.target instanceof Element && event.target.matches("input, select");
  if (event.key !== "/" || event.ctrlKey || event.metaKey || isTyping) return;
  event.preventDefault();
  const box = document.querySelector("input[name=path]");
  if (box instanceof HTMLElement) box.focus();
  else window.location.assign("/search");
});

if (document.querySelector("[data-reload]")) setTimeout(() => window.location.reload(), 2 * POLL_MILLISECONDS);
