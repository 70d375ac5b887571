// One mark at a time: put the question, and save the answer. Only an answer saves anything new.
/* global byId, withQuery, send, showProblem, go */
/* global night, canvas, view, clamp, fill, xOf, timeOf, draw, showTime, pointAt, onKey */
"use strict";
const BEFORE_S = 35, AFTER_S = 50; // more after, where SpO2 falls
const LONGEST_VIEW_S = 600, SHORTEST_EVENT_S = 10, NEW_EVENT_S = 15, LEAD_IN_S = 8;
const GRIP = 10, LEAST_DRAG = 8; // pixels
const STEEPEST_DRAG = 0.25; // a finger that slants more is scrolling
const DOUBLE_CLICK_MS = 500, DOUBLE_PRESS_MS = 300;
const MOST_UNDOS = 100; // as many as the server keeps
const VERDICT_COLOURS = { null: "#c25400", accepted: "#00805e", rejected: "#7d8790" };
const ANSWERING = ["accept", "reject", "skip", "add", "undo", "clear", "leave"].map(byId);

let marks = night.marks;
let mark; // the one shown
let span; // where it is shown, which differs from where it is saved after a move without a Yes
let addedFrom = null; // the mark from which the one shown was just added
let asking = false; // for the place of a new event
let chosen = false; // the user went to this mark, and was not brought to it by an answer
let remark = ""; // on what was just done
let changes = []; // for Undo: each mark, and what it was before
let drag = null;
let saving = Promise.resolve(); // saves go in order
let settling = null; // the timer during which a click is the rest of a double click
let lastPress = {};

const end = (one) => one.onset_s + one.duration_s;
const spanOf = ({ onset_s, duration_s }) => ({ onset_s, duration_s });
const isMoved = () => span.onset_s !== mark.onset_s || span.duration_s !== mark.duration_s;
const listed = () => marks.filter((one) => one === mark || !byId("filter").value || one.kind === byId("filter").value);

// Showing

function show(next) {
  [mark, span, addedFrom, asking, chosen, remark, drag] = [next, spanOf(next), null, false, false, "", null];
  const start_s = Math.max(0, Math.floor(mark.onset_s - BEFORE_S));
  const stop_s = Math.min(end(mark) + AFTER_S, night.duration_s, start_s + LONGEST_VIEW_S);
  showTime(start_s, stop_s, mark.onset_s - (mark.kind === "random" ? 0 : LEAD_IN_S)).then(holdButtons);
  update();
}

function question() {
  if (asking) return night.text.askWhere;
  if (mark.kind === "added") return addedFrom?.kind === "random" ? night.text.askOnly : night.text.askAdded;
  return mark.kind === "random" ? night.text.askRandom : night.text.ask;
}

function answerSoFar() {
  if (remark || asking) return remark;
  if (isMoved()) return mark.verdict === "accepted" ? "" : night.text.moved;
  if (!mark.verdict) return "";
  const saved = night.text[mark.kind === "random" ? "checked" : mark.verdict];
  return night.heard && !mark.heard ? fill(night.text.unheard, { saved }) : saved;
}

function update() {
  const list = listed();
  const counts = { at: list.indexOf(mark) + 1, count: list.length, done: list.filter((one) => one.verdict).length };
  byId("kind").textContent = night.kinds[mark.found || mark.kind === "added" ? mark.kind : "earlier"];
  byId("tally").textContent = fill(night.text.tally, counts);
  byId("finished").hidden = counts.done < counts.count;
  byId("ask").textContent = question();
  byId("saved").textContent = answerSoFar();
  byId("accept").setAttribute("aria-pressed", mark.verdict === "accepted" && !addedFrom);
  byId("reject").setAttribute("aria-pressed", mark.verdict === "rejected");
  for (const id of ["accept", "reject", "skip", "undo"]) byId(id).hidden = asking;
  byId("leave").hidden = !asking;
  byId("clear").hidden = asking || !mark.verdict || Boolean(addedFrom);
  byId("undo").disabled = !changes.length;
  byId("previous").disabled = counts.at === 1;
  byId("next").disabled = counts.at === counts.count;
  byId("skip").disabled = counts.at === counts.count && !addedFrom;
  for (const button of byId("adjust").children) button.disabled = asking || mark.kind === "random";
  for (const option of byId("filter").options) option.disabled = !marks.some((one) => !option.value || one.kind === option.value);
  byId("review").classList.toggle("asking", asking);
  holdButtons();
  draw();
}

// A mark cannot be answered by a click until it has been on the screen for a moment.
function holdButtons() {
  const held = settling !== null || !("loaded" in canvas.dataset);
  for (const button of ANSWERING) button.setAttribute("aria-disabled", held);
}

function settle() {
  clearTimeout(settling);
  settling = setTimeout(() => {
    settling = null;
    holdButtons();
  }, DOUBLE_CLICK_MS);
  holdButtons();
}

view.overlay = ({ top, band, line, first, tags }) => {
  const asked = addedFrom ?? mark;
  const [from_s, to_s] = asked.kind === "added" ? [span.onset_s, end(span)] : asked.covers_s;
  for (const outside of [[0, from_s], [to_s, Infinity], ...(asked.except_s ?? [])]) band(...outside, "#55616d26");
  for (const other of marks.filter((one) => one.kind !== "random" && one !== mark)) {
    band(other.onset_s, end(other), VERDICT_COLOURS[other.verdict], 5);
  }
  if (asked.kind === "random") for (const edge_s of asked.covers_s) line(edge_s, VERDICT_COLOURS[asked.verdict], 1.25);
  if (mark.kind === "random") return;
  const colour = VERDICT_COLOURS[mark.verdict];
  band(span.onset_s, end(span), `${colour}24`);
  for (const edge_s of [span.onset_s, end(span)]) line(edge_s, colour, 1.25);
  const length = fill(night.text.seconds, { seconds: Math.round(span.duration_s) });
  if (first) tags.push([length, xOf(span.onset_s + span.duration_s / 2), top + 7]);
};

function step(by) {
  const next = listed()[listed().indexOf(mark) + by];
  show(next ?? mark);
}

function browse(by) {
  if (!listed()[listed().indexOf(mark) + by]) return;
  step(by);
  chosen = true;
}

// Saving. The page changes at once. If a save fails, it is loaded again to show what is stored.

function save(one, fields) {
  saving = saving.then(async () => {
    const sent = one.id === null ? fields : { ...fields, id: one.id };
    one.id = (await send("POST", withQuery(night.save, Object.entries(sent)))).id;
  });
  const last = saving;
  const idle = () => saving === last && byId("review").setAttribute("aria-busy", false);
  byId("review").setAttribute("aria-busy", true);
  last.then(idle, (error) => {
    idle();
    if (!byId("problem").open) showProblem(error, () => go());
  });
}

function enlist(one, present) {
  marks = [...marks.filter((other) => other !== one), ...(present ? [one] : [])].sort((a, b) => a.onset_s - b.onset_s);
}

// Give a mark a verdict, or with null take it away. This mirrors `Review.judge` on the server.
function change(one, verdict, place = spanOf(one)) {
  const before = { ...one };
  delete before.id; // a new mark gets its id later, and keeps it
  changes = [...changes, { one, before: marks.includes(one) ? before : null, addedFrom }].slice(-MOST_UNDOS);
  Object.assign(one, verdict === "accepted" ? place : one.found, { verdict, heard: night.heard });
  enlist(one, verdict || one.found);
  save(one, { ...spanOf(one), verdict: verdict ?? "" });
}

function showNear(gone, instead) {
  if (!marks.length) return saving.then(() => go());
  const later = listed().find((one) => one !== gone && one.onset_s >= gone.onset_s);
  return show([gone, instead].find((one) => marks.includes(one)) ?? later ?? marks.at(-1));
}

function undo() {
  if (!changes.length) return chosen && clear();
  const { one, before, addedFrom: from } = changes.pop();
  Object.assign(one, before);
  enlist(one, before);
  save(one, { undo: 1 });
  showNear(one, from);
  remark = night.text.undone;
  return update();
}

function clear() {
  if (!mark.verdict) return;
  const from = addedFrom;
  change(mark, null);
  showNear(mark, from);
}

// Answering

function yes() {
  if (mark.kind === "random") return askWhere();
  if (mark.verdict !== "accepted" || (night.heard && !mark.heard)) change(mark, "accepted", span);
  if (!addedFrom) return step(1);
  if (addedFrom.kind !== "random") return show(addedFrom); // which may still want its answer
  mark = addedFrom;
  return no(); // no more was missed in that minute
}

function no() {
  if (mark.kind === "added") return addedFrom?.kind === "random" ? askWhere() : clear();
  if (mark.verdict !== "rejected" || (night.heard && !mark.heard)) change(mark, "rejected");
  return step(1);
}

function skip() {
  if (addedFrom) show(addedFrom);
  else browse(1);
}

function askWhere() {
  if (addedFrom) [mark, span, addedFrom] = [addedFrom, spanOf(addedFrom), null];
  [asking, remark] = [true, ""];
  update();
  canvas.scrollIntoView({ block: "nearest" });
}

function stopAsking() {
  [asking, remark] = [false, ""];
  update();
}

function addAt(time_s) {
  const onset_s = clamp(Math.round(time_s), view.start_s, Math.floor(night.duration_s) - SHORTEST_EVENT_S);
  const events = marks.filter((one) => one.verdict === "accepted");
  if (events.some((one) => one.onset_s - 1 < onset_s && onset_s < end(one))) {
    remark = night.text.taken;
    return update();
  }
  const duration_s = Math.min(NEW_EVENT_S, Math.floor(night.duration_s) - onset_s);
  addedFrom ??= mark;
  mark = { id: null, kind: "added", onset_s, duration_s, found: null };
  change(mark, "accepted");
  [span, asking, remark, view.cursor_s] = [spanOf(mark), false, "", null];
  settle();
  return update();
}

function add() {
  if (view.cursor_s === null) askWhere();
  else addAt(view.cursor_s);
}

// Moving a mark is no answer: its new place is saved only once it is accepted.

function place(onset_s, duration_s) {
  const [first_s, last_s] = [view.start_s, Math.floor(Math.max(view.stop_s, end(mark)))];
  span.duration_s = clamp(Math.round(duration_s), SHORTEST_EVENT_S, last_s - first_s);
  span.onset_s = clamp(Math.round(onset_s), first_s, last_s - span.duration_s);
  remark = "";
  update();
}

function keepPlace() {
  if (mark.verdict === "accepted" && isMoved()) change(mark, "accepted", span);
  update();
}

function nudge(by_s, longer_s) {
  if (mark.kind === "random") return;
  place(span.onset_s + by_s, span.duration_s + longer_s);
  keepPlace();
}

function gripAt(x) {
  if (asking || mark.kind === "random") return null;
  if (Math.abs(x - xOf(end(span))) < GRIP) return "end";
  if (Math.abs(x - xOf(span.onset_s)) < GRIP) return "onset";
  return xOf(span.onset_s) < x && x < xOf(end(span)) ? "whole" : null;
}

function abandonDrag() {
  if (drag) span = drag.span;
  drag = null;
  update();
}

canvas.addEventListener("pointerdown", ({ offsetX, screenY, pointerId, button, isPrimary }) => {
  if (!isPrimary || button) return abandonDrag(); // a pinch, or the other button
  drag = { x: offsetX, y: screenY, grip: gripAt(offsetX), span: { ...span } };
  return canvas.setPointerCapture(pointerId);
});
canvas.addEventListener("pointermove", ({ offsetX, screenY, pointerType }) => {
  canvas.style.cursor = { whole: "grab", onset: "ew-resize", end: "ew-resize" }[gripAt(offsetX)] ?? "crosshair";
  if (!drag) return;
  const [across, down] = [Math.abs(offsetX - drag.x), Math.abs(screenY - drag.y)];
  if (!drag.moved && Math.max(across, down) < LEAST_DRAG) return;
  drag.moved = true;
  if (pointerType !== "mouse" && down > STEEPEST_DRAG * Math.max(across, LEAST_DRAG)) abandonDrag();
  if (!drag?.grip) return;
  const by_s = Math.round(timeOf(offsetX) - timeOf(drag.x));
  const trimmed_s = Math.min(by_s, drag.span.duration_s - SHORTEST_EVENT_S);
  const [later_s, longer_s] = { whole: [by_s, 0], onset: [trimmed_s, -trimmed_s], end: [0, by_s] }[drag.grip];
  place(drag.span.onset_s + later_s, drag.span.duration_s + longer_s);
});
canvas.addEventListener("pointercancel", abandonDrag);
canvas.addEventListener("pointerup", ({ offsetX }) => {
  const ended = drag;
  drag = null;
  if (ended?.moved) keepPlace();
  else if (ended && asking) addAt(timeOf(offsetX));
  else if (ended && !(addedFrom && settling)) pointAt(timeOf(offsetX));
});

// Each button's id, its key, and what both do.
const ACTIONS = [
  ["previous", "ArrowLeft", () => browse(-1)],
  ["next", "ArrowRight", () => browse(1)],
  ["skip", null, skip],
  ["accept", "y", yes],
  ["reject", "n", no],
  ["undo", "u", undo],
  ["clear", "Delete", clear],
  ["add", "a", add],
  ["leave", "Escape", stopAsking],
  ["earlier", "Shift ArrowLeft", () => nudge(-1, 0)],
  ["later", "Shift ArrowRight", () => nudge(1, 0)],
  ["shorter", "Shift ArrowDown", () => nudge(0, -1)],
  ["longer", "Shift ArrowUp", () => nudge(0, 1)],
];
// While the page asks where, the arrows point and the answers are off.
const POINTING_KEYS = {
  ArrowLeft: () => pointAt((view.cursor_s ?? view.listen_s) - 1),
  ArrowRight: () => pointAt((view.cursor_s ?? view.listen_s) + 1),
  a: add,
  u: stopAsking,
  Escape: stopAsking,
};

for (const [id, , act] of ACTIONS) {
  const button = byId(id);
  button.addEventListener("click", ({ detail }) => {
    if (!ANSWERING.includes(button)) return act();
    if (detail > 1 || button.getAttribute("aria-disabled") === "true") return undefined;
    act();
    return settle();
  });
}
onKey((key, { repeat, timeStamp }) => {
  if (key === "Enter") return repeat; // held on a button, it would click again and again
  const act = asking ? POINTING_KEYS[key] : ACTIONS.find(([, wanted]) => wanted === key)?.[2];
  if (!act) return false;
  // A key that is held, or struck twice, must not answer an unseen mark.
  const twice = "yna".includes(key) && key === lastPress.key && timeStamp - lastPress.timeStamp < DOUBLE_PRESS_MS;
  if (key.includes("Arrow") || !(repeat || twice)) act();
  lastPress = { key, timeStamp };
  return true;
});
addEventListener("beforeunload", (event) => byId("review").getAttribute("aria-busy") === "true" && event.preventDefault());

function showFirstOpen() {
  mark = null;
  show(listed().find((one) => !one.verdict) ?? listed()[0]);
}
byId("filter").addEventListener("change", () => {
  byId("filter").blur(); // a letter would else choose another kind
  showFirstOpen();
});
for (const swatch of document.querySelectorAll("[data-verdict]")) swatch.style.background = VERDICT_COLOURS[swatch.dataset.verdict];
// The scorer's events come first, since they show what an event looks like.
if (marks.some((one) => one.kind === "event" && !one.verdict)) byId("filter").value = "event";
showFirstOpen();
