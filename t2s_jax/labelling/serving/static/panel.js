// The header and the side panel. Users' text enters the page only as textContent.

export const CLASS_KEYS = "1234567890qwryuiopadfhjklxcvb";
const FEW_CLASSES = 8;
export const $ = (selector) => document.querySelector(selector);

const PROMPTS = {
  train: ["What is at the centre of the ring?", "Press its key. The model learns from each answer. Scroll to zoom."],
  test: ["What is at this random point?", "These answers only measure the model, so its guess is hidden."],
  gallery: ["The least certain images first", "Open one to correct its mask with a click or a brush."],
  paint: ["Correct the mask", "Choose a class, then click or drag. Scroll to zoom, and drag with Shift to move."],
};

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function plural(count, noun) {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

export function described({ kind, class: name, image }) {
  if (kind === "stroke") return `the stroke of ${name} on ${image.name}`;
  return kind === "class" ? `the class ${name}` : `the answer ${name ?? "cannot tell"}`;
}

function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function showClasses(state, { mode, brushClass, blocked }, choose) {
  const list = $("#classes");
  const identity = JSON.stringify([state.classes, state.colours]);
  if (list.dataset.classes !== identity) {
    list.dataset.classes = identity;
    $("aside").className = state.classes.length <= FEW_CLASSES ? "" : "many";
    list.replaceChildren(...state.classes.map((name, index) => {
      const swatch = element("span", { className: "swatch" });
      swatch.style.background = state.colours[index];
      const key = element("kbd", {}, CLASS_KEYS[index]?.toUpperCase() ?? "");
      const label = element("span", { className: "label" }, name);
      return element("button", { onclick: (event) => choose(name, event) }, key, swatch, label, element("span", { className: "score" }));
    }));
  }
  const { estimate } = state;
  state.classes.forEach((name, index) => {
    const button = list.children[index];
    const isKnown = estimate && Object.hasOwn(estimate.iou, name) && !estimate.too_few.includes(name);
    const iou = isKnown ? estimate.iou[name] : null;
    const score = iou?.value == null ? "too few points" : `IoU ${iou.low.toFixed(0)}–${iou.high.toFixed(0)}`;
    setText(button.lastChild, estimate?.points ? score : "");
    button.title = estimate?.points ? `${name}: ${score}` : name;
    button.disabled = blocked || mode === "gallery";
    button.setAttribute("aria-pressed", mode === "paint" && name === brushClass);
  });
}

function showStrokes(strokes, { takeBack, markStroke }) {
  const list = $("#strokes");
  const identity = strokes.map((each) => each.id).join();
  list.hidden = !strokes.length;
  if (list.dataset.strokes === identity) return;
  list.dataset.strokes = identity;
  list.replaceChildren(...strokes.map((stroke, index) => element(
    "li",
    { onpointerenter: () => markStroke(stroke), onpointerleave: () => markStroke(null) },
    element("span", { className: "label" }, `${index + 1}. ${stroke.class}`),
    element("button", { onclick: (event) => event.detail > 1 || takeBack(stroke), onfocus: () => markStroke(stroke) }, "Remove"),
  )).reverse());
}

function showEstimate({ estimate, answers }) {
  const { points, miou, too_few: tooFew } = estimate ?? { miou: {} };
  const isKnown = miou.value != null;
  setText($("#estimate h2"), isKnown ? `Estimated mIoU ${miou.value.toFixed(0)}` : "No estimate yet");
  Object.assign($("#interval div").style, { marginLeft: `${miou.low ?? 0}%`, width: `${isKnown ? miou.high - miou.low : 0}%` });
  if (!isKnown) {
    const coming = `${plural(answers.test, "point")} measured. The estimate follows once the images have been read.`;
    setText($("#estimate p"), answers.test ? coming : "Teach first. Then answer about 150 points under Measure.");
    return;
  }
  const range = `Between ${miou.low.toFixed(0)} and ${miou.high.toFixed(0)} (90% interval), from ${plural(points, "test point")}.`;
  const rough = tooFew.length > 2 ? ` Too few for ${tooFew.length} classes.` : ` Too few for ${tooFew.join(" and ")}.`;
  setText($("#estimate p"), range + (tooFew.length ? rough : ""));
}

export function showPanel(state, page, actions) {
  const { mode, blocked } = page;
  const asks = mode === "train" || mode === "test";
  const [read, all] = state.read;
  document.title = `${state.title} · t2s label`;
  setText($("#title"), state.title);
  const reading = read < all ? ` · reading images, ${read} of ${all}` : "";
  setText($("#counts"), `${state.answers.train} taught · ${state.answers.test} measured${reading}`);
  setText($("#slow"), `The server is slow: ${plural(page.waiting, "action")} still to be stored`);
  $("#slow").hidden = !page.isSlow;
  setText($("#save span"), state.saving ? "Saving…" : state.saved ? (state.recent.length ? "Model saved" : "Nothing to save") : "Save model");
  $("#save").disabled = blocked || state.saving || state.saved;
  setText($("#notices span"), state.notices.join("\n"));
  $("#notices").hidden = !state.notices.length;
  for (const button of document.querySelectorAll("nav button")) {
    button.setAttribute("aria-pressed", button.dataset.mode === (mode === "paint" ? "gallery" : mode));
  }
  setText($("#prompt"), PROMPTS[mode][0]);
  setText($("#hint"), PROMPTS[mode][1]);
  $("#closeup").hidden = !asks;
  $("#brush").hidden = mode !== "paint";
  $("#unsure").disabled = blocked || !asks;
  $("#undo").disabled = blocked || !state.recent.length;
  setText($("#undo span"), state.recent.length ? `Undo ${described(state.recent.at(-1))}` : "Undo");
  $("#redo").disabled = blocked || !page.undone.length;
  $("#fit").disabled = mode === "gallery";
  $("#mask").disabled = mode === "test" || mode === "gallery";
  setText($("#mask span"), page.showsMask ? "Hide mask" : "Show mask");
  $("#add").disabled = blocked;
  showClasses(state, page, actions.choose);
  showStrokes(page.strokes, actions);
  showEstimate(state);
}
