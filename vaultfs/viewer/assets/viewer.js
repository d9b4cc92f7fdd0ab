// @ts-check
// Shows a VM's screen with noVNC, or a shell with xterm.js.
"use strict";

const view = /** @type {HTMLElement} */ (document.getElementById("view"));

/** @param {string} words */
function showState(words) {
  const state = document.getElementById("state");
  if (state) state.textContent = words;
}

/**
 * Its types are not known here, since the system's packages have it.
 * @param {string} address
 * @returns {Promise<any>}
 */
async function load(address) {
  return (await import(address)).default;
}

function connect() {
  const socket = new WebSocket(new URL(`${view.dataset.view}.socket`, location.href).href.replace(/^http/, "ws"));
  socket.binaryType = "arraybuffer";
  socket.addEventListener("close", ({ reason }) => {
    showState(reason ? `${reason[0].toUpperCase()}${reason.slice(1)}.` : "The connection has ended. If the app has locked, open the VM from it again.");
    view.classList.add("ended");
    enable("again", () => location.reload());
  });
  return socket;
}

async function showScreen() {
  const screen = new (await load("./novnc/core/rfb.js"))(view, connect());
  screen.resizeSession = true;
  screen.background = "#000";
  screen.addEventListener("connect", () => {
    showState("Connected");
    screen.focus();
  });

  const text = /** @type {HTMLTextAreaElement} */ (document.getElementById("clipboard-text"));
  text.addEventListener("input", () => screen.clipboardPasteFrom(text.value));
  // A guest must not write to this computer's clipboard by itself.
  screen.addEventListener("clipboard", (/** @type {CustomEvent<{text: string}>} */ event) => (text.value = event.detail.text));
  enable("clipboard-button", (button) => {
    const isOpen = !document.getElementById("clipboard")?.toggleAttribute("hidden");
    button.ariaExpanded = String(isOpen);
    if (isOpen) text.select();
    else screen.focus();
  });
}

/**
 * Does for xterm.js what Node's `require` would.
 * @param {Record<string, Function>} sources
 */
function requirer(sources) {
  /** @type {Map<string, {exports: any}>} */
  const loaded = new Map();
  /** @type {(from: string) => (wanted: string) => any} */
  const within = (from) => (wanted) => {
    const name = new URL(wanted, `file:///${from}`).pathname.slice(1);
    let found = loaded.get(name);
    if (!found) {
      loaded.set(name, (found = { exports: {} }));
      sources[name].call(found.exports, within(name), found, found.exports);
    }
    return found.exports;
  };
  return within("");
}

async function showShell() {
  const get = requirer(await load("./xterm.js"));
  const terminal = new (get("./xterm"))({ screenReaderMode: true, scrollback: 5000, fontFamily: "DejaVu Sans Mono, monospace", fontSize: 14 });
  const fit = () => get("./addons/fit/fit").fit(terminal);
  terminal.open(view);
  fit();
  const [socket, decoder, encoder] = [connect(), new TextDecoder(), new TextEncoder()];
  const sendSize = () => socket.send(`${terminal.rows} ${terminal.cols}`);
  socket.addEventListener("open", () => {
    sendSize();
    terminal.on("resize", sendSize);
    terminal.on("data", (/** @type {string} */ typed) => socket.send(encoder.encode(typed)));
    addEventListener("resize", fit);
    terminal.focus();
  });
  socket.addEventListener("message", () => showState("Connected"), { once: true });
  socket.addEventListener("message", ({ data }) => terminal.write(decoder.decode(data, { stream: true })));
}

(view.dataset.view === "screen" ? showScreen() : showShell()).catch((fault) => showState(`This page cannot start: ${fault}`));
