// The page's place, and what its buttons and the pointer do.

import { Gallery } from "./gallery.js";
import { listenToKeys } from "./keys.js";
import { loadMask } from "./masks.js";
import { newId, Outbox } from "./outbox.js";
import { $, described, plural, showPanel } from "./panel.js";
import { Viewer } from "./viewer.js";

const SEEING_MILLISECONDS = 280; // a quicker answer is a double tap, since nobody has seen its point
const TOAST_MILLISECONDS = 4000;
const GONE = "The server is gone, so no answers are taken. Those that reached it are kept. "
  + "Start t2s label again, and open the address that it prints.";
const HASHES = { train: "teach", test: "measure", gallery: "gallery", paint: "image" };

const page = { ...placeInAddress(), showsMask: true, brushClass: sessionStorage.brushClass, undone: [], refusal: "" };
const outbox = new Outbox({ query: () => ({ image: page.number ?? "" }), changed: render, refused });
const viewer = new Viewer($("#picture"), $("#closeup"));
const gallery = new Gallery({ state: () => outbox.state, go });
const images = new Map(); // by number: the name and size of those that have been opened
let mask = {};
let isFetchingMask = false;
let toastTimer = 0;

function placeInAddress() {
  const [name, number] = location.hash.slice(1).split("/");
  const mode = Object.keys(HASHES).find((each) => HASHES[each] === name) ?? "train";
  const count = Math.max(parseInt(number, 10) || 0, 0);
  return { mode, number: mode === "paint" ? count : null, page: mode === "gallery" ? count : null };
}

function go({ mode, number, page: galleryPage }, image = null) {
  if (image) images.set(image.number, image);
  const hash = `#${[HASHES[mode], number ?? galleryPage].filter((each) => each != null).join("/")}`;
  if (hash !== location.hash) history.pushState(null, "", hash);
  arrive();
}

function arrive() {
  Object.assign(page, placeInAddress());
  viewer.drawn = viewer.marked = viewer.pointer = null;
  if (page.mode === "gallery") gallery.show(page.page).catch((error) => refused(error, 0));
  render();
}

function currentQuestion() {
  return outbox.state?.questions[page.mode]?.[0] ?? null;
}

function render() {
  const { state } = outbox;
  page.blocked = outbox.serverIsGone;
  const alarm = page.blocked ? GONE : page.refusal;
  Object.assign($("#alarm"), { textContent: alarm, hidden: !alarm });
  if (!state) return;
  if (state.opened) images.set(state.opened.number, state.opened);
  const question = currentQuestion();
  viewer.show((page.mode === "paint" ? images.get(page.number) : question?.image) ?? null, question);
  const wantsMask = page.showsMask && page.mode !== "test" && viewer.image !== null;
  viewer.mask = wantsMask && mask.number === viewer.image.number ? mask.picture : null;
  const isMaskOld = wantsMask && (mask.number !== viewer.image.number || mask.version !== state.version || state.learning);
  const strokes = page.mode === "paint" ? state.strokes.filter((each) => each.image.number === page.number) : [];
  const colourOf = (name) => state.colours[state.classes.indexOf(name)] ?? "#fff";
  viewer.strokes = strokes.map((each) => ({ ...each, colour: colourOf(each.class) }));
  viewer.fillsStrokes = isMaskOld;
  if (!state.classes.includes(page.brushClass)) page.brushClass = state.classes.at(-1);
  showPanel(state, { ...page, strokes, waiting: outbox.waiting, isSlow: outbox.isSlow }, { choose, takeBack, markStroke });
  $("#stage").className = page.mode === "paint" ? "painting" : "";
  $("#gallery").hidden = page.mode !== "gallery";
  $("#waiting").hidden = viewer.image !== null;
  $("#waiting").textContent = whyWaiting(state);
  $("#name").textContent = viewer.image?.name ?? "";
  $("#coming").textContent = isMaskOld ? "A new mask is on its way…" : "";
  $("#picture").dataset.mask = viewer.mask ? mask.version : "";
  nameClassAtPointer();
  viewer.draw();
  state.questions[page.mode]?.forEach((each) => viewer.prefetch(each));
  if (wantsMask) fetchMask(state);
  gallery.fetchMasks();
}

function whyWaiting({ read: [read, all] }) {
  if (outbox.waiting) return "Waiting for the server…";
  if (page.mode === "paint") return "Opening the image…";
  if (read >= all) return "Choosing the next points…";
  return page.mode === "test"
    ? "Test points are drawn once the images have been read. You can teach meanwhile."
    : "Reading the first images…";
}

// One at a time, so that quick answers leave no queue of masks that nobody will see.
async function fetchMask(state) {
  const wanted = { number: viewer.image.number, version: state.version };
  if (isFetchingMask || !wanted.version || (mask.number === wanted.number && mask.version === wanted.version)) return;
  isFetchingMask = true;
  mask = { ...wanted, ...await loadMask(wanted.number, state).catch(() => null) };
  isFetchingMask = false;
  render();
}

// Colours alone cannot tell twenty classes apart.
function nameClassAtPointer() {
  const [x, y] = viewer.pointer && viewer.mask ? viewer.placeOf(viewer.pointer) : [];
  const name = x === undefined ? x : outbox.state.classes[mask.classAt(x / viewer.image.width, y / viewer.image.height)];
  $("#guess").textContent = name === undefined ? "" : `The mask says: ${name}`;
}

function toast(text) {
  Object.assign($("#toast"), { textContent: text, hidden: !text });
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => { $("#toast").hidden = true; }, TOAST_MILLISECONDS);
}

function refused(error, lost) {
  const cost = lost > 1 ? `Your last ${plural(lost, "action")} were not kept. ` : "That was not kept. ";
  page.refusal = (lost ? cost : "") + error.message;
  render();
}

function act(verb, entry) {
  page.refusal = "";
  viewer.marked = null;
  toast("");
  outbox.push(verb, entry);
}

function add(entry) {
  page.undone = [];
  act("add", { id: newId(), ...entry });
}

function choose(name, event) {
  const question = currentQuestion();
  if (page.mode === "paint" && name !== null) {
    page.brushClass = sessionStorage.brushClass = name;
    render();
  } else if (question && viewer.millisecondsSeen >= SEEING_MILLISECONDS && !(event?.detail > 1 && viewer.millisecondsSeen < 600)) {
    add({ kind: page.mode, class: name, question });
  } else if (page.mode in outbox.state.questions) {
    toast("That key came before the next point was in view, so it was not taken.");
  }
}

// It goes to where the entry is, so that nothing changes unseen.
function showPlaceOf(entry) {
  if (entry.question) go({ mode: entry.kind });
  if (entry.kind === "stroke") go({ mode: "paint", number: entry.image.number }, entry.image);
}

function takeBack(entry) {
  page.undone.push(entry);
  act("undo", entry);
  showPlaceOf(entry);
  markStroke(entry);
  toast(`Took back ${described(entry)}. Shift+Z restores it.`);
}

function redo() {
  const entry = page.undone.pop();
  act("redo", entry);
  showPlaceOf(entry);
  toast(`Restored ${described(entry)}.`);
}

function markStroke(entry) {
  viewer.marked = entry?.kind === "stroke" ? entry : null;
  viewer.draw();
}

function listenToPointer(canvas) {
  const brushRadius = () => $("#brush input").value / 2;
  canvas.onwheel = (event) => {
    event.preventDefault();
    if (viewer.ready) viewer.zoomBy(Math.exp(-event.deltaY / 400), event);
  };
  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    if (page.mode !== "paint" || event.shiftKey || event.button || page.blocked || !viewer.ready) return;
    const { colours, classes } = outbox.state;
    const colour = colours[classes.indexOf(page.brushClass)] ?? "#fff";
    viewer.drawn = { points: [viewer.placeOf(event)], radius: brushRadius() / viewer.scale, colour };
    viewer.draw();
  };
  canvas.onpointermove = (event) => {
    if (!viewer.ready) return;
    viewer.pointer = { offsetX: event.offsetX, offsetY: event.offsetY, radius: page.mode === "paint" ? brushRadius() : 0 };
    if (viewer.drawn) viewer.drawn.points.push(viewer.placeOf(event));
    else if (event.buttons) viewer.moveBy(event.movementX, event.movementY);
    nameClassAtPointer();
    viewer.draw();
  };
  canvas.onpointerleave = canvas.onpointercancel = () => {
    viewer.pointer = viewer.drawn = null;
    render();
  };
  canvas.onpointerup = () => {
    const { drawn, image } = viewer;
    viewer.drawn = null;
    const isInside = ([x, y]) => x >= 0 && y >= 0 && x < image.width && y < image.height;
    if (!drawn?.points.some(isInside)) return viewer.draw();
    const stroke = { kind: "stroke", class: page.brushClass, image, points: drawn.points, radius: drawn.radius };
    const content = ({ class: name, points = [], radius } = {}) => [name, radius, ...points.flat().map(Math.floor)].join();
    const isDoubleClick = content(stroke) === content(viewer.strokes.at(-1));
    return isDoubleClick ? viewer.draw() : add(stroke);
  };
}

for (const button of document.querySelectorAll("nav button")) {
  button.onclick = () => go({ mode: button.dataset.mode, page: button.dataset.mode === "gallery" ? gallery.page : null });
}
$("#unsure").onclick = (event) => choose(null, event);
$("#undo").onclick = () => takeBack(outbox.state.recent.at(-1));
$("#redo").onclick = redo;
$("#save").onclick = () => act("save");
$("#notices button").onclick = () => act("dismiss");
$("#mask").onclick = () => { page.showsMask = !page.showsMask; render(); };
$("#fit").onclick = () => viewer.fit();
$("#add").onclick = () => { $("form").reset(); $("dialog").showModal(); };
$("#cancel").onclick = () => $("dialog").close();
$("dialog").onclose = () => $("#add").blur();
$("form").onsubmit = () => {
  page.brushClass = sessionStorage.brushClass = $("dialog input").value.trim();
  add({ kind: "class", class: page.brushClass });
};
addEventListener("popstate", arrive);
listenToPointer($("#picture"));
listenToKeys();
arrive();
outbox.poll();
