// Looking through, and listening to, a night that has no marks.
/* global byId, night, canvas, timeOf, showTime, pointAt, onKey */
"use strict";
const STRETCH_S = 120;
const slider = byId("when");

function showStretch(by) {
  slider.valueAsNumber += by;
  const start_s = STRETCH_S * slider.valueAsNumber;
  byId("previous").disabled = slider.value === slider.min;
  byId("next").disabled = slider.value === slider.max;
  showTime(start_s, Math.min(start_s + STRETCH_S, Math.max(night.duration_s, start_s + 1)), start_s);
  return true;
}

slider.max = Math.max(0, Math.ceil(night.duration_s / STRETCH_S) - 1);
slider.value = Math.floor(night.sound_start_s / STRETCH_S);
slider.addEventListener("change", () => showStretch(0));
byId("previous").addEventListener("click", () => showStretch(-1));
byId("next").addEventListener("click", () => showStretch(1));
canvas.addEventListener("click", ({ offsetX }) => pointAt(timeOf(offsetX)));
onKey((key) => (key === "ArrowLeft" && showStretch(-1)) || (key === "ArrowRight" && showStretch(1)));
showStretch(0);
