// Which button a key presses.

import { $, CLASS_KEYS } from "./panel.js";

const BUTTONS = {
  " ": "#unsure", z: "#undo", backspace: "#undo", m: "#mask", n: "#add", s: "#save", escape: "#fit",
  t: "[data-mode=train]", e: "[data-mode=test]", g: "[data-mode=gallery]",
};

// Digits go by their place, as a French keyboard needs. Letters do so only where the layout has no Latin ones.
function keyOf({ key, code }) {
  const digit = code.match(/^(?:Digit|Numpad)(\d)$/)?.[1];
  const letter = /^\p{L}$/u.test(key) && !/^\p{Script=Latin}$/u.test(key) ? code.match(/^Key(.)$/)?.[1] : null;
  return (digit ?? letter ?? key).toLowerCase();
}

export function listenToKeys() {
  document.onkeydown = (event) => {
    const key = keyOf(event);
    if ($("dialog").open || event.altKey || ((event.ctrlKey || event.metaKey) && key !== "z")) return;
    if (event.target.closest?.("button:enabled") && (key === " " || key === "enter")) {
      if (event.repeat) event.preventDefault();
      return; // it presses the button that has the focus
    }
    const selector = key === "z" && event.shiftKey ? "#redo" : BUTTONS[key];
    const button = selector ? $(selector) : key.length === 1 && $("#classes").children[CLASS_KEYS.indexOf(key)];
    if (!button) return;
    event.preventDefault();
    if (!event.repeat) button.click();
  };
  // After a click, Space must mean "cannot tell" again.
  document.onclick = (event) => event.detail && event.target.closest("button")?.blur();
}
