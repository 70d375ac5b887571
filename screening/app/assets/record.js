// The recording page: a trial with a live verdict, then the night, streamed a second at a time.
/* global byId, page, withQuery, send, showProblem, go, followJob */
"use strict";
const record = JSON.parse(byId("record-data").textContent);
const EFFECTS = ["echoCancellation", "noiseSuppression", "autoGainControl", "voiceIsolation"];
const TRIAL_CHUNKS = { least: 30, most: 60, every: 5 };
const QUEUE_CHUNKS = 120; // kept while the program does not answer; older ones leave a gap
const STALLED_MS = 5000;
const ANSWER_MS = 20000;
const METER_DB = 90;
const ENDING = [403, 409, 410]; // after these, no retry can succeed
const askForWakeLock = () => navigator.wakeLock?.request("screen").catch(() => null);
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

let microphone = null; // { track, context }, while it is open
let openings = 0;
let heardAt = 0;
let soundAt = 0; // when it last gave anything but zeros
let trial = null; // { chunks, count, asking }
let night = null; // { tab, number, queue, sending, fault, endsAt, deviceId, reopening }
let awake = { refused: false, lock: null };

// The microphone

function closeMicrophone() {
  openings++;
  microphone?.track.stop();
  microphone?.context.close();
  microphone = null;
  showLevel(-Infinity);
}

async function openMicrophone(deviceId) {
  closeMicrophone();
  const opening = openings;
  const audio = Object.fromEntries(EFFECTS.map((effect) => [effect, false]));
  if (deviceId) audio.deviceId = { exact: deviceId };
  const stream = await navigator.mediaDevices.getUserMedia({ audio }).catch((error) => {
    throw new Error(record.errors[error.name] ?? record.errors.NotReadableError);
  });
  const [track] = stream.getAudioTracks();
  if (opening !== openings) return track.stop();
  // At the microphone's own rate, so that only the program resamples.
  const context = new AudioContext({ sampleRate: track.getSettings().sampleRate, latencyHint: "playback" });
  microphone = { track, context };
  heardAt = soundAt = performance.now();
  await context.audioWorklet.addModule(record.worklet);
  if (opening !== openings) return;
  const chunks = new AudioWorkletNode(context, "chunks");
  chunks.port.onmessage = ({ data }) => opening === openings && hear(data);
  microphone.source = context.createMediaStreamSource(stream);
  microphone.source.connect(chunks).connect(context.destination); // it puts out silence
  context.resume();
}

function hear(data) {
  if (microphone.track.readyState !== "live") return;
  heardAt = performance.now();
  if (data.levelDb > -Infinity) soundAt = heardAt;
  if (!data.samples) showLevel(data.levelDb);
  else if (night) keep(data);
  else if (trial) judge(data);
}

function showLevel(levelDb) {
  const share = Math.min(1, Math.max(0, 1 + levelDb / METER_DB));
  const meter = byId(night ? "night-level" : "level");
  meter.style.setProperty("--level", share);
  meter.ariaValueNow = Math.round(100 * share);
}

async function microphones() {
  const devices = await navigator.mediaDevices.enumerateDevices();
  return devices.filter((device) => device.kind === "audioinput");
}

async function listMicrophones() {
  const chosen = microphone?.track.getSettings().deviceId;
  const options = (await microphones()).map(({ label, deviceId }) => new Option(label, deviceId, false, deviceId === chosen));
  byId("microphone").replaceChildren(...options);
}

function showEffects() {
  const settings = microphone.track.getSettings();
  const on = EFFECTS.filter((effect) => settings[effect]);
  const untold = EFFECTS.slice(0, 3).some((effect) => !(effect in settings));
  byId("processed").hidden = !on.length;
  byId("effects").textContent = on.map((effect) => record.effects[effect]).join(" · ");
  byId("untold").hidden = on.length > 0 || !untold;
  byId("unprocessed").hidden = on.length > 0 || untold;
}

// The trial

async function listen(deviceId) {
  trial = null;
  byId("start").disabled = true;
  showVerdict(null);
  await openMicrophone(deviceId);
  // A night carries on with its own microphone, whose id changes with the page's address.
  const own = !deviceId && (await microphones()).find(({ label }) => label === record.microphone);
  if (own && own.label !== microphone?.track.label) await openMicrophone(own.deviceId);
  if (!microphone) return;
  trial = { chunks: [], count: 0, asking: false };
  showEffects();
  await listMicrophones();
  byId("try").hidden = true;
  byId("listening").hidden = byId("start").disabled = false;
  byId("start-hint").hidden = true;
}

async function judge(chunk) {
  const own = trial;
  own.chunks = [...own.chunks, chunk.samples].slice(-TRIAL_CHUNKS.most);
  byId("trial-progress").value = ++own.count / TRIAL_CHUNKS.least;
  if (own.count < TRIAL_CHUNKS.least || own.count % TRIAL_CHUNKS.every || own.asking) return;
  own.asking = true;
  const verdict = await put(record.trial, { rate_hz: chunk.rateHz }, joined(own.chunks)).catch((error) => error);
  own.asking = false;
  if (own === trial) showVerdict(verdict);
}

// Not a Blob, which the browser may put on the disk.
function joined(chunks) {
  const samples = new Float32Array(chunks.reduce((sum, chunk) => sum + chunk.length, 0));
  chunks.reduce((at, chunk) => (samples.set(chunk, at), at + chunk.length), 0);
  return samples;
}

function showVerdict(verdict) {
  byId("waiting").hidden = Boolean(verdict);
  byId("verdict").hidden = !verdict;
  if (!verdict) return;
  byId("verdict").className = verdict.usable ? "usable" : "unusable";
  const title = verdict.message ?? (verdict.usable ? record.usable : record.unusable);
  if (byId("verdict-title").textContent !== title) byId("verdict-title").textContent = title;
  byId("figures").textContent = verdict.figures?.join(" · ") ?? "";
  byId("problems").replaceChildren(...(verdict.problems ?? []).map((texts) => {
    const item = document.createElement("li");
    item.append(...["b", "p"].map((tag, at) => Object.assign(document.createElement(tag), { textContent: texts[at] })));
    return item;
  }));
}

async function put(address, values, body) {
  const options = { method: "PUT", body, signal: AbortSignal.timeout(ANSWER_MS) };
  const response = await fetch(withQuery(address, Object.entries(values)), options).catch(() => null);
  const answer = await response?.json().catch(() => null);
  if (response?.ok && answer) return answer;
  throw Object.assign(new Error(answer?.error ?? record.unreachable), { status: response?.status });
}

// The night

async function start() {
  const { label } = microphone.track;
  const { deviceId } = microphone.track.getSettings();
  const answer = await send("POST", withQuery(record.start, Object.entries({
    person: byId("person").value,
    microphone: label,
    utc_offset_s: -60 * new Date().getTimezoneOffset(),
    tab: sessionStorage.tab ?? "",
  })));
  trial = null;
  night = { tab: answer.tab, number: 0, queue: [], deviceId };
  sessionStorage.tab = answer.tab;
  noteSaved(night, answer);
  document.documentElement.classList.add("dark");
  document.activeElement.blur();
  stayAwake();
  showNight();
}

function noteSaved(own, answer) {
  Object.assign(own, { fault: null, endsAt: Date.now() + 1000 * answer.left_s });
  byId("saved").textContent = answer.saved;
}

function keep(chunk) {
  night.queue.push({ ...chunk, number: night.number++ });
  if (night.queue.length > QUEUE_CHUNKS) night.queue.shift();
  night.sending ??= sendQueue(night);
}

// One at a time and in order. The program ignores a chunk that it has already.
async function sendQueue(own) {
  try {
    while (own.queue.length) {
      const [chunk] = own.queue;
      const values = { tab: own.tab, number: chunk.number, start_s: chunk.startS, rate_hz: chunk.rateHz };
      noteSaved(own, await put(record.sound, values, chunk.samples));
      if (own.queue[0] === chunk) own.queue.shift();
    }
  } catch (error) {
    own.fault = error.message;
    if (ENDING.includes(error.status) && own === night) end(error.message);
  }
  own.sending = null;
}

// Each second: the limit, a microphone that was unplugged or has stalled, and the screen.
async function watch() {
  const lost = performance.now() - heardAt > STALLED_MS;
  byId("unplugged").hidden = !trial || !lost;
  if (!night) return;
  const own = night;
  if (Date.now() > own.endsAt) return end(record.limit);
  if (awake.lock?.released) stayAwake();
  showNight();
  if (lost && !own.reopening) {
    own.reopening = true;
    own.number++; // a number that is skipped marks a break
    await openMicrophone(own.deviceId).catch(() => pause(STALLED_MS));
    own.reopening = false;
  }
}

function showNight() {
  const silent = !microphone || performance.now() - soundAt > STALLED_MS;
  const fault = night.fault ?? (silent ? record.silent : "");
  showState(fault ? "fault" : "on", fault);
  byId("asleep").hidden = !awake.refused;
}

function showState(state, why) {
  byId("night").dataset.state = state;
  document.title = `${state === "on" ? "●" : "○"} ${record.states[state]}`;
  for (const [id, text] of [["night-title", record.states[state]], ["fault", why]]) {
    if (byId(id).textContent !== text) byId(id).textContent = text;
  }
}

// The browser drops the lock whenever the tab is hidden.
async function stayAwake() {
  if (!night || document.hidden) return;
  const lock = await askForWakeLock();
  awake.lock?.release();
  awake = { refused: !lock, lock };
  if (!night) lock?.release();
}

function end(why) {
  night = null;
  closeMicrophone();
  awake.lock?.release();
  sessionStorage.removeItem("tab");
  byId("confirm").close();
  byId("asleep").hidden = true;
  showState("ended", why);
}

async function finish() {
  const own = night;
  end("");
  await Promise.race([own.sending, pause(STALLED_MS)]);
  const answer = await send("POST", record.stop);
  await (answer.job ? followJob() : go(answer.location));
}

// The page

async function warnBeforehand() {
  const lock = await askForWakeLock();
  byId("no-lock").hidden = Boolean(lock) || document.hidden;
  lock?.release();
  const battery = await navigator.getBattery?.();
  if (!battery) return;
  battery.onchargingchange = () => { byId("battery").hidden = battery.charging; };
  battery.onchargingchange();
}

// A tab that was reloaded in the night carries on by itself.
async function carryOn() {
  await listen();
  await start();
}

byId("try").addEventListener("click", () => listen().then(warnBeforehand).catch(showProblem));
byId("microphone").addEventListener("change", ({ target }) => listen(target.value).catch(showProblem));
byId("start").addEventListener("click", async () => {
  if (!byId("person").reportValidity()) return;
  byId("start").disabled = true;
  try {
    await start();
    document.documentElement.requestFullscreen?.().catch(() => {}); // the browser's own bars are bright
  } catch (error) {
    showProblem(error);
  }
  byId("start").disabled = false;
});
byId("stop").addEventListener("click", () => finish().catch(showProblem));
navigator.mediaDevices?.addEventListener("devicechange", () => trial && listMicrophones());
document.addEventListener("visibilitychange", stayAwake);
addEventListener("beforeunload", (event) => night && event.preventDefault());
addEventListener("pagehide", () => night && fetch(withQuery(record.leave, [["tab", night.tab]]), { method: "POST", keepalive: true }));
addEventListener("pageshow", (event) => event.persisted && location.reload());
setInterval(watch, 1000);
byId("unable").hidden = Boolean(navigator.mediaDevices && window.AudioWorkletNode);
byId("try").disabled = !byId("unable").hidden;
if (record.unfinished && sessionStorage.tab && !page.busy) carryOn().catch(showProblem);
else sessionStorage.removeItem("tab");
