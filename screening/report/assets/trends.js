// The cohort's nights from left to right, for everyone or for one person.
/* global Plotly, byId, INK, MUTED, CHART_CONFIG, plain, axisId, stackedLayout, onWidth */
const cohort = JSON.parse(byId("data").textContent);
const BAND_COLOURS = ["#f1f6f9", "#fdf6e3", "#fcebdc", "#f8e1dc"];
const MOST_LETTERS = 14;
const MOST_BORDERS = 40; // lines between people
const trend = byId("trend");
const counted = cohort.nights.filter((night) => !night.copy_of);
let shown = counted;

const shortened = (text) => (text.length > MOST_LETTERS ? `${text.slice(0, MOST_LETTERS - 1)}…` : text);
function widthOf(text) {
  const font = `11px ${getComputedStyle(document.body).fontFamily}`;
  return Object.assign(document.createElement("canvas").getContext("2d"), { font }).measureText(text).width;
}

const MARGINS = { left: 32, right: 10 + Math.max(...cohort.grades.map(widthOf)) };
const hover = () => ({
  text: shown.map((night) => plain(`${night.person} · ${night.night}`)),
  customdata: shown.map((night) => night.link),
  hovertemplate: "%{text}  <b>%{y:.1f}</b><extra></extra>",
});

function indexPanel(height) {
  const top = 1.05 * shown.reduce((most, night) => Math.max(most, night.interval?.[1] ?? night.index), 40);
  const reach = (end) => shown.map((night) => (night.interval ? Math.abs(night.interval[end] - night.index) : 0));
  const points = {
    y: shown.map((night) => night.index),
    mode: "markers",
    marker: {
      color: shown.map((night) => (night.weak ? "#fff" : INK)),
      line: { color: INK, width: 1.5 },
      size: shown.length > 100 ? 3 : 8,
    },
    error_y: { array: reach(1), arrayminus: reach(0), color: MUTED, thickness: 1, width: 0 },
    cliponaxis: false,
    ...hover(),
  };
  // The line joins one person's nights, and breaks between people.
  const joined = shown.flatMap((night, x) =>
    [...(x && shown[x - 1].person !== night.person ? [[x, null]] : []), [x, night.index]]);
  const line = { x: joined.map(([x]) => x), y: joined.map(([, y]) => y), mode: "lines", hoverinfo: "skip" };
  const tickvals = [...cohort.bands, 60, 90, 120];
  return {
    title: cohort.titles.index,
    height,
    axis: { range: [0, top], tickvals, showgrid: false },
    traces: [{ ...line, line: { color: INK, width: 1.2 } }, points],
    top,
  };
}

function barPanel(title, key, perUnit, colour) {
  const y = shown.map((night) => (night[key] === null ? null : night[key] / perUnit));
  if (y.every((value) => value === null)) return null;
  const bars = { type: "bar", y, width: Math.min(0.6, shown.length / 30), marker: { color: colour }, textposition: "none" };
  return { title, height: 64, axis: { rangemode: "nonnegative", nticks: 4 }, traces: [{ ...bars, ...hover() }] };
}

function addBands(layout, top) {
  cohort.bands.forEach((y0, i) => {
    const y1 = cohort.bands[i + 1] ?? top;
    const band = { type: "rect", xref: "paper", x0: 0, x1: 1, y0, y1, layer: "below", line: { width: 0 } };
    layout.shapes.push({ ...band, fillcolor: BAND_COLOURS[i] });
    const text = plain(cohort.grades[i]);
    layout.annotations.push({ text, xref: "paper", x: 1, xanchor: "left", xshift: 4, y: (y0 + y1) / 2, showarrow: false });
  });
}

// Name the nights of one person, or else each person under the middle of their nights.
function namedTicks(pixels) {
  const firsts = [...shown.keys()].filter((x) => !x || shown[x - 1].person !== shown[x].person);
  const wanted = firsts.length > 1
    ? firsts.map((x, i) => [(x + (firsts[i + 1] ?? shown.length) - 1) / 2, shown[x].person])
    : shown.map((night, x) => [x, night.named_by_start ? night.day : night.night]);
  const room = 14 + wanted.reduce((most, [, name]) => Math.max(most, widthOf(shortened(name))), 0);
  const inside = ([x, name]) => {
    const [at, half] = [((x + 0.5) * pixels) / shown.length, widthOf(shortened(name)) / 2];
    return at - half >= -MARGINS.left && at + half <= pixels + MARGINS.right;
  };
  const kept = [];
  for (const tick of wanted.filter(inside)) {
    if (!kept.length || ((tick[0] - kept.at(-1)[0]) * pixels) / shown.length >= room) kept.push(tick);
  }
  const ticks = { tickvals: kept.map(([x]) => x), ticktext: kept.map(([, name]) => plain(shortened(name))) };
  const borders = firsts.length <= MOST_BORDERS ? firsts.slice(1).map((x) => x - 0.5) : [];
  return { ...ticks, minor: { tickvals: borders, showgrid: true, gridcolor: "#b9c1c9" } };
}

function drawTrend(width = trend.clientWidth, height = 260) {
  const panels = [
    indexPanel(height),
    barPanel(cohort.titles.t90, "t90_s", 60, "#0072b2"),
    barPanel(cohort.titles.scored, "scored_s", 3600, "#7d8fa1"),
  ].filter(Boolean);
  const layout = stackedLayout(panels, { width, ...MARGINS });
  Object.assign(layout.xaxis, { range: [-0.5, shown.length - 0.5], showgrid: false, ...namedTicks(width - MARGINS.left - MARGINS.right) });
  addBands(layout, panels[0].top);
  const data = panels.flatMap((panel, row) => panel.traces.map((trace) => ({ ...trace, yaxis: axisId(row) })));
  Plotly.react(trend, data, { ...layout, dragmode: false }, CHART_CONFIG);
}

byId("person")?.addEventListener("change", ({ target }) => {
  const wanted = (night) => !target.selectedIndex || night.person === cohort.people[target.selectedIndex - 1];
  shown = counted.filter(wanted);
  for (const part of document.querySelectorAll("[data-whose]")) part.hidden = part.dataset.whose !== target.value;
  [...byId("nights").tBodies[0].rows].forEach((row, i) => { row.hidden = !wanted(cohort.nights[i]); });
  drawTrend();
});
// On a phone a row becomes a card, whose cells need their headings beside them.
for (const table of document.querySelectorAll(".wide table")) {
  const titles = [...table.tHead.rows[0].cells].map((cell) => cell.textContent);
  for (const cell of table.querySelectorAll("td:not(.error)")) cell.dataset.title = titles[cell.cellIndex];
}
onWidth(trend, () => drawTrend());
trend.on("plotly_click", ({ points }) => {
  if (points[0].customdata) location.href = `./${points[0].customdata}`;
});
addEventListener("beforeprint", () => drawTrend(700, 170));
addEventListener("afterprint", () => drawTrend());
