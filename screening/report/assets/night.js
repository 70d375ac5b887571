// Zooming, and choosing an event.
/* global Plotly, byId, CHART_CONFIG, onWidth, night, clock, figure */
/* exported LABEL_MARGIN */
const SHORTEST_VIEW_S = 60;
const AROUND_EVENT_S = [45, 60]; // before and after; the dip in SpO2 comes late
const CLOSEUP_HEIGHT = 220; // pixels that the signals share, at least
const wholeNight = [0, night.duration_s];
const chart = byId("timeline");
let view = wholeNight;
let chosen = night.first;

function sizeFor(element, left) {
  const narrow = element.clientWidth < 520;
  return { width: element.clientWidth, left: narrow ? left - 10 : left, right: 16, fontSize: narrow ? 11 : 12 };
}

const LABEL_MARGIN = night.panels.some((panel) => panel.lanes) ? 82 : 42;

function drawNight() {
  const options = { ...sizeFor(chart, LABEL_MARGIN), chosen: night.events[chosen] };
  const { data, layout } = figure(night.panels, view, options);
  // On a touch screen a drag must scroll the page; the buttons zoom.
  layout.dragmode = matchMedia("(pointer: coarse)").matches ? false : "zoom";
  Plotly.react(chart, data, layout, CHART_CONFIG);
  byId("view").textContent = view.map((t) => clock(t, view[1] - view[0] < 600)).join("–");
}

function show(centre_s, length_s) {
  const length = Math.min(Math.max(length_s, SHORTEST_VIEW_S), night.duration_s);
  const from = Math.min(Math.max(centre_s - length / 2, 0), night.duration_s - length);
  view = [from, from + length];
  drawNight();
}

function zoom(factor) {
  const event = night.events[chosen];
  const inView = event && view[0] <= event.start_s && event.end_s <= view[1];
  const [from, to] = inView && factor < 1 ? [event.start_s, event.end_s] : view;
  show((from + to) / 2, (view[1] - view[0]) * factor);
}

function move(share) {
  const length = view[1] - view[0];
  show(view[0] + length * (0.5 + share), length);
}

function connectChart() {
  const actions = {
    earlier: () => move(-0.5),
    later: () => move(0.5),
    "zoom-in": () => zoom(1 / 3),
    "zoom-out": () => zoom(3),
    whole: () => show(0, Infinity),
  };
  for (const [id, action] of Object.entries(actions)) byId(id).addEventListener("click", action);
  const keys = { ArrowLeft: "earlier", ArrowRight: "later", "+": "zoom-in", "=": "zoom-in", "-": "zoom-out", 0: "whole" };
  chart.addEventListener("keydown", (press) => {
    if (!keys[press.key] || press.ctrlKey || press.metaKey || press.altKey) return;
    press.preventDefault();
    actions[keys[press.key]]();
  });
  chart.on("plotly_relayout", () => {
    const [from, to] = chart.layout.xaxis.range;
    if (from !== view[0] || to !== view[1]) show((from + to) / 2, to - from);
  });
  chart.addEventListener("click", (click) => chooseNear(click.clientX));
}

// Events are thinner than a finger, so a click takes the nearest within 16 pixels.
function chooseNear(clientX) {
  const { l, r } = chart.layout.margin;
  const pixel_s = (view[1] - view[0]) / (chart.layout.width - l - r);
  const time_s = view[0] + (clientX - chart.getBoundingClientRect().left - l) * pixel_s;
  const distances = night.events.map((event) => Math.max(event.start_s - time_s, time_s - event.end_s));
  const nearest = Math.min(...distances);
  if (nearest > 16 * pixel_s) return;
  choose(distances.indexOf(nearest));
  byId("event").scrollIntoView({ block: "nearest" });
}

function drawCloseup() {
  const event = night.events[chosen];
  const around = [
    Math.max(0, event.start_s - AROUND_EVENT_S[0]),
    Math.min(night.duration_s, event.end_s + AROUND_EVENT_S[1]),
  ];
  const lines = night.panels.filter((panel) => panel.values && panel.key !== "probability");
  if (!lines.length) return;
  const squeeze = Math.max(1, CLOSEUP_HEIGHT / lines.reduce((sum, panel) => sum + panel.height, 0));
  const { data, layout } = figure(lines, around, { ...sizeFor(byId("closeup"), 42), right: 24, squeeze, chosen: event });
  Plotly.react("closeup", data, { ...layout, dragmode: false }, CHART_CONFIG);
}

function describeEvent() {
  const event = night.events[chosen];
  byId("events").selectedIndex = chosen;
  byId("event-name").textContent = night.types[event.type].name;
  byId("event-meaning").textContent = night.types[event.type].meaning;
  byId("event-start").textContent = clock(event.start_s, true);
  byId("event-length").textContent = event.length;
  byId("event-confidence").textContent = event.confidence;
  const items = event.evidence.map((text) => Object.assign(document.createElement("li"), { textContent: text }));
  byId("evidence").replaceChildren(...items);
  const player = byId("player");
  if (!player) return;
  player.pause();
  player.hidden = !night.clips[chosen];
  if (night.clips[chosen]) player.src = night.clips[chosen];
}

function choose(index) {
  chosen = Math.min(Math.max(index, 0), night.events.length - 1);
  describeEvent();
  drawCloseup();
  const { start_s, end_s } = night.events[chosen];
  if (start_s < view[0] || end_s > view[1]) show((start_s + end_s) / 2, view[1] - view[0]);
  else drawNight();
}

function connectEvents() {
  const label = (event) => `${clock(event.start_s, true)} · ${night.types[event.type].name} · ${event.length}`;
  byId("events").append(...night.events.map((event) => new Option(label(event))));
  byId("events").addEventListener("change", (change) => choose(change.target.selectedIndex));
  byId("previous").addEventListener("click", () => choose(chosen - 1));
  byId("next").addEventListener("click", () => choose(chosen + 1));
  for (const index of Object.keys(night.clips).map(Number)) {
    const button = Object.assign(document.createElement("button"), { textContent: `▶ ${label(night.events[index])}` });
    button.addEventListener("click", () => {
      choose(index);
      byId("player").play().catch(() => {}); // choosing another event before it starts cancels it
    });
    byId("clips").append(button);
  }
  describeEvent();
  onWidth(byId("closeup"), drawCloseup);
}

onWidth(chart, drawNight);
connectChart();
if (night.events.length) connectEvents();
