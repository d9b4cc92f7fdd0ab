// @ts-check
// Sends dropped or chosen files to the vault, a few MiB at a time. src/files/upload.rs has the format.
"use strict";

const BATCH_BYTES = 8 << 20;
const BATCH_PIECES = 500;
const MAX_NAMED = 20;
const NEWS = "upload-news";
const LEFT_OUT = "upload-left-out";

/**
 * A folder has no `file`.
 * @typedef {{ path: string, file?: File, id: string, sent: number }} Item
 */

/** @param {string} id */
function element(id) {
  return /** @type {HTMLInputElement} */ (document.getElementById(id));
}

/** @param {string} path @param {File} [file] @returns {Item} */
function item(path, file) {
  return { path, file, id: crypto.randomUUID(), sent: 0 };
}

/** @param {FileSystemEntry} entry @param {Item[]} found */
function gather(entry, found) {
  return gatherOrFail(entry, found).catch(() => void upload.leftOut.push(entry.fullPath));
}

/** @param {FileSystemEntry} entry @param {Item[]} found */
async function gatherOrFail(entry, found) {
  if (entry.isFile) {
    const file = await new Promise((resolve, reject) => /** @type {FileSystemFileEntry} */ (entry).file(resolve, reject));
    found.push(item(entry.fullPath, file));
    return;
  }
  found.push(item(entry.fullPath));
  element("upload-progress").textContent = `Counting the files: ${found.length}`;
  const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
  for (;;) {
    /** @type {FileSystemEntry[]} */
    const some = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
    if (some.length === 0 || upload.isStopped) return;
    await Promise.all(some.filter((within) => within.isFile).map((within) => gather(within, found)));
    for (const within of some) if (within.isDirectory) await gather(within, found);
  }
}

const upload = {
  /** @type {Item[]} */
  items: [],
  /** The first that is not finished. */
  next: 0,
  bytes: 0,
  sentBytes: 0,
  /** @type {Record<string, number>} */
  tally: { done: 0, renamed: 0, skipped: 0 },
  /** @type {string[]} The paths that could not be read, or that the user has passed over. */
  leftOut: [],
  isRunning: false,
  isStopped: false,
};

/** @param {string} className @param {string} words */
function tell(className, words) {
  element(NEWS).replaceChildren(Object.assign(document.createElement("p"), { className, textContent: words }));
}

/** @param {object[]} pieces @param {Blob[]} parts @returns {Promise<{ outcomes: string[], failure: string | null }>} */
async function send(pieces, parts) {
  const address = `${element("drop").dataset.upload}&taken=${element("when-taken").value}`;
  const body = new Blob([JSON.stringify(pieces), "\n", ...parts], { type: "application/octet-stream" });
  const answer = await fetchFromApp(address, { method: "POST", body });
  if (!answer) throw new Error("the app has closed");
  const said = await answer.json();
  if (!answer.ok) throw new Error(said.message);
  return said;
}

/** @param {number} place */
function leaveOut(place) {
  upload.leftOut.push(...upload.items.splice(place, 1).map(({ path }) => path));
}

/**
 * One file that cannot be read fails its whole batch, and the browser does not say which it was.
 * @param {Blob[]} parts
 */
async function leaveOutUnreadable(parts) {
  const reads = await Promise.allSettled(parts.map((part) => part.arrayBuffer()));
  const places = reads.flatMap(({ status }, place) => (status === "rejected" ? [place] : []));
  if (places[0] === 0) await abandon();
  for (const place of places.reverse()) leaveOut(upload.next + place);
  return places.length > 0;
}

async function sendBatch() {
  const [pieces, parts] = [/** @type {object[]} */ ([]), /** @type {Blob[]} */ ([])];
  let room = BATCH_BYTES;
  for (const { path, file, id, sent } of upload.items.slice(upload.next, upload.next + BATCH_PIECES)) {
    // Only a file that is larger than a batch is sent in pieces.
    if (pieces.length > 0 && (file?.size ?? 0) > room) break;
    const part = file?.slice(sent, sent + room) ?? new Blob();
    const modified = Math.max(0, file?.lastModified ?? 0);
    pieces.push(file ? { kind: "file", id, path, size: file.size, modified, offset: sent, length: part.size } : { kind: "folder", path });
    parts.push(part);
    room -= part.size;
    if (sent + part.size < (file?.size ?? 0)) break;
  }
  const { outcomes, failure } = await send(pieces, parts).catch(async (error) => {
    if (await leaveOutUnreadable(parts)) return { outcomes: [], failure: null };
    throw error;
  });
  outcomes.forEach((outcome, place) => {
    const current = upload.items[upload.next];
    const reached = outcome === "partial" ? current.sent + parts[place].size : (current.file?.size ?? 0);
    upload.sentBytes += reached - current.sent;
    current.sent = reached;
    if (outcome === "partial") return;
    upload.next += 1;
    if (current.file) upload.tally[outcome] += 1;
  });
  if (failure) throw new Error(failure);
}

/** Removes what has come of the file that was under way, so that it starts afresh. */
async function abandon() {
  const current = upload.items[upload.next];
  if (!current) return;
  upload.sentBytes -= current.sent;
  current.sent = 0;
  await send([{ kind: "abandoned", id: current.id }], []).catch(() => {});
}

function summary() {
  const { done, renamed, skipped } = upload.tally;
  return [
    `${done + renamed} ${done + renamed === 1 ? "file is" : "files are"} uploaded and saved.`,
    renamed ? `${renamed} got a number, since the name was taken.` : "",
    skipped ? `${skipped} left out, as the same file was there.` : "",
  ].join(" ");
}

function omissions() {
  const { leftOut } = upload;
  const more = leftOut.length > MAX_NAMED ? `, and ${leftOut.length - MAX_NAMED} more` : "";
  return leftOut.length ? `Not uploaded, so keep the originals: ${leftOut.slice(0, MAX_NAMED).join(", ")}${more}.` : "";
}

/** @param {(found: Item[]) => Promise<unknown>} find */
async function run(find) {
  if (upload.isRunning) return tell("warning", "Wait for this upload to end, and then drop the others again.");
  Object.assign(upload, { isRunning: true, isStopped: false });
  element(NEWS).replaceChildren();
  element("uploading").hidden = false;
  const bar = /** @type {HTMLProgressElement} */ (document.querySelector("#uploading progress"));
  try {
    await find(upload.items);
    upload.bytes = upload.items.reduce((sum, { file }) => sum + (file?.size ?? 0), 0);
    while (upload.next < upload.items.length && !upload.isStopped) {
      Object.assign(bar, { max: upload.bytes + upload.items.length, value: upload.sentBytes + upload.next });
      const mib = (/** @type {number} */ bytes) => Math.ceil(bytes / 2 ** 20).toLocaleString("en-GB");
      element("upload-progress").textContent =
        `${upload.next} of ${upload.items.length} items, ${mib(upload.sentBytes)} of ${mib(upload.bytes)} MiB. Keep this page open.`;
      await sendBatch();
    }
    await abandon();
    sessionStorage.setItem(NEWS, `${upload.isStopped ? "Stopped. " : ""}${summary()}`);
    sessionStorage.setItem(LEFT_OUT, omissions());
    upload.isRunning = false;
    location.reload();
  } catch (error) {
    await abandon();
    offerToGoOn(error instanceof Error ? error.message : "a file could not be read");
  }
}

/** @param {string} cause */
function offerToGoOn(cause) {
  upload.isRunning = false;
  element("uploading").hidden = true;
  tell("problem", `The upload stopped at ${upload.items[upload.next]?.path ?? "its start"}: ${cause}. ${summary()} ${omissions()}`);
  const buttons = Object.assign(document.createElement("div"), { className: "buttons" });
  for (const [textContent, skips] of Object.entries({ "Try again": false, "Leave that one out, and go on": true })) {
    const onclick = () => run(async () => skips && leaveOut(upload.next));
    buttons.append(Object.assign(document.createElement("button"), { type: "button", textContent, onclick }));
  }
  element(NEWS).append(buttons);
}

if (document.getElementById("drop")) {
  for (const kind of ["files", "folder"]) {
    const picker = element(kind);
    element(`pick-${kind}`).addEventListener("click", () => picker.click());
    picker.addEventListener("change", () =>
      run(async (found) => {
        for (const file of picker.files ?? []) found.push(item(file.webkitRelativePath || file.name, file));
        picker.value = "";
      }),
    );
  }
  document.addEventListener("dragover", (event) => {
    event.preventDefault();
    document.body.classList.add("dragging");
  });
  document.addEventListener("dragleave", () => document.body.classList.remove("dragging"));
  document.addEventListener("drop", (event) => {
    event.preventDefault();
    document.body.classList.remove("dragging");
    // They can be taken only while the event lasts.
    const entries = [...(event.dataTransfer?.items ?? [])].flatMap((dropped) => dropped.webkitGetAsEntry() ?? []);
    if (entries.length === 0) return;
    run(async (found) => {
      for (const entry of entries) await gather(entry, found);
    });
  });
  element("stop-upload").addEventListener("click", () => (upload.isStopped = true));
  window.addEventListener("beforeunload", (event) => upload.isRunning && event.preventDefault());
  const [news, omitted] = [sessionStorage.getItem(NEWS), sessionStorage.getItem(LEFT_OUT)];
  if (news) tell(omitted ? "problem" : "news", `${news} ${omitted}`);
  sessionStorage.removeItem(NEWS);
} else {
  // A browser would leave the app to show the file.
  for (const kind of ["dragover", "drop"]) {
    document.addEventListener(kind, (event) => event.target instanceof HTMLInputElement || event.preventDefault());
  }
}
