// A stretch of the night as a Plotly figure. Times are seconds from the start of the night.
/* global inflate, byId, MUTED, plain, axisId, stackedLayout */
/* exported figure */
const night = JSON.parse(byId("data").textContent);
const BREATH_S = 4;
const TICK_STEPS_S = [5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14400, 21600, 43200, 86400];

for (const panel of night.panels.filter((one) => one.samples)) {
  const steps = new Int16Array(inflate(panel.samples).buffer);
  panel.values = Array.from(steps, (n) => (n === panel.missing ? null : n * panel.unit));
}

// The wall clock, or the time from the start where the files carry no clock.
function clock(time_s, withSeconds) {
  const two = (n) => String(Math.floor(n)).padStart(2, "0");
  const total = Math.round(time_s + (night.clock_s ?? 0));
  const hours = night.clock_s === null ? Math.floor(total / 3600) : two((total / 3600) % 24);
  return `${hours}:${two((total / 60) % 60)}${withSeconds ? `:${two(total % 60)}` : ""}`;
}

function clockTicks([from, to], pixels) {
  const fits = (step) => (step / (to - from)) * pixels >= (step < 60 ? 72 : 52);
  const step = TICK_STEPS_S.find(fits) ?? TICK_STEPS_S.at(-1);
  const offset = night.clock_s ?? 0;
  const tickvals = [];
  for (let t = Math.ceil((from + offset) / step) * step - offset; t <= to; t += step) tickvals.push(t);
  return { tickvals, ticktext: tickvals.map((t) => clock(t, step < 60)) };
}

// The samples in view, as lists of the indices that share a pixel and hold a reading.
function bucketsOf({ values, start_s, step_s }, [from, to], pixels) {
  const first = Math.max(0, Math.floor((from - start_s) / step_s));
  const stop = Math.min(values.length, Math.ceil((to - start_s) / step_s) + 1);
  const size = Math.max(1, Math.round((stop - first) / pixels));
  const buckets = [];
  for (let at = first; at < stop; at += size) {
    const bucket = [];
    for (let i = at; i < Math.min(at + size, stop); i++) if (values[i] !== null) bucket.push(i);
    buckets.push(bucket);
  }
  return buckets;
}

// Each pixel's lowest and highest sample, so that no dip is lost. A null is a gap.
function extremes({ values, start_s, step_s }, buckets) {
  return buckets.flatMap((bucket) => {
    if (!bucket.length) return [[null, null]];
    const low = bucket.reduce((best, i) => (values[i] < values[best] ? i : best));
    const high = bucket.reduce((best, i) => (values[i] > values[best] ? i : best));
    return [...new Set([low, high].sort((a, b) => a - b))].map((i) => [start_s + i * step_s, values[i]]);
  });
}

// The outline of each pixel's typical swing. Where whole breaths share a pixel their extremes fill
// the panel, but this narrows wherever breathing pauses.
function outline({ values, start_s, step_s }, buckets) {
  const stretches = [[]];
  for (const bucket of buckets) {
    if (!bucket.length) {
      stretches.push([]);
      continue;
    }
    const seen = bucket.map((i) => values[i]);
    const mean = seen.reduce((sum, value) => sum + value) / seen.length;
    const swing = Math.sqrt((2 * seen.reduce((sum, value) => sum + (value - mean) ** 2, 0)) / seen.length);
    const time_s = start_s + ((bucket[0] + bucket.at(-1)) / 2) * step_s;
    stretches.at(-1).push([time_s, Math.min(mean + swing, Math.max(...seen)), Math.max(mean - swing, Math.min(...seen))]);
  }
  return stretches.filter((stretch) => stretch.length).flatMap((stretch) =>
    [...stretch.map(([t, top]) => [t, top]), ...stretch.map(([t, , bottom]) => [t, bottom]).reverse(), [null, null]]);
}

function lineTrace(panel, view, pixels) {
  const pixel_s = (view[1] - view[0]) / pixels;
  const outlined = panel.breaths && pixel_s >= BREATH_S;
  const held = panel.step_s >= 30; // a value for a whole minute is a step, not a point
  const points = (outlined ? outline : extremes)(panel, bucketsOf(panel, view, pixels));
  if (held && points.at(-1)?.[0]) points.push([points.at(-1)[0] + panel.step_s, points.at(-1)[1]]);
  return {
    x: points.map(([t]) => t),
    y: points.map(([, value]) => value),
    line: { color: panel.colour, width: outlined ? 0.4 : pixel_s > 1 ? 0.9 : 1.4, shape: held ? "hv" : "linear" },
    text: points.map(([t]) => clock(t, true)),
    hovertemplate: `%{text}  <b>%{y:.${panel.decimals}f}</b><extra></extra>`,
    ...(outlined && { fill: "toself", fillcolor: `${panel.colour}88`, hoveron: "points" }),
  };
}

function linePanel(panel, view, { pixels, squeeze }) {
  const traces = [lineTrace(panel, view, pixels)];
  const seen = traces[0].y.filter((value) => value !== null);
  const low = Math.max(panel.most[0], Math.min(panel.least[0], ...seen));
  const high = Math.min(panel.most[1], Math.max(panel.least[1], ...seen));
  const margin = (high - low) * 0.06;
  const height = panel.height * squeeze;
  if (panel.guide !== null) {
    const line = { color: MUTED, width: 1, dash: "3px,3px" };
    traces.push({ x: view, y: [panel.guide, panel.guide], line, hoverinfo: "skip" });
  }
  const axis = { range: [low - margin, high + margin], ...valueTicks(low, high, height) };
  return { title: panel.title, height, axis, traces };
}

function valueTicks(low, high, height) {
  const fits = (step) => (step / (high - low)) * height >= Math.min(17, height / 2.4);
  const centred = low < 0 && high <= 3; // effort and airflow have no unit
  return { tick0: 0, dtick: [1, 2, 5, 10, 20, 50, 100].find(fits) ?? 200, showticklabels: !centred };
}

// One row a kind. Every span is at least a pixel wide, so that none vanishes in a long view.
function lanesPanel(panel, [from, to], { pixels, laneHeight }) {
  const pixel_s = (to - from) / pixels;
  const traces = panel.lanes.map((lane, row) => {
    const spans = lane.spans.filter(([start, end]) => end >= from && start <= to);
    const x = spans.flatMap(([start, end]) => [start, Math.max(end, start + pixel_s), null]);
    return {
      x,
      y: x.map((t) => (t === null ? null : row)),
      line: { color: lane.colour, width: laneHeight * 0.72, simplify: false },
      text: spans.flatMap(([start, end, why]) =>
        Array(3).fill(`${clock(start, true)}–${clock(end, true)}  ${plain(why ?? lane.name)}`)),
      hovertemplate: "%{text}<extra></extra>",
    };
  });
  const axis = {
    range: [panel.lanes.length - 0.5, -0.5],
    tickvals: panel.lanes.map((_, row) => row),
    ticktext: panel.lanes.map((lane) => plain(lane.name)),
    showgrid: false,
  };
  return { title: panel.title, height: panel.lanes.length * laneHeight, axis, traces };
}

// Shade the spans in every panel, as one shape a panel however many spans there are.
function shading(spans, [from, to], layout, panelCount, style) {
  const seen = spans.filter(([start, end]) => end > from && start < to);
  if (!seen.length) return [];
  return Array.from({ length: panelCount }, (_, row) => {
    const [bottom, top] = layout[axisId(row).replace("y", "yaxis")].domain;
    const path = seen.map(([start, end]) => `M${start},${bottom}L${end},${bottom}L${end},${top}L${start},${top}Z`);
    return { type: "path", path: path.join(""), xref: "x", yref: "paper", line: { width: 0 }, ...style };
  });
}

// `size` holds the chart's width and margins; `squeeze` scales the panels' heights.
function figure(panels, view, { chosen, squeeze = 1, laneHeight = 18, ...size }) {
  const room = { pixels: size.width - size.left - size.right, squeeze, laneHeight };
  const drawn = panels.map((panel) => (panel.lanes ? lanesPanel : linePanel)(panel, view, room));
  const layout = stackedLayout(drawn, size);
  Object.assign(layout.xaxis, { range: [...view], ...clockTicks(view, room.pixels) });
  layout.shapes = shading(night.unscorable, view, layout, drawn.length, { fillcolor: "rgba(110,120,130,0.22)" });
  if (chosen) {
    const colour = night.types[chosen.type].colour;
    const style = { fillcolor: `${colour}22`, line: { width: 1, color: `${colour}aa` } };
    layout.shapes.push(...shading([[chosen.start_s, chosen.end_s]], view, layout, drawn.length, style));
  }
  const data = drawn.flatMap((panel, row) =>
    panel.traces.map((trace) => ({ type: "scatter", mode: "lines", yaxis: axisId(row), ...trace })));
  return { data, layout };
}
