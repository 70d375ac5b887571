// The cohort's nights from left to right, for everyone or for one person.
const cohort = JSON.parse(byId("data").textContent);
const BAND_COLOURS = ["#f1f6f9", "#fdf6e3", "#fcebdc", "#f8e1dc"];
const MOST_LETTERS = 14;
const trend = byId("trend");
let shown = cohort.nights;

const label = (night) => (shown.some((other) => other.person !== night.person) ? `${night.person} · ` : "") + night.night;
const shortened = (text) => (text.length > MOST_LETTERS ? `${text.slice(0, MOST_LETTERS - 1)}…` : text);
const hover = () => ({
  text: shown.map((night) => plain(`${night.person} · ${night.night}`)),
  customdata: shown.map((night) => night.link),
  hovertemplate: "%{text}  <b>%{y:.1f}</b><extra></extra>",
});

function indexPanel() {
  const top = 1.05 * shown.reduce((most, night) => Math.max(most, night.interval?.[1] ?? night.index), 40);
  const reach = (end) => shown.map((night) => (night.interval ? Math.abs(night.interval[end] - night.index) : 0));
  const points = {
    y: shown.map((night) => night.index),
    mode: "markers",
    marker: { color: INK, size: shown.length > 100 ? 4 : 9 },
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
    height: 260,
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
    layout.annotations.push({ text, xref: "paper", x: 1, xanchor: "left", y: (y0 + y1) / 2, showarrow: false });
  });
}

function drawTrend(width = trend.clientWidth) {
  const panels = [
    indexPanel(),
    barPanel(cohort.titles.t90, "t90_s", 60, "#0072b2"),
    barPanel(cohort.titles.scored, "scored_s", 3600, "#7d8fa1"),
  ].filter(Boolean);
  const layout = stackedLayout(panels, { width, left: 32, right: 62 });
  const every = Math.ceil(shown.length / Math.floor((width - 94) / 100));
  const tickvals = shown.map((_, x) => x).filter((x) => x % every === 0);
  const ticktext = tickvals.map((x) => plain(shortened(label(shown[x]))));
  Object.assign(layout.xaxis, { range: [-0.5, shown.length - 0.5], tickvals, ticktext, showgrid: false });
  addBands(layout, panels[0].top);
  const data = panels.flatMap((panel, row) => panel.traces.map((trace) => ({ ...trace, yaxis: axisId(row) })));
  Plotly.react(trend, data, { ...layout, dragmode: false }, CHART_CONFIG);
}

byId("person")?.addEventListener("change", ({ target }) => {
  const wanted = (night) => !target.selectedIndex || night.person === cohort.people[target.selectedIndex - 1];
  shown = cohort.nights.filter(wanted);
  [...byId("nights").tBodies[0].rows].forEach((row, i) => { row.hidden = !wanted(cohort.nights[i]); });
  drawTrend();
});
onWidth(trend, () => drawTrend());
trend.on("plotly_click", ({ points }) => {
  if (points[0].customdata) location.href = `./${points[0].customdata}`;
});
addEventListener("beforeprint", () => drawTrend(700));
addEventListener("afterprint", () => drawTrend());
