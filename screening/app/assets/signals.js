// A few minutes of a night: its signals drawn, and its sound played.
/* global byId, withQuery, send, showProblem */
/* exported night, canvas, view, clamp, fill, xOf, timeOf, draw, showTime, pointAt, onKey */
"use strict";
const night = JSON.parse(byId("data").textContent);
const [canvas, player] = [byId("signals"), byId("player")];
const LEFT = 30, TITLE = 26, AXIS = 22, HATCH = 9; // pixels
const INK = "#1b2733", MUTED = "#55616d";
const LEAST_GAP_S = 5; // of a trace, to be hatched
const panels = [...(night.heard ? ["sound"] : []), ...Object.keys(night.traces)];

// `cursor_s` is where the user pointed or paused. `overlay` draws on each panel.
const view = { start_s: 0, stop_s: 1, listen_s: 0, cursor_s: null, image: null, unrecorded: [], overlay: null };
let playedFrom_s = 0;

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const fill = (text, values) => text.replace(/\$([a-z]+)/g, (_, name) => values[name]);
const xOf = (time_s) => LEFT + ((time_s - view.start_s) / (view.stop_s - view.start_s)) * (canvas.clientWidth - LEFT);
const timeOf = (x) => view.start_s + ((x - LEFT) / (canvas.clientWidth - LEFT)) * (view.stop_s - view.start_s);
const clock = (time_s) => new Date(1000 * (night.clock_s + time_s)).toISOString().slice(11, 19);
const excerpt = (address) => withQuery(address, [["start_s", view.start_s], ["stop_s", view.stop_s]]);
const inView = ([from_s, to_s]) => from_s < view.stop_s - 1 && to_s > view.start_s + 1;

// Resolves once the signals are drawn. Listen begins at `listen_s`.
async function showTime(start_s, stop_s, listen_s) {
  player.pause();
  Object.assign(view, { start_s, stop_s, listen_s, cursor_s: null, image: null, unrecorded: [] });
  delete canvas.dataset.loaded;
  draw();
  if (night.heard) {
    const sound = await send("GET", excerpt(night.spectrogram)).catch(showProblem);
    if (view.start_s !== start_s || view.stop_s !== stop_s) return;
    view.image = sound && imageOf(sound);
    view.unrecorded = sound?.unrecorded_s.map((span) => span.map((at_s) => start_s + at_s)) ?? [];
  }
  canvas.dataset.loaded = "";
  explainHatching();
  draw();
}

function imageOf({ width, height, cells }) {
  const pixels = new ImageData(width, height);
  [...atob(cells)].forEach((cell, at) => pixels.data.set([12, 44, 78, cell.charCodeAt(0)], 4 * at));
  const image = Object.assign(document.createElement("canvas"), { width, height });
  image.getContext("2d").putImageData(pixels, 0, 0);
  return image;
}

// The declined stretches in view, less those that are declined only for being unrecorded.
function declined() {
  const shown = night.heard ? night.declined.filter(inView) : [];
  return shown.filter(([from_s, to_s]) => !view.unrecorded.some(
    ([first_s, last_s]) => first_s <= Math.max(from_s, view.start_s) + 2 && Math.min(to_s, view.stop_s) - 2 <= last_s));
}

function explainHatching() {
  const reasons = new Set(declined().map(([, , why]) => why).filter(Boolean));
  const sentences = [
    view.unrecorded.some(inView) && night.text.cautionUnrecorded,
    declined().length && night.text.cautionDeclined,
    ...[...reasons].map((why) => fill(night.text.reason, { why })),
  ].filter(Boolean);
  const textContent = [...sentences, night.text.noSign].join(document.documentElement.lang === "ja" ? "" : " ");
  Object.assign(byId("caution"), { textContent, hidden: !sentences.length });
}

// Drawing

function draw() {
  const scale = canvas.clientWidth < 500 ? 0.75 : 1; // so that a phone shows the answers too
  const traces_px = (night.heard ? 100 : 220) / Object.keys(night.traces).length;
  const heights = panels.map((name) => Math.round(scale * (name === "sound" ? 150 : Math.max(60, traces_px))));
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
}

function write(pen, text, x, y, textAlign, bold = false) {
  const font = `${bold ? "bold " : ""}12px ${getComputedStyle(canvas).fontFamily}`;
  Object.assign(pen, { font, textAlign, fillStyle: bold ? INK : MUTED }).fillText(text, x, y);
}

function drawPanel(pen, name, top, height) {
  const width = canvas.clientWidth - LEFT;
  const band = (from_s, to_s, colour, high = height) => {
    const [left, right] = [from_s, to_s].map((time_s) => xOf(clamp(time_s, view.start_s, view.stop_s)));
    Object.assign(pen, { fillStyle: colour }).fillRect(left, top, right - left, high);
  };
  const line = (time_s, colour, half_px) => band(timeOf(xOf(time_s) - half_px), timeOf(xOf(time_s) + half_px), colour);
  const panel = { pen, top, height, band, line, first: top === TITLE, tags: [] };
  write(pen, night.titles[name], LEFT, top - 7, "left", true);
  if (name !== "sound") drawTrace(panel, name);
  else if (view.image) {
    pen.drawImage(view.image, LEFT, top, width, height);
    for (const span of declined()) hatch(panel, span, "#f8dc9450", "#b98a1e90", night.text.declined);
    for (const span of view.unrecorded) hatchUnrecorded(panel, span);
  }
  view.overlay?.(panel);
  if (view.cursor_s !== null) line(view.cursor_s, "#0b5c8f", 1);
  for (const [text, x, y] of panel.tags) { // last, so that no line crosses them
    const tag_px = pen.measureText(text).width + 10;
    Object.assign(pen, { fillStyle: "#ffffffe6" }).fillRect(x - tag_px / 2, y, tag_px, 18);
    write(pen, text, x, y + 13, "center", true);
  }
  Object.assign(pen, { strokeStyle: "#c9d1d8", lineWidth: 1 }).strokeRect(LEFT + 0.5, top + 0.5, width - 1, height - 1);
}

function hatchUnrecorded(panel, span) {
  hatch(panel, span, "#e4e8ec", "#a9b4be", night.text.unrecorded);
}

function hatch({ pen, top, height, band, tags }, [from_s, to_s], ground, strokeStyle, label) {
  const [left, right] = [from_s, to_s].map((time_s) => xOf(clamp(time_s, view.start_s, view.stop_s)));
  band(from_s, to_s, ground);
  pen.save();
  pen.beginPath();
  pen.rect(left, top, right - left, height);
  pen.clip();
  Object.assign(pen, { strokeStyle, lineWidth: 1 }).beginPath();
  for (let x = left - height - (left % HATCH); x < right; x += HATCH) {
    pen.moveTo(x, top + height);
    pen.lineTo(x + height, top);
  }
  pen.stroke();
  pen.restore();
  if (pen.measureText(label).width + 12 < right - left) tags.push([label, (left + right) / 2, top + height - 24]);
}

function drawTrace(panel, name) {
  const [{ pen, top, height }, { start_s, rate_hz, values }] = [panel, night.traces[name]];
  const [first, stop] = [view.start_s, view.stop_s].map((time_s) => Math.ceil((time_s - start_s) * rate_hz));
  const shown = Array.from({ length: stop - first }, (_, at) => values[first + at] ?? null);
  const timeAt = (at) => start_s + (first + at) / rate_hz;
  const known = shown.filter((value) => value !== null);
  // SpO2 keeps at least 10 points of range, so that a wobble does not look like a dip.
  const high = name === "spo2" ? 100 : Math.max(1, ...known.map(Math.abs));
  const low = name === "spo2" ? Math.floor(Math.min(91, ...known)) - 1 : -high;
  const yOf = (value) => top + 4 + ((high - value) / (high - low)) * (height - 8);
  let gapFrom = 0;
  [...shown, 0].forEach((value, at) => {
    if (value === null) return;
    if (at - gapFrom >= LEAST_GAP_S * rate_hz) hatch(panel, [timeAt(gapFrom), timeAt(at)], "#e4e8ec", "#a9b4be", night.text.unread);
    gapFrom = at + 1;
  });
  if (name === "spo2") for (const value of [low, high]) write(pen, value, LEFT - 5, yOf(value) + 4, "right");
  Object.assign(pen, { strokeStyle: name === "spo2" ? "#0072b2" : "#55708a", lineWidth: 1.6 }).beginPath();
  shown.forEach((value, at) => {
    if (value !== null) pen[shown[at - 1] === null ? "moveTo" : "lineTo"](xOf(timeAt(at)), yOf(value));
  });
  pen.stroke();
}

// Listening

// Safari plays only if asked during the click or the key press itself, and cannot seek before the
// sound has loaded. So nothing is awaited here, and the server cuts the sound at the right second.
function playFromCursor() {
  playedFrom_s = clamp(view.cursor_s ?? view.listen_s, view.start_s, view.stop_s - 1);
  player.src = withQuery(excerpt(night.sound), [["skip_s", playedFrom_s - view.start_s]]);
  player.play().catch(({ name }) => {
    if (name === "AbortError") return; // the user moved on before it began
    player.pause();
    showProblem(new Error(name === "NotAllowedError" ? night.text.unplayed : night.text.unloaded));
  });
}

function play() {
  if (player.paused) playFromCursor();
  else player.pause();
}

function pointAt(time_s) {
  view.cursor_s = clamp(time_s, view.start_s, view.stop_s);
  if (!player.paused) playFromCursor();
  draw();
}

function followSound() {
  if (player.paused) return;
  view.cursor_s = playedFrom_s + player.currentTime;
  draw();
  requestAnimationFrame(followSound);
}

for (const type of ["play", "pause", "ended"]) {
  player.addEventListener(type, () => {
    byId("play").firstChild.textContent = player.paused ? night.text.listen : night.text.pause;
    if (player.ended) view.cursor_s = null;
    draw();
    followSound();
  });
}
byId("play")?.addEventListener("click", play);

// Call `act` with each key that is meant for the page. It returns true if it took the key.
function onKey(act) {
  addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey || document.querySelector("dialog[open]")) return;
    if (event.target.matches("select") && event.key === " ") return;
    const key = event.key.length === 1 ? event.key.toLowerCase() : `${event.shiftKey ? "Shift " : ""}${event.key}`;
    if (key === " " && night.heard) {
      event.preventDefault();
      if (!event.repeat) play();
    } else if (act(key, event)) event.preventDefault();
  });
}

addEventListener("resize", draw);
