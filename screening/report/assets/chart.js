// What the night's chart and the trend chart share: panels stacked over one x axis.
/* global inflate */
/* exported byId, CHART_CONFIG, stackedLayout, onWidth */
const byId = (id) => document.getElementById(id);

// A page that stands alone carries Plotly compressed. A script that is added so runs at once.
if (byId("plotly")) {
  const textContent = new TextDecoder().decode(inflate(byId("plotly").textContent));
  byId("plotly").replaceWith(Object.assign(document.createElement("script"), { textContent }));
}

const INK = "#1b2733";
const MUTED = "#55616d";
const GRID = "#e6eaee";
const CHART_CONFIG = { displayModeBar: false, showTips: false, doubleClick: false, showAxisDragHandles: false };

// Plotly reads its labels as markup, so any text from a file or a name goes through this.
const plain = (text) => String(text).replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
const axisId = (row) => (row ? `y${row + 1}` : "y");

// Each panel is { title, height, axis }, in pixels, and has its title in the gap above it.
function stackedLayout(panels, { width, left, right = 8, bottom = 26, gap = 30, fontSize = 12 }) {
  const total = panels.reduce((sum, panel) => sum + gap + panel.height, 0);
  const layout = {
    width,
    height: total + bottom,
    margin: { l: left, r: right, t: 0, b: bottom, pad: 2, autoexpand: false },
    font: { family: getComputedStyle(document.body).fontFamily, size: fontSize - 1, color: MUTED },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "#f8fafb",
    hoverlabel: { bgcolor: "#fff", bordercolor: MUTED, font: { color: INK } },
    showlegend: false,
    annotations: [],
    shapes: [],
  };
  let above = 0;
  panels.forEach((panel, row) => {
    const top = 1 - (above + gap) / total;
    above += gap + panel.height;
    layout[axisId(row).replace("y", "yaxis")] = {
      domain: [Math.max(0, 1 - above / total), top],
      fixedrange: true,
      zeroline: false,
      gridcolor: GRID,
      ...panel.axis,
    };
    layout.annotations.push({
      text: `<b>${plain(panel.title)}</b>`,
      font: { size: fontSize, color: INK },
      showarrow: false,
      xref: "paper", x: 0, xanchor: "left", xshift: -2,
      yref: "paper", y: top, yanchor: "bottom",
    });
  });
  layout.xaxis = { anchor: axisId(panels.length - 1), zeroline: false, gridcolor: GRID, tickangle: 0 };
  return layout;
}

// Draw now, and again whenever the element's width changes.
function onWidth(element, draw) {
  let drawnWidth = element.clientWidth;
  draw();
  new ResizeObserver(() => {
    if (element.clientWidth && element.clientWidth !== drawnWidth) requestAnimationFrame(draw);
    drawnWidth = element.clientWidth || drawnWidth;
  }).observe(element);
}
