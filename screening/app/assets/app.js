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
function send(method, url, file, onProgress) {
  return new Promise((resolve, reject) => {
    const request = Object.assign(new XMLHttpRequest(), { responseType: "json" });
    request.upload.onprogress = ({ loaded }) => onProgress?.(loaded);
    request.onerror = () => reject(new Error(page.unreachable));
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

function go(address) {
  const [to, from] = [new URL(address ?? location, location), location];
  const same = to.pathname + to.search === from.pathname + from.search;
  if (!same || to.hash) location.assign(to);
  if (same) location.reload();
}

async function followJob() {
  for (;;) {
    const job = await send("GET", page.job);
    if (job.error) throw new Error(job.error);
    if (!job.running) return go(job.location);
    showProgress(job.title, job.step, job.done);
    Object.assign(byId("cancel"), { hidden: false, disabled: job.cancelled });
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
}

async function post(url, button) {
  button.disabled = true;
  try {
    const answer = await send("POST", url);
    await (answer.job ? followJob() : go(answer.location));
  } catch (error) {
    button.disabled = false;
    showProblem(error);
  }
}

async function upload(input, chosen) {
  const files = chosen.filter((file) => !file.name.startsWith(".")).slice(0, input.multiple ? undefined : 1);
  if (!files.length) return;
  const total = files.reduce((sum, file) => sum + file.size, 0);
  let [target, sent, next] = [input.dataset.target, 0];
  try {
    for (const file of files) {
      // A dropped folder looks like a file until it is read.
      await file.slice(0, 1).arrayBuffer().catch(() => { throw new Error(`${file.name}: ${page.unreadable}`); });
    }
    showProgress(page.copying, "");
    if ("create" in input.dataset) target = next = (await send("POST", target)).location;
    for (const file of files) {
      const show = (loaded) => showProgress(sent + loaded < total ? page.copying : page.reading, file.name, (sent + loaded) / total);
      next = (await send("PUT", withQuery(target, [["name", file.name]]), file, show)).location ?? next;
      sent += file.size;
    }
    go(next);
  } catch (error) {
    showProblem(error, () => sent && go(next));
  }
  input.value = "";
}

const fileInput = byId("files");
fileInput?.addEventListener("change", () => upload(fileInput, [...fileInput.files]));
// The whole window takes a drop: a near miss would else make the browser open the file.
for (const type of ["dragover", "dragleave", "drop"]) {
  addEventListener(type, (event) => {
    event.preventDefault();
    fileInput?.parentElement.classList.toggle("over", type === "dragover");
    if (type === "drop" && fileInput && !document.querySelector("dialog[open]")) upload(fileInput, [...event.dataTransfer.files]);
  });
}
addEventListener("submit", (event) => {
  event.preventDefault();
  post(withQuery(event.target.dataset.post, new FormData(event.target)), event.submitter);
});
addEventListener("click", ({ target }) => {
  const button = target.closest("button");
  if (button?.dataset.post) post(button.dataset.post, button);
  if (button?.dataset.open) byId(button.dataset.open).showModal();
  if (button && "close" in button.dataset) button.closest("dialog").close();
  if (button?.id === "cancel") send("POST", page.cancel).catch(showProblem);
  if (button?.id === "print") frames[0].print();
});
byId("progress").addEventListener("cancel", (event) => event.preventDefault());
// With the month spelled out, since the order of day and month is the question.
for (const date of document.querySelectorAll("[data-date]")) {
  const style = { dateStyle: "full", timeZone: "UTC" };
  date.textContent = new Date(date.textContent).toLocaleDateString(document.documentElement.lang, style);
}
if (page.busy) followJob().catch(showProblem);
