// The thumbnails. Each gets its mask once it is in view, one at a time, since a mask takes the server a moment.

import { loadMask } from "./masks.js";
import { $, element, plural } from "./panel.js";
import { address, call } from "./server.js";

const THUMBNAIL_OUTLINE = 2;

export class Gallery {
  #inView = new Set();
  #isFetching = false;
  #watcher = new IntersectionObserver((changes) => {
    for (const { target, isIntersecting } of changes) this.#inView[isIntersecting ? "add" : "delete"](target);
    this.fetchMasks();
  });

  // `state` gives the latest, and `go` takes a place.
  constructor({ state, go }) {
    Object.assign(this, { state, go });
    $("#gallery").onscroll = () => {
      if (!$("#gallery").hidden) sessionStorage[`scroll ${this.page}`] = $("#gallery").scrollTop;
    };
    $("#earlier").onclick = () => go({ mode: "gallery", page: this.page - 1 });
    $("#later").onclick = () => go({ mode: "gallery", page: this.page + 1 });
  }

  async show(page) {
    const { images, pages } = await call("gallery", null, { page });
    const scrolled = Number(sessionStorage[`scroll ${page}`] ?? 0);
    this.page = page;
    this.#watcher.disconnect();
    this.#inView.clear();
    $("#thumbnails").replaceChildren(...images.map((image) => this.#thumbnail(image)));
    $("#pages").hidden = pages < 2;
    $("#pages span").textContent = `${page + 1} of ${pages}`;
    $("#earlier").disabled = page === 0;
    $("#later").disabled = page + 1 >= pages;
    $("#gallery").scrollTop = scrolled;
  }

  async fetchMasks() {
    const state = this.state();
    const button = [...$("#thumbnails").children]
      .find((each) => this.#inView.has(each) && Number(each.dataset.mask) !== state?.version);
    if (this.#isFetching || !button || !state?.version || $("#gallery").hidden) return;
    this.#isFetching = true;
    const mask = await loadMask(button.dataset.number, state, THUMBNAIL_OUTLINE).catch(() => null);
    if (mask) button.querySelector("canvas").replaceWith(mask.picture);
    button.dataset.mask = state.version;
    this.#isFetching = false;
    this.fetchMasks();
  }

  #thumbnail(image) {
    const picture = element("img", { src: address(`images/${image.number}/thumbnail`), loading: "lazy", alt: "" });
    const badge = element("span", { className: "badge", hidden: !image.strokes }, plural(image.strokes, "stroke"));
    const button = element(
      "button",
      { onclick: () => this.go({ mode: "paint", number: image.number }, image) },
      picture, element("canvas", {}), badge, element("figcaption", {}, image.name),
    );
    Object.assign(button.dataset, { number: image.number, mask: 0 });
    this.#watcher.observe(button);
    return button;
  }
}
