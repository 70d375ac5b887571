// Keeps the banner of every page true to whether a night is being recorded.
/* global byId, send */
"use strict";
const RECORDING_POLL_MS = 5000;

async function showRecording() {
  const banner = byId("recording");
  const answer = await send("GET", banner.dataset.ask).catch(() => null);
  const was = banner.dataset.state;
  if (!answer) banner.dataset.state = was === "on" ? "interrupted" : was; // nothing can be saved
  else banner.dataset.state = answer.state === "off" && was !== "off" ? "ended" : answer.state;
  const title = document.title.replace(/^● /, "");
  document.title = banner.dataset.state === "on" ? `● ${title}` : title;
  setTimeout(showRecording, RECORDING_POLL_MS);
}

if (byId("recording")) showRecording();
