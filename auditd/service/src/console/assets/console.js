// Conveniences only: every page works without this.
"use strict";

const POLL_MILLISECONDS = 1000;
const MAX_LIVE_ROWS = 1000;

function enable(id, action) {
  const button = document.getElementById(id);
  if (button) {
    button.hidden = false;
    button.addEventListener("click", () => action(button));
  }
}

let after = "";
let round = 0;

async function follow(button, mine) {
  const rows = document.querySelector(".results tbody");
  try {
    // A session that has ended is sent to the login page, which must not pass for silence.
    const answer = await fetch(`/search/tail?query=${button.dataset.query}&after=${after}`, { redirect: "error" });
    const news = await answer.json();
    if (mine !== round) return;
    after = news.after;
    // The service has escaped these rows, as it has the page's own.
    rows.insertAdjacentHTML("afterbegin", news.rows);
    if (news.rows) document.querySelector(".results .empty")?.remove();
    while (rows.children.length > MAX_LIVE_ROWS) {
      rows.lastElementChild.remove();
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

enable("print", () => window.print());

enable("choose-all", () => {
  for (const box of document.querySelectorAll("input[name=alert]:enabled")) box.checked = true;
});

document.addEventListener("submit", (event) => {
  const form = event.target;
  if (form.dataset.confirm && !window.confirm(form.dataset.confirm)) event.preventDefault();
});

// Empty boxes would only lengthen a link that is to be shared.
document.addEventListener("formdata", (event) => {
  if (event.target.getAttribute("role") !== "search") return;
  for (const [key, value] of [...event.formData]) if (value === "") event.formData.delete(key);
});

document.addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.ctrlKey || event.metaKey || event.target.matches("input, select")) return;
  event.preventDefault();
  const box = document.querySelector("input[name=path]");
  if (box) box.focus();
  else window.location.assign("/search");
});

if (document.querySelector("[data-reload]")) setTimeout(() => window.location.reload(), 2 * POLL_MILLISECONDS);
