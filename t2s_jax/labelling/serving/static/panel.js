// The header and the side panel. Users' text enters the page only as textContent.

export const CLASS_KEYS = "1234567890qwryuiopadfhjklxcvb";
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

function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function showClasses(state, { mode, brushClass, blocked }, choose) {
  const list = $("#classes");
  const identity = JSON.stringify(state.classes);
  if (list.dataset.classes !== identity) {
    list.dataset.classes = identity;
    list.className = state.classes.length <= 8 ? "few" : "";
    list.replaceChildren(...state.classes.map((name, index) => {
      const swatch = element("span", { className: "swatch" });
      swatch.style.background = state.colours[index];
      const key = element("kbd", {}, CLASS_KEYS[index]?.toUpperCase() ?? "");
      const label = element("span", { className: "label" }, name);
      return element("button", { onclick: () => choose(name) }, key, swatch, label, element("span", { className: "score" }));
    }));
  }
  const { estimate } = state;
  state.classes.forEach((name, index) => {
    const button = list.children[index];
    const iou = Object.hasOwn(estimate.iou, name) && !estimate.too_few.includes(name) ? estimate.iou[name] : null;
    const score = iou?.value == null ? "too few points" : `IoU ${iou.low.toFixed(0)}–${iou.high.toFixed(0)}`;
    setText(button.lastChild, estimate.points && list.className ? score : ""); // in two columns, names need the room
    button.title = estimate.points ? `${name}: ${score}` : name;
    button.disabled = blocked || mode === "gallery";
    button.setAttribute("aria-pressed", mode === "paint" && name === brushClass);
  });
}

function showEstimate({ points, miou, too_few: tooFew }) {
  const known = miou.value != null;
  setText($("#estimate h2"), known ? `Estimated mIoU ${miou.value.toFixed(0)}` : "No estimate yet");
  Object.assign($("#interval div").style, { marginLeft: `${miou.low}%`, width: known ? `${miou.high - miou.low}%` : 0 });
  const range = `Between ${miou.low.toFixed(0)} and ${miou.high.toFixed(0)} (90% interval), from ${points} test points.`;
  const more = tooFew.length > 2 ? ` and ${tooFew.length - 2} more` : "";
  const rough = tooFew.length ? ` Too few for ${tooFew.slice(0, 2).join(", ")}${more}.` : "";
  setText($("#estimate p"), known ? range + rough : "Teach first. Then answer about 150 points under Measure.");
}

export function showPanel(state, page, choose) {
  const { mode, blocked } = page;
  const asks = mode === "train" || mode === "test";
  const [read, all] = state.read;
  document.title = `${state.title} · t2s label`;
  setText($("#title"), state.title);
  const reading = read < all ? ` · reading images, ${read} of ${all}` : "";
  setText($("#counts"), `${state.answers.train} taught · ${state.answers.test} measured${reading}`);
  setText($("#save span"), state.saving ? "Saving…" : state.saved ? "Model saved" : "Save model");
  $("#save").disabled = blocked || state.saving || state.saved;
  setText($("#notices"), state.notices.join("\n"));
  $("#notices").hidden = !state.notices.length;
  for (const button of document.querySelectorAll("nav button")) {
    button.setAttribute("aria-pressed", button.dataset.mode === (mode === "paint" ? "gallery" : mode));
  }
  setText($("#prompt"), PROMPTS[mode][0]);
  setText($("#hint"), PROMPTS[mode][1]);
  $("#closeup").hidden = !asks;
  $("#brush").hidden = mode !== "paint";
  $("#unsure").disabled = blocked || !asks;
  $("#undo").disabled = blocked || !state.last;
  setText($("#undo span"), state.last ? `Undo ${state.last.class ?? "cannot tell"}` : "Undo");
  $("#mask").disabled = mode === "test" || mode === "gallery";
  setText($("#mask span"), page.showsMask ? "Hide mask" : "Show mask");
  $("#add").disabled = blocked;
  showClasses(state, page, choose);
  showEstimate(state.estimate);
}
