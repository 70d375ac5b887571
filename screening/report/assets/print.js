// Fit the report to two pages, however many sensors and notes the night has.
/* global Plotly, byId, night, figure, wholeNight, LABEL_MARGIN */
const PAPER = { width: 700, height: 940 }; // CSS pixels that both A4 and Letter have inside the margins
const SMALLEST_FIT = 0.66; // smaller print is worse than a third page
const PRINTED = { width: PAPER.width, left: LABEL_MARGIN - 12, right: 14, bottom: 18, gap: 19, fontSize: 10, laneHeight: 11 };
const SQUEEZE = { least: 0.42, most: 1.3 };

const heightFrom = (first, last) => last.getBoundingClientRect().bottom - first.getBoundingClientRect().top;

function shrinkUntil(element, fits) {
  for (let fit = 1; fit >= SMALLEST_FIT && !fits(); fit -= 0.02) element.style.setProperty("--fit", fit);
}

function fitPages() {
  const total = (height) => night.panels.reduce((sum, panel) => sum + height(panel), 0);
  const fixed = PRINTED.bottom + total((panel) => PRINTED.gap + (panel.lanes?.length ?? 0) * PRINTED.laneHeight);
  const lines = total((panel) => panel.height ?? 0);
  const squeeze = () => (PAPER.height - heightFrom(document.querySelector("header"), byId("night")) - fixed) / lines;
  shrinkUntil(byId("result"), () => squeeze() >= SQUEEZE.least);
  shrinkUntil(byId("clinical"), () => heightFrom(byId("clinical"), document.querySelector("footer")) <= PAPER.height);
  return Math.min(Math.max(squeeze(), SQUEEZE.least), SQUEEZE.most);
}

// A script cannot measure a printed page, so the print style is worn for a moment, between two paints.
function inPrintStyle(measure) {
  const [phone, print] = [byId("phone-style"), byId("print-style")];
  const media = [phone.media, print.media];
  [phone.media, print.media] = ["not all", "all"];
  const measured = measure();
  [phone.media, print.media] = media;
  return measured;
}

const printed = figure(night.panels, wholeNight, { ...PRINTED, squeeze: inPrintStyle(fitPages) });
Plotly.newPlot("printed", printed.data, printed.layout, { staticPlot: true });
