// Fetches a mask's classes, and draws them as a tint with outlines.

import { loadPicture } from "./server.js";

const TINT_OPACITY = 0.36;

// Gives `picture`, a canvas, and `classAt(x, y)` for shares of the image's sides.
export async function loadMask(number, { version, colours, background }, outlineWidth = 1) {
  const indices = await loadPicture(`images/${number}/mask`, { version });
  const { width, height } = indices;
  const picture = Object.assign(document.createElement("canvas"), { width, height });
  const pen = picture.getContext("2d", { willReadFrequently: true });
  pen.drawImage(indices, 0, 0);
  const pixels = pen.getImageData(0, 0, width, height);
  const classes = Uint8Array.from({ length: width * height }, (_, place) => pixels.data[4 * place]);
  const levels = colours.map((colour) => [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16)));
  const step = Math.round(outlineWidth);
  classes.forEach((index, place) => {
    const x = place % width;
    const differs = (other) => other !== undefined && other !== index;
    const isOnOutline = differs(classes[place - step * width]) || differs(classes[place + step * width])
      || (x >= step && differs(classes[place - step])) || (x < width - step && differs(classes[place + step]));
    pixels.data.set(levels[index] ?? [0, 0, 0], 4 * place);
    pixels.data[4 * place + 3] = index === background ? 0 : 255 * (isOnOutline ? 1 : TINT_OPACITY);
  });
  pen.putImageData(pixels, 0, 0);
  const classAt = (x, y) => (x >= 0 && x < 1 ? classes[Math.floor(y * height) * width + Math.floor(x * width)] : undefined);
  return { picture, classAt };
}
