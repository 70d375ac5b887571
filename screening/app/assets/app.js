// What every page shares: uploads, progress, and buttons and forms that POST.
/* exported byId, page, withQuery, send, showProblem, go, followJob */
"use strict";
const byId = (id) => document.getElementById(id);
const page = JSON.parse(byId("page").textContent);
const POLL_MS = 300;

function withQuery(address, values) {
  const url = new URL(address, location);
  for (const [name, value] of values) url.searchParams.set(name, value);
  return url;
}

// XMLHttpRequest, since only it reports an upload's progress. It streams a File from the disk.
function send(method, url, file, onProgress, signal) {
  return new Promise((resolve, reject) => {
    const request = Object.assign(new XMLHttpRequest(), { responseType: "json" });
    request.upload.onprogress = ({ loaded }) => onProgress?.(loaded);
    signal?.throwIfAborted();
    if (signal) signal.onabort = () => request.abort();
    request.onerror = request.onabort = () => reject(new Error(page.unreachable));
    request.onload = () => (request.status === 200
      ? resolve(request.response) : reject(new Error(request.response?.error ?? page.unreachable)));
    request.open(method, url);
    request.send(file);
  });
}

// Without a share, the bar only shows that work goes on.
function showProgress(title, step, share) {
  byId("progress-title").textContent = title;
  byId("progress-step").textContent = step;
  const bar = byId("progress").querySelector("progress");
  if (share > 0 && share < 1) bar.value = share;
  else bar.removeAttribute("value");
  if (!byId("progress").open) byId("progress").showModal();
}

function showProblem(error, afterwards) {
  byId("progress").close();
  byId("problem-text").textContent = error.message;
  byId("problem").onclose = afterwards;
  byId("problem").showModal();
}

// With `leave`, Back does not return to this page, which no longer exists.
function go(address, leave = false) {
  const [to, from] = [new URL(address ?? location, location), location];
  const same = to.pathname + to.search === from.pathname + from.search;
  if (!same || to.hash) location[leave ? "replace" : "assign"](to);
  if (same) location.reload();
}

async function followJob(leave = false) {
  for (;;) {
    const job = await send("GET", page.job);
    if (job.error) throw new Error(job.error);
    if (!job.running) return go(job.location, leave);
    showProgress(job.title, job.step, job.done);
    Object.assign(byId("cancel"), { hidden: false, disabled: job.cancelled });
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
}

// A draft's fields, with the values that the server has. Only a changed one is an answer.
const draft = document.querySelector("[data-answers]");
const stored = new Map([...document.querySelectorAll("[data-answer]")].map((field) => [field, field.value]));
let storing = Promise.resolve();

function storeAnswers(fields = [...stored.keys()]) {
  storing = storing.catch(() => {}).then(async () => {
    const changed = fields.filter((field) => field.value !== stored.get(field)).map((field) => [field, field.value]);
    if (changed.length) await send("POST", withQuery(draft.dataset.answers, changed.map(([{ name }, value]) => [name, value])));
    for (const [field, value] of changed) stored.set(field, value);
  });
  return storing;
}

async function post(url, button) {
  button.disabled = true;
  try {
    if (!("leave" in button.dataset)) await storeAnswers();
    const answer = await send("POST", url);
    await (answer.job ? followJob(Boolean(draft)) : go(answer.location, "leave" in button.dataset));
  } catch (error) {
    button.disabled = false;
    showProblem(error);
  }
}

// Each file of a dropped file or folder, as { file, folder }.
async function filesOf(entry) {
  if (entry.name.startsWith(".")) return [];
  const call = (object, method) => new Promise((resolve, reject) => object[method](resolve, reject));
  if (entry.isFile) return [{ file: await call(entry, "file"), folder: folderOf(entry.fullPath) }];
  const [reader, found] = [entry.createReader(), []];
  for (let batch; (batch = await call(reader, "readEntries")).length;) {
    for (const child of batch) found.push(...await filesOf(child));
  }
  return found;
}

const folderOf = (path) => path.split("/").filter(Boolean).slice(0, -1).join("/");
const chosenIn = ({ files }) => [...files].map((file) => ({ file, folder: folderOf(file.webkitRelativePath) }));

// The entries must be taken during the event. A file that a script made has none.
async function droppedIn(transfer) {
  const entries = [...transfer.items].map((item) => item.webkitGetAsEntry()).filter(Boolean);
  return entries.some((entry) => entry.isDirectory) ? (await Promise.all(entries.map(filesOf))).flat() : chosenIn(transfer);
}

async function upload(chosen) {
  const visible = ({ file, folder }) => !`/${folder}/${file.name}`.includes("/.");
  let [target, sent, next] = [fileInput.dataset.target, 0];
  try {
    const files = (await chosen).filter(visible).slice(0, fileInput.multiple ? undefined : 1);
    if (!files.length) throw new Error(page.nothing);
    const total = files.reduce((sum, { file }) => sum + file.size, 0);
    showProgress(page.copying, "");
    Object.assign(byId("cancel"), { hidden: false, disabled: false });
    copying = new AbortController();
    await storeAnswers();
    if ("create" in fileInput.dataset) target = next = (await send("POST", target)).location;
    for (const { file, folder } of files) {
      await file.slice(0, 1).arrayBuffer().catch(() => { throw new Error(`${file.name}: ${page.unreadable}`); });
      const show = (loaded) => showProgress(sent + loaded < total ? page.copying : page.reading, file.name, (sent + loaded) / total);
      const url = withQuery(target, Object.entries(folder ? { name: file.name, folder } : { name: file.name }));
      next = (await send("PUT", url, file, show, copying.signal)).location ?? next;
      sent += file.size;
    }
    showProgress(page.reading, "");
    go(next);
  } catch (error) {
    if (copying?.signal.aborted) go();
    else showProblem(error, () => sent && go(next));
  }
  copying = null;
}

const fileInput = byId("files");
let copying = null; // stops the upload that is under way
for (const input of document.querySelectorAll(".drop input")) {
  input.addEventListener("change", () => upload(chosenIn(input)).then(() => { input.value = ""; }));
}
// The whole window takes a drop: a near miss would else make the browser open the file.
for (const type of ["dragover", "dragleave", "drop"]) {
  addEventListener(type, (event) => {
    event.preventDefault();
    fileInput?.closest(".drop").classList.toggle("over", type === "dragover");
    const free = fileInput && !document.querySelector("dialog[open]");
    if (type === "drop" && free && event.dataTransfer.files.length) upload(droppedIn(event.dataTransfer));
  });
}
addEventListener("submit", (event) => {
  const { target: form, submitter } = event;
  event.preventDefault();
  const values = form.matches(".fields") ? [] : [...new FormData(form)];
  post(withQuery(form.dataset.post, submitter.name ? [...values, [submitter.name, submitter.value]] : values), submitter);
});
addEventListener("input", ({ target }) => {
  if (target.dataset.answer === "at once") storeAnswers([target]).catch(() => {}); // the next button tries again
  // The offer was about another person's night.
  if (target.name === "person" && byId("same")) {
    byId("same").hidden = target.value !== target.defaultValue;
    byId("score").hidden = !byId("same").hidden;
  }
});
addEventListener("click", ({ target }) => {
  const button = target.closest("button");
  if (button?.dataset.post) post(button.dataset.post, button);
  if (button?.dataset.open) byId(button.dataset.open).showModal();
  if (button && "close" in button.dataset) button.closest("dialog").close();
  if (button?.dataset.reveal) Object.assign(byId(button.dataset.reveal), { open: true }).querySelector("input").focus();
  if (button?.id === "cancel" && copying) copying.abort();
  else if (button?.id === "cancel") send("POST", page.cancel).catch(showProblem);
});
byId("progress").addEventListener("cancel", (event) => event.preventDefault());
// A page that Back brings from the browser's memory would show a night as it no longer is.
addEventListener("pageshow", ({ persisted }) => persisted && location.reload());
byId("same")?.scrollIntoView({ block: "nearest" });
// With the month spelled out, since the order of day and month is the question.
for (const date of document.querySelectorAll("[data-date]")) {
  const style = { dateStyle: "full", timeZone: "UTC" };
  date.textContent = new Date(date.textContent).toLocaleDateString(document.documentElement.lang, style);
}
if (page.busy) followJob(Boolean(draft)).catch(showProblem);
