// One mark at a time: draw the signals around it, play its sound, and save the verdict.
/* global byId, page, withQuery, send, showProblem, go */
"use strict";
const night = JSON.parse(byId("data").textContent);
const [canvas, player] = [byId("signals"), byId("player")];
const BEFORE_S = 35, AFTER_S = 50; // more after, where SpO2 falls
const LONGEST_VIEW_S = 600, SHORTEST_EVENT_S = 10, NEW_EVENT_S = 15, LEAD_IN_S = 8;
const LEFT = 30, TITLE = 26, AXIS = 22, GRIP = 10; // pixels
const INK = "#1b2733", MUTED = "#55616d";
const VERDICT_COLOURS = { null: "#c25400", accepted: "#00805e", rejected: "#7d8790" };
const panels = [...(night.heard ? ["sound"] : []), ...Object.keys(night.traces)];

let marks = night.marks;
let mark; // the one shown
let view; // { start_s, stop_s, image, sound }
let cursor_s = null; // where the user clicked
let drag = null;
let saving = Promise.resolve(); // saves go in order

const end = (one) => one.onset_s + one.duration_s;
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const fill = (text, values) => text.replace(/\$([a-z]+)/g, (_, name) => values[name]);
const listed = () => marks.filter((one) => one === mark || !byId("filter").value || one.kind === byId("filter").value);
const xOf = (time_s) => LEFT + ((time_s - view.start_s) / (view.stop_s - view.start_s)) * (canvas.clientWidth - LEFT);
const timeOf = (x) => view.start_s + ((x - LEFT) / (canvas.clientWidth - LEFT)) * (view.stop_s - view.start_s);
const clock = (time_s) => new Date(1000 * (night.clock_s + time_s)).toISOString().slice(11, 19);
const excerpt = (address) => withQuery(address, [["start_s", view.start_s], ["stop_s", view.stop_s]]);

function show(next) {
  [mark, cursor_s] = [next, null];
  player.pause();
  URL.revokeObjectURL(view?.sound);
  const start_s = Math.max(0, Math.floor(mark.onset_s - BEFORE_S));
  const shown = view = { start_s, stop_s: Math.min(end(mark) + AFTER_S, night.duration_s, start_s + LONGEST_VIEW_S) };
  delete canvas.dataset.loaded;
  if (night.heard) {
    send("GET", excerpt(night.spectrogram)).then((cells) => {
      shown.image = imageOf(cells);
      draw();
    }, showProblem);
  }
  update();
}

function imageOf({ width, height, cells }) {
  const pixels = new ImageData(width, height);
  [...atob(cells)].forEach((cell, at) => pixels.data.set([12, 44, 78, cell.charCodeAt(0)], 4 * at));
  const image = new OffscreenCanvas(width, height);
  image.getContext("2d").putImageData(pixels, 0, 0);
  return image;
}

function update() {
  const [list, random] = [listed(), mark.kind === "random"];
  const counts = { at: list.indexOf(mark) + 1, count: list.length, done: list.filter((one) => one.verdict).length };
  byId("kind").textContent = night.kinds[mark.kind];
  byId("tally").textContent = fill(night.text.tally, counts);
  byId("finished").hidden = counts.done < counts.count;
  byId("ask").textContent = random ? night.text.askRandom : night.text.ask;
  byId("saved").textContent = mark.verdict ? night.text[random ? "checked" : mark.verdict] : "";
  byId("accept").ariaPressed = mark.verdict === "accepted";
  byId("reject").ariaPressed = mark.verdict === "rejected";
  byId("clear").hidden = !mark.verdict;
  byId("previous").disabled = counts.at === 1;
  byId("next").disabled = byId("skip").disabled = counts.at === counts.count;
  for (const button of byId("adjust").children) button.disabled = random;
  for (const option of byId("filter").options) option.disabled = !marks.some((one) => !option.value || one.kind === option.value);
  draw();
}

// Drawing

function draw() {
  const heights = panels.map((name) => (name === "sound" ? 150 : Math.max(60, (night.heard ? 100 : 220) / Object.keys(night.traces).length)));
  const [width, bottom] = [canvas.clientWidth, heights.reduce((sum, height) => sum + TITLE + height, 0)];
  canvas.style.height = `${bottom + AXIS}px`;
  Object.assign(canvas, { width: width * devicePixelRatio, height: (bottom + AXIS) * devicePixelRatio });
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  let top = TITLE;
  panels.forEach((name, row) => {
    drawPanel(pen, name, top, heights[row]);
    top += heights[row] + TITLE;
  });
  const step_s = [10, 20, 30, 60, 120, 300].find((step) => xOf(step) - xOf(0) > 62) ?? 600;
  for (let at_s = view.start_s + step_s - ((night.clock_s + view.start_s) % step_s); xOf(at_s) < width - 28; at_s += step_s) {
    write(pen, clock(at_s), xOf(at_s), bottom + 16, "center");
  }
  if (view.image || !night.heard) canvas.dataset.loaded = "";
}

function write(pen, text, x, y, textAlign, bold = false) {
  const font = `${bold ? "bold " : ""}12px ${getComputedStyle(canvas).fontFamily}`;
  Object.assign(pen, { font, textAlign, fillStyle: bold ? INK : MUTED }).fillText(text, x, y);
}

function drawPanel(pen, name, top, height) {
  const width = canvas.clientWidth - LEFT;
  const band = (from_s, to_s, colour) => {
    const [left, right] = [from_s, to_s].map((time_s) => xOf(clamp(time_s, view.start_s, view.stop_s)));
    Object.assign(pen, { fillStyle: colour }).fillRect(left, top, right - left, height);
  };
  const line = (time_s, colour, half_px) => band(timeOf(xOf(time_s) - half_px), timeOf(xOf(time_s) + half_px), colour);
  write(pen, night.titles[name], LEFT, top - 7, "left", true);
  if (name !== "sound") drawTrace(pen, name, top, height);
  else if (view.image) pen.drawImage(view.image, LEFT, top, width, height);
  const [from_s, to_s] = mark.kind === "added" ? [mark.onset_s, end(mark)] : mark.covers_s;
  band(0, from_s, "#55616d26");
  band(to_s, Infinity, "#55616d26");
  for (const other of marks.filter((one) => one.kind !== "random" && end(one) > view.start_s && one.onset_s < view.stop_s)) {
    const colour = VERDICT_COLOURS[other.verdict];
    if (other !== mark) {
      const left = Math.max(LEFT, xOf(other.onset_s));
      Object.assign(pen, { fillStyle: colour }).fillRect(left, top, xOf(end(other)) - left, 5);
      continue;
    }
    band(mark.onset_s, end(mark), `${colour}24`);
    for (const edge_s of [mark.onset_s, end(mark)]) line(edge_s, colour, 1.25);
    const length = fill(night.text.seconds, { seconds: Math.round(mark.duration_s) });
    if (top === TITLE) write(pen, length, xOf(mark.onset_s + mark.duration_s / 2), top + 16, "center", true);
  }
  if (mark.kind === "random") for (const edge_s of mark.covers_s) line(edge_s, VERDICT_COLOURS[mark.verdict], 1.25);
  if (cursor_s !== null) line(cursor_s, "#0b5c8f", 1);
  Object.assign(pen, { strokeStyle: "#c9d1d8", lineWidth: 1 }).strokeRect(LEFT + 0.5, top + 0.5, width - 1, height - 1);
}

function drawTrace(pen, name, top, height) {
  const { start_s, rate_hz, values } = night.traces[name];
  const [first, stop] = [view.start_s, view.stop_s].map((time_s) => Math.max(0, Math.ceil((time_s - start_s) * rate_hz)));
  const shown = values.slice(first, stop);
  const known = shown.filter((value) => value !== null);
  // SpO2 keeps at least 10 points of range, so that a wobble does not look like a dip.
  const high = name === "spo2" ? 100 : Math.max(1, ...known.map(Math.abs));
  const low = name === "spo2" ? Math.floor(Math.min(91, ...known)) - 1 : -high;
  const yOf = (value) => top + 4 + ((high - value) / (high - low)) * (height - 8);
  if (name === "spo2") for (const value of [low, high]) write(pen, value, LEFT - 5, yOf(value) + 4, "right");
  Object.assign(pen, { strokeStyle: name === "spo2" ? "#0072b2" : "#55708a", lineWidth: 1.6 }).beginPath();
  shown.forEach((value, at) => {
    if (value !== null) pen[shown[at - 1] === null ? "moveTo" : "lineTo"](xOf(start_s + (first + at) / rate_hz), yOf(value));
  });
  pen.stroke();
}

// Acting

function step(by) {
  const next = listed()[listed().indexOf(mark) + by];
  if (next) show(next);
}

// The page changes at once. If a save fails, it is loaded again to show what is really stored.
function save(one) {
  saving = saving.then(async () => {
    const fields = { onset_s: one.onset_s, duration_s: one.duration_s, verdict: one.verdict ?? "" };
    const stored = await send("POST", withQuery(night.save, Object.entries(one.id === null ? fields : { ...fields, id: one.id })));
    one.id = stored.id;
  }).catch((error) => showProblem(error, () => go()));
  const last = saving;
  byId("review").ariaBusy = true;
  last.then(() => { if (saving === last) byId("review").ariaBusy = false; });
}

function judge(verdict) {
  const judged = mark;
  if (judged.kind === "random" && verdict === "accepted") return add();
  judged.verdict = verdict;
  if (verdict !== "accepted" && judged.found_s) [judged.onset_s, judged.duration_s] = judged.found_s;
  save(judged);
  if (judged.kind === "added") {
    // Back to the mark that it was added from, which may still want its answer.
    if (verdict !== "accepted") marks = marks.filter((one) => one !== judged);
    const later = listed().find((one) => one !== judged && one.onset_s >= judged.onset_s);
    return show(marks.includes(judged.from) ? judged.from : later ?? marks.at(-1));
  }
  update();
  if (verdict) step(1);
}

function add() {
  const free_s = mark.kind === "random" ? mark.onset_s + 20 : end(mark) + 5;
  const onset_s = clamp(Math.round(cursor_s ?? free_s), view.start_s, Math.floor(view.stop_s) - NEW_EVENT_S);
  mark = { id: null, kind: "added", onset_s, duration_s: NEW_EVENT_S, verdict: "accepted", from: mark };
  marks = [...marks, mark].sort((one, other) => one.onset_s - other.onset_s);
  save(mark);
  update();
}

// Moving a mark says that it is an event.
function place(onset_s, duration_s) {
  const [first_s, last_s] = [view.start_s, Math.floor(view.stop_s)];
  mark.duration_s = clamp(Math.round(duration_s), SHORTEST_EVENT_S, last_s - first_s);
  mark.onset_s = clamp(Math.round(onset_s), first_s, last_s - mark.duration_s);
  mark.verdict = "accepted";
  update();
}

function nudge(by_s, longer_s) {
  if (mark.kind === "random") return;
  place(mark.onset_s + by_s, mark.duration_s + longer_s);
  save(mark);
}

async function play() {
  if (!player.paused) return player.pause();
  const shown = view;
  if (!shown.sound) {
    const response = await fetch(excerpt(night.sound)).catch(() => null);
    if (!response?.ok) return showProblem(new Error(page.unreachable));
    const sound = await response.blob();
    if (shown !== view) return;
    player.src = shown.sound = URL.createObjectURL(sound);
  }
  player.currentTime = Math.max(0, (cursor_s ?? mark.onset_s - (mark.kind === "random" ? 0 : LEAD_IN_S)) - view.start_s);
  player.play().catch(() => {}); // rejected when the user moves on before it begins
}

function followSound() {
  if (player.paused) return;
  cursor_s = view.start_s + player.currentTime;
  draw();
  requestAnimationFrame(followSound);
}

for (const type of ["play", "pause", "ended"]) {
  player.addEventListener(type, () => {
    byId("play").firstChild.textContent = player.paused ? night.text.listen : night.text.pause;
    if (player.ended) cursor_s = null;
    followSound();
  });
}

function gripAt(x) {
  if (mark.kind === "random") return null;
  if (Math.abs(x - xOf(end(mark))) < GRIP) return "end";
  if (Math.abs(x - xOf(mark.onset_s)) < GRIP) return "onset";
  return xOf(mark.onset_s) < x && x < xOf(end(mark)) ? "whole" : null;
}

canvas.addEventListener("pointerdown", ({ offsetX, pointerId }) => {
  drag = { x: offsetX, grip: gripAt(offsetX), onset_s: mark.onset_s, duration_s: mark.duration_s };
  canvas.setPointerCapture(pointerId);
});
canvas.addEventListener("pointermove", ({ offsetX }) => {
  canvas.style.cursor = { whole: "grab", onset: "ew-resize", end: "ew-resize" }[gripAt(offsetX)] ?? "crosshair";
  if (!drag?.grip || (!drag.moved && Math.abs(offsetX - drag.x) < 5)) return;
  const by_s = Math.round(timeOf(offsetX) - timeOf(drag.x));
  const trimmed_s = Math.min(by_s, drag.duration_s - SHORTEST_EVENT_S);
  const [later_s, longer_s] = { whole: [by_s, 0], onset: [trimmed_s, -trimmed_s], end: [0, by_s] }[drag.grip];
  drag.moved = true;
  place(drag.onset_s + later_s, drag.duration_s + longer_s);
});
for (const type of ["pointerup", "pointercancel"]) {
  canvas.addEventListener(type, ({ offsetX }) => {
    if (drag?.moved) save(mark);
    else if (drag && type === "pointerup") {
      cursor_s = clamp(timeOf(offsetX), view.start_s, view.stop_s);
      if (!player.paused) player.currentTime = cursor_s - view.start_s;
      draw();
    }
    drag = null;
  });
}

// Each button's id, its key, and what both do.
const ACTIONS = [
  ["previous", "ArrowLeft", () => step(-1)],
  ["next", "ArrowRight", () => step(1)],
  ["skip", null, () => step(1)],
  ["accept", "y", () => judge("accepted")],
  ["reject", "n", () => judge("rejected")],
  ["clear", "u", () => judge(null)],
  ["add", "a", add],
  ["play", " ", play],
  ["earlier", "Shift ArrowLeft", () => nudge(-1, 0)],
  ["later", "Shift ArrowRight", () => nudge(1, 0)],
  ["shorter", "Shift ArrowDown", () => nudge(0, -1)],
  ["longer", "Shift ArrowUp", () => nudge(0, 1)],
].filter(([id]) => byId(id));
for (const [id, , act] of ACTIONS) byId(id).addEventListener("click", act);
addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || document.querySelector("dialog[open]")) return;
  if (event.target.matches("select") && event.key === " ") return;
  const key = event.key.length === 1 ? event.key.toLowerCase() : `${event.shiftKey ? "Shift " : ""}${event.key}`;
  const action = ACTIONS.find(([, wanted]) => wanted === key);
  if (!action) return;
  event.preventDefault();
  if (!event.repeat || key.includes("Arrow")) action[2](); // a held key must not answer unseen marks
});
addEventListener("beforeunload", (event) => byId("review").ariaBusy === "true" && event.preventDefault());

function showFirstOpen() {
  mark = null;
  show(listed().find((one) => !one.verdict) ?? listed()[0]);
}
byId("filter").addEventListener("change", showFirstOpen);
addEventListener("resize", draw);
for (const swatch of document.querySelectorAll("[data-verdict]")) swatch.style.background = VERDICT_COLOURS[swatch.dataset.verdict];
// The scorer's events come first, since they show what an event looks like.
if (marks.some((one) => one.kind === "event" && !one.verdict)) byId("filter").value = "event";
showFirstOpen();
