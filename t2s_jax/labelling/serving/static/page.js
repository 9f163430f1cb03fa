// What the keys and the pointer do. The page moves on only when the server has said that an answer is on disk.

import { $, CLASS_KEYS, element, showPanel } from "./panel.js";
import { address, call, loadPicture } from "./server.js";
import { Viewer } from "./viewer.js";

const POLL_MILLISECONDS = 250;
const GONE = "The server is gone, so no answers are taken. All earlier ones are kept. "
  + "Start t2s label again, and open the address that it prints.";

const viewer = new Viewer($("#picture"), $("#closeup"));
const page = { mode: sessionStorage.mode ?? "train", showsMask: true, blocked: false, brushClass: null };
let state = null;
let opened = null; // the gallery's image that is being corrected
let galleryPage = 0;
let mask = {};
let fetchingMask = false;
let busy = false;
let actions = 0;

function alarm(text) {
  Object.assign($("#alarm"), { textContent: text, hidden: !text });
}

function currentQuestion() {
  return state?.questions[page.mode]?.[0] ?? null;
}

function render() {
  if (!state) return;
  const question = currentQuestion();
  viewer.show(page.mode === "paint" ? opened : question?.image ?? null, question);
  const wantsMask = page.showsMask && page.mode !== "test" && viewer.image !== null;
  viewer.mask = wantsMask && mask.number === viewer.image.number ? mask.picture : null;
  if (!state.classes.includes(page.brushClass)) page.brushClass = state.classes.at(-1);
  showPanel(state, page, choose);
  $("#stage").className = page.mode === "paint" ? "painting" : "";
  $("#gallery").hidden = page.mode !== "gallery";
  $("#waiting").hidden = viewer.image !== null;
  $("#waiting").textContent = page.mode === "test"
    ? "Test points are drawn once the images have been read. You can teach meanwhile."
    : "Reading the first images…";
  $("#name").textContent = viewer.image?.name ?? "";
  $("#picture").dataset.mask = viewer.mask ? mask.version : "";
  viewer.draw();
  state.questions[page.mode]?.forEach((each) => viewer.prefetch(each));
  if (wantsMask) fetchMask();
}

// One at a time, so that quick answers leave no queue of masks that nobody will see.
async function fetchMask() {
  const wanted = { number: viewer.image.number, version: state.version };
  if (fetchingMask || !wanted.version || (mask.number === wanted.number && mask.version === wanted.version)) return;
  fetchingMask = true;
  const picture = await loadPicture(`images/${wanted.number}/mask`, { version: wanted.version }).catch(() => null);
  fetchingMask = false;
  mask = { ...wanted, picture };
  if (mask.number === viewer.image?.number && viewer.stroke?.sent < wanted.version) viewer.stroke = null;
  render();
}

function fail(error) {
  page.blocked = error.status === 0 || error.status === 403;
  alarm(page.blocked ? GONE : error.status === 507 ? `That was not kept. ${error.message}` : error.message);
}

async function act(path, body) {
  if (busy || page.blocked) return false;
  busy = true;
  actions += 1;
  let done = false;
  try {
    state = await call(path, body);
    done = true;
    alarm("");
  } catch (error) {
    fail(error);
  }
  busy = false;
  actions += 1;
  render();
  return done;
}

async function poll() {
  const before = actions;
  try {
    const latest = await call("state");
    if (page.blocked) alarm("");
    const changed = page.blocked || JSON.stringify(latest) !== JSON.stringify(state);
    page.blocked = false;
    if (changed && before === actions && !busy) {
      state = latest;
      render();
    }
  } catch (error) {
    fail(error);
    render();
  }
  setTimeout(poll, POLL_MILLISECONDS);
}

function choose(name) {
  const question = currentQuestion();
  if (question && viewer.ready) act("answer", { kind: page.mode, question: question.id, class: name });
  if (page.mode === "paint" && name !== null) {
    page.brushClass = name;
    render();
  }
}

async function undo() {
  const last = state?.last;
  viewer.stroke = null;
  if (last && await act("undo", { id: last.id }) && last.kind in state.questions) setMode(last.kind);
}

function setMode(mode) {
  page.mode = mode;
  viewer.stroke = null;
  if (mode === "train" || mode === "test") sessionStorage.mode = mode;
  if (mode === "gallery") showGallery(galleryPage).catch(fail);
  render();
}

async function showGallery(number) {
  const { images, pages } = await call("gallery", null, { page: number });
  galleryPage = number;
  $("#thumbnails").replaceChildren(...images.map((image) => element(
    "button",
    { onclick: () => { opened = image; setMode("paint"); } },
    element("img", { src: address(`images/${image.number}/thumbnail`), loading: "lazy", alt: "" }),
    element("figcaption", {}, image.name),
  )));
  $("#pages").hidden = pages < 2;
  $("#pages span").textContent = `${number + 1} of ${pages}`;
  $("#earlier").disabled = number === 0;
  $("#later").disabled = number + 1 >= pages;
  $("#gallery").scrollTop = 0;
}

// Colours alone cannot tell twenty classes apart.
const probe = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
function nameClassAt([x, y]) {
  probe.clearRect(0, 0, 1, 1);
  const scale = viewer.mask?.width / viewer.image.width;
  if (viewer.mask) probe.drawImage(viewer.mask, -Math.floor(x * scale), -Math.floor(y * scale));
  const levels = [...probe.getImageData(0, 0, 1, 1).data.slice(0, 3)];
  const colour = `#${levels.map((level) => level.toString(16).padStart(2, "0")).join("")}`;
  const name = state.classes[state.colours.indexOf(colour)];
  $("#guess").textContent = name === undefined ? "" : `The mask says: ${name}`;
}

function listenToPointer(canvas) {
  const isDrawing = () => viewer.stroke && viewer.stroke.sent === undefined;
  canvas.onwheel = (event) => {
    event.preventDefault();
    if (viewer.ready) viewer.zoomBy(Math.exp(-event.deltaY / 400), event);
  };
  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    if (page.mode !== "paint" || event.shiftKey || event.button || page.blocked || !viewer.ready) return;
    const colour = state.colours[state.classes.indexOf(page.brushClass)];
    viewer.stroke = { points: [viewer.placeOf(event)], radius: $("#brush input").value / 2 / viewer.scale, colour };
    viewer.draw();
  };
  canvas.onpointermove = (event) => {
    if (!viewer.ready) return;
    nameClassAt(viewer.placeOf(event));
    if (isDrawing()) {
      viewer.stroke.points.push(viewer.placeOf(event));
      viewer.draw();
    } else if (event.buttons) viewer.moveBy(event.movementX, event.movementY);
  };
  canvas.onpointerup = async () => {
    if (!isDrawing()) return;
    const { points, radius } = Object.assign(viewer.stroke, { sent: state.version });
    if (!await act("stroke", { image: opened.number, points, radius, class: page.brushClass })) viewer.stroke = null;
    viewer.draw();
  };
}

const KEYS = {
  " ": "#unsure", z: "#undo", backspace: "#undo", m: "#mask", n: "#add", s: "#save",
  t: "[data-mode=train]", e: "[data-mode=test]", g: "[data-mode=gallery]",
};
document.onkeydown = (event) => {
  const key = event.key.toLowerCase();
  if (!state || $("dialog").open || event.altKey || ((event.ctrlKey || event.metaKey) && key !== "z")) return;
  const button = KEYS[key] ? $(KEYS[key]) : key.length === 1 && $("#classes").children[CLASS_KEYS.indexOf(key)];
  if (!button) return;
  event.preventDefault();
  if (!event.repeat) button.click(); // a held key would answer questions that nobody has seen
};
document.onclick = (event) => event.detail && event.target.closest("button")?.blur();

for (const button of document.querySelectorAll("nav button")) button.onclick = () => setMode(button.dataset.mode);
$("#unsure").onclick = () => choose(null);
$("#undo").onclick = undo;
$("#save").onclick = () => act("save", {});
$("#mask").onclick = () => { page.showsMask = !page.showsMask; render(); };
$("#add").onclick = () => { $("form").reset(); $("dialog").showModal(); };
$("form").onsubmit = async () => {
  if (await act("class", { name: $("dialog input").value })) page.brushClass = state.classes.at(-1);
  render();
};
$("#earlier").onclick = () => showGallery(galleryPage - 1).catch(fail);
$("#later").onclick = () => showGallery(galleryPage + 1).catch(fail);
listenToPointer($("#picture"));
poll();
