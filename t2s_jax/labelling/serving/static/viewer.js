// Draws an image, its mask and the asked point. Places are in the image's own pixels.

import { cachedPicture } from "./server.js";

const LEAST_IN_VIEW = 80; // of the image, in the page's pixels, however far it is dragged
const CLEAR_RADIUS = 46; // around the asked point, the mask neither hides it nor suggests an answer

function prepared(canvas) {
  const { width, height } = canvas.getBoundingClientRect();
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  return { pen, width, height };
}

// A ring with four ticks outside it, in black and white, so that it shows on anything and covers nothing.
function mark(pen, x, y, radius, tick) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  for (const [across, down] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
    pen.moveTo(x + across * radius, y + down * radius);
    pen.lineTo(x + across * (radius + tick), y + down * (radius + tick));
  }
  for (const [colour, width] of [["#000", 4], ["#fff", 2]]) {
    Object.assign(pen, { strokeStyle: colour, lineWidth: width });
    pen.stroke();
  }
}

function trace(pen, { scale, left, top }, { points, radius }, colour, margin) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: 2 * (radius * scale + margin), lineCap: "round", lineJoin: "round" });
  pen.beginPath();
  pen.moveTo(left + points[0][0] * scale - 0.01, top + points[0][1] * scale); // so that a click has a length
  for (const [x, y] of points) pen.lineTo(left + x * scale, top + y * scale);
  pen.stroke();
}

function boxWithin(image, [left, top, right, bottom]) {
  const [x, y] = [left, top].map((each) => Math.max(Math.floor(each), 0));
  return [x, y, Math.min(Math.ceil(right), image.width), Math.min(Math.ceil(bottom), image.height)];
}

function closeupBox({ image, x, y }) {
  const reach = Math.max(Math.max(image.width, image.height) / 14, 14);
  return { reach, box: boxWithin(image, [x - reach, y - reach, x + reach + 1, y + reach + 1]) };
}

export class Viewer {
  image = null;
  question = null;
  mask = null;
  strokes = []; // those that the image has
  fillsStrokes = false; // until the mask shows them
  drawn = null; // the stroke that is being drawn
  marked = null; // one that is pointed at in the list, or has just been taken back
  pointer = null;
  #firstSeen = new Map();
  #outline = document.createElement("canvas");
  #zoom = null;
  #sharpBox = null;
  #sharpening = 0;

  constructor(canvas, closeup) {
    Object.assign(this, { canvas, closeup });
    const observer = new ResizeObserver(() => this.draw());
    observer.observe(canvas);
    observer.observe(closeup);
  }

  show(image, question) {
    if (image?.number !== this.image?.number || question?.id !== this.question?.id) this.#zoom = this.#sharpBox = null;
    Object.assign(this, { image, question });
  }

  // Whether the user can see what is asked.
  get ready() {
    return Boolean(this.image && this.#preview(this.image));
  }

  // Since the point that is asked about first came into view.
  get millisecondsSeen() {
    return this.ready ? performance.now() - (this.#firstSeen.get(this.question?.id) ?? Infinity) : -Infinity;
  }

  fit() {
    this.#moveTo(null);
  }

  prefetch(question) {
    this.#sharp(question.image, closeupBox(question).box);
  }

  placeOf(event) {
    const { scale, left, top } = this.#view();
    return [(event.offsetX - left) / scale, (event.offsetY - top) / scale];
  }

  get scale() {
    return this.#view().scale;
  }

  zoomBy(factor, event) {
    const [x, y] = this.placeOf(event);
    const scale = Math.min(this.scale * factor, Math.max(40, this.#fitted().scale));
    const zoomed = { scale, left: event.offsetX - x * scale, top: event.offsetY - y * scale };
    this.#moveTo(scale > this.#fitted().scale ? zoomed : null);
  }

  moveBy(across, down) {
    const zoom = this.#zoom;
    if (!zoom) return;
    const kept = (start, side, room) => Math.min(Math.max(start, LEAST_IN_VIEW - side * zoom.scale), room - LEAST_IN_VIEW);
    const left = kept(zoom.left + across, this.image.width, this.canvas.clientWidth);
    this.#moveTo({ ...zoom, left, top: kept(zoom.top + down, this.image.height, this.canvas.clientHeight) });
  }

  draw() {
    const { pen } = prepared(this.canvas);
    const closeup = prepared(this.closeup);
    this.canvas.dataset.question = "";
    if (!this.ready) return;
    const view = this.#view();
    this.#paint(pen, view, this.#sharpBox, this.mask);
    this.#paintStrokes(pen, view);
    if (this.pointer?.radius) mark(pen, this.pointer.offsetX, this.pointer.offsetY, this.pointer.radius, 0);
    if (!this.question) return;
    const [x, y] = [this.question.x + 0.5, this.question.y + 0.5];
    const centre = [view.left + x * view.scale, view.top + y * view.scale];
    pen.save();
    pen.arc(...centre, CLEAR_RADIUS, 0, 2 * Math.PI);
    pen.clip();
    this.#paint(pen, view, this.#sharpBox);
    pen.restore();
    mark(pen, ...centre, 15, 14);
    const { reach, box } = closeupBox(this.question);
    const scale = Math.max(closeup.width, closeup.height) / (2 * reach);
    this.#paint(closeup.pen, { scale, left: closeup.width / 2 - x * scale, top: closeup.height / 2 - y * scale }, box);
    mark(closeup.pen, closeup.width / 2, closeup.height / 2, Math.max(9, scale), 12);
    this.canvas.dataset.question = this.question.id;
    if (!this.#firstSeen.has(this.question.id)) this.#firstSeen.set(this.question.id, performance.now());
  }

  #moveTo(zoom) {
    this.#zoom = zoom;
    this.draw();
    clearTimeout(this.#sharpening);
    this.#sharpening = setTimeout(() => {
      if (!this.#zoom) return;
      const corners = [[0, 0], [this.canvas.clientWidth, this.canvas.clientHeight]];
      const box = corners.flatMap(([offsetX, offsetY]) => this.placeOf({ offsetX, offsetY }));
      this.#sharpBox = boxWithin(this.image, box);
      this.draw();
    }, 200);
  }

  #fitted() {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    const scale = Math.min((width - 24) / this.image.width, (height - 16) / this.image.height);
    return { scale, left: (width - this.image.width * scale) / 2, top: (height - this.image.height * scale) / 2 + 4 };
  }

  #view() {
    return this.#zoom ?? this.#fitted();
  }

  #preview(image) {
    return cachedPicture(`images/${image.number}`, () => this.draw());
  }

  // A part at full size, where the preview is reduced.
  #sharp(image, box) {
    const preview = this.#preview(image);
    if (!preview || !box || preview.width >= image.width || box[0] >= box[2] || box[1] >= box[3]) return null;
    return cachedPicture(`images/${image.number}/region/${box.join("/")}`, () => this.draw());
  }

  #paint(pen, { scale, left, top }, box, mask) {
    const { width, height } = this.image;
    pen.save();
    pen.transform(scale, 0, 0, scale, left, top);
    pen.drawImage(this.#preview(this.image), 0, 0, width, height);
    const sharp = this.#sharp(this.image, box);
    if (sharp) pen.drawImage(sharp, box[0], box[1], box[2] - box[0], box[3] - box[1]);
    if (mask) pen.drawImage(mask, 0, 0, width, height);
    pen.restore();
  }

  // Earlier strokes are only outlined, so that what lies under them can be seen.
  #paintStrokes(pen, view) {
    if (!this.strokes.length && !this.drawn && !this.marked) return;
    const { clientWidth: width, clientHeight: height } = this.canvas;
    const outliner = Object.assign(this.#outline, { width, height }).getContext("2d");
    const outline = (stroke, colour, thickness) => {
      outliner.globalCompositeOperation = "source-over";
      trace(outliner, view, stroke, colour, thickness);
      outliner.globalCompositeOperation = "destination-out";
      trace(outliner, view, stroke, "#000", 0);
    };
    for (const stroke of this.strokes) outline(stroke, "#fff", 1);
    if (this.marked) outline(this.marked, "#fff", 4);
    pen.save();
    pen.rect(view.left, view.top, this.image.width * view.scale, this.image.height * view.scale);
    pen.clip();
    pen.drawImage(this.#outline, 0, 0);
    pen.globalAlpha = 0.6;
    for (const stroke of [...(this.fillsStrokes ? this.strokes : []), this.drawn]) {
      if (stroke) trace(pen, view, stroke, stroke.colour, 0);
    }
    pen.restore();
  }
}
