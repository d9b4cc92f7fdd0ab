// @ts-check
// What every page has. All of it is a convenience.
"use strict";

// A reload then asks for the page itself, and sends no form again.
if (document.body.dataset.address) history.replaceState(null, "", document.body.dataset.address);

/**
 * Shows a button that works only with a script.
 * @param {string} id
 * @param {(button: HTMLElement) => void} action
 */
function enable(id, action) {
  const button = document.getElementById(id);
  if (!button) return;
  button.hidden = false;
  button.onclick = () => action(button);
}

/** @param {ParentNode} part */
function showLocalTimes(part) {
  for (const time of part.querySelectorAll("time[data-local]")) {
    const instant = new Date(time.getAttribute("datetime") ?? "");
    time.textContent = instant.toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "short" });
  }
}

showLocalTimes(document);

// So that typing replaces what the box has, as when a file is renamed.
const first = document.querySelector("input[autofocus][type=text]");
if (first instanceof HTMLInputElement && !document.querySelector(".problem")) first.select();

enable("print", () => window.print());

function enableChoosingAll() {
  enable("choose-all", (button) => {
    const boxes = [...(button.closest("form")?.querySelectorAll("input") ?? [])];
    const rows = boxes.filter((box) => box.type === "checkbox" && box.ariaLabel && !box.disabled);
    const isAnyLeft = rows.some((box) => !box.checked);
    for (const box of rows) box.checked = isAnyLeft;
  });
}

enableChoosingAll();

document.addEventListener("submit", (event) => {
  const question = event.target instanceof HTMLFormElement && event.target.dataset.confirm;
  if (question && !window.confirm(question)) event.preventDefault();
});

// Empty boxes would only lengthen a link that is to be shared.
for (const form of document.querySelectorAll("form")) {
  if (form.getAttribute("role") !== "search") continue;
  form.addEventListener("formdata", ({ formData }) => {
    for (const [key, value] of [...formData]) if (value === "") formData.delete(key);
  });
}
