// Sends the user's actions one at a time and in order, and shows them as done while they are on their way.
//
// Each action has an id of its own, so the server takes it once however often it is sent.

import { call } from "./server.js";

const POLL_MILLISECONDS = 250;
const SLOW_MILLISECONDS = 400;
const STORED = `outbox ${location.search}`; // a reload loses nothing, and another server gets nothing

export function newId() {
  const bytes = crypto.getRandomValues(new Uint8Array(6));
  return [...bytes].map((byte) => byte.toString(16).padStart(2, "0")).join("");
}

// An entry is an answer, a stroke or an added class. `add` and `redo` make it stand, and `undo` takes it back.
function withAction(state, { verb, entry }) {
  const stands = verb !== "undo";
  const others = (entries) => entries.filter((each) => each.id !== entry.id);
  const changed = { ...state, saved: false, learning: state.learning || entry.kind !== "test" };
  changed.recent = stands ? [...others(state.recent), entry] : others(state.recent);
  if (entry.kind === "stroke") changed.strokes = stands ? [...others(state.strokes), entry] : others(state.strokes);
  if (entry.kind === "class") {
    const classes = state.classes.filter((name) => name !== entry.class);
    changed.classes = stands ? [...classes, entry.class] : classes;
  }
  if (entry.question) {
    const later = state.questions[entry.kind].filter((each) => each.id !== entry.question.id);
    changed.questions = { ...state.questions, [entry.kind]: stands ? later : [entry.question, ...later] };
  }
  return changed;
}

function requestFor({ verb, entry }) {
  if (verb !== "add") return [verb, { id: entry.id }];
  if (entry.kind === "class") return ["class", { id: entry.id, name: entry.class }];
  if (entry.kind === "stroke") return ["stroke", { ...entry, image: entry.image.number }];
  return ["answer", { ...entry, question: entry.question.id }];
}

export class Outbox {
  serverIsGone = false;
  #known = null;
  #queue = JSON.parse(sessionStorage[STORED] ?? "[]");
  #isSending = false;
  #sent = 0;

  // `query` gives what each request asks about. `refused` gets an error, and the actions that it has cost.
  constructor({ query, changed, refused }) {
    Object.assign(this, { query, changed, refused });
    addEventListener("beforeunload", (event) => this.#queue.length && event.preventDefault());
  }

  // The server's, once it has taken all that is waiting.
  get state() {
    return this.#known && this.#queue.filter((each) => each.entry).reduce(withAction, this.#known);
  }

  get waiting() {
    return this.#queue.length;
  }

  get isSlow() {
    return this.#queue.length > 0 && Date.now() - this.#queue[0].time > SLOW_MILLISECONDS;
  }

  push(verb, entry = null) {
    this.#keep([...this.#queue, { verb, entry, time: Date.now() }]);
    setTimeout(this.changed, SLOW_MILLISECONDS + 10);
    this.changed();
    this.#send();
  }

  async poll() {
    const sent = this.#sent;
    const wasGone = this.serverIsGone;
    const before = JSON.stringify(this.#known);
    try {
      const latest = await call("state", null, this.query());
      if (sent === this.#sent && !this.#isSending) this.#known = latest;
      this.serverIsGone = false;
      this.#send();
    } catch (error) {
      this.serverIsGone = error.status === 0 || error.status === 403;
    }
    if (wasGone !== this.serverIsGone || before !== JSON.stringify(this.#known)) this.changed();
    setTimeout(() => this.poll(), POLL_MILLISECONDS);
  }

  async #send() {
    if (this.#isSending) return;
    this.#isSending = true;
    while (this.#queue.length && !this.serverIsGone) {
      const action = this.#queue[0];
      try {
        this.#known = await call(...(action.entry ? requestFor(action) : [action.verb, {}]), this.query());
        this.#keep(this.#queue.slice(1));
      } catch (error) {
        this.serverIsGone = error.status === 0 || error.status === 403;
        if (!this.serverIsGone) this.#drop(action, error);
      }
      this.#sent += 1;
      this.changed();
    }
    this.#isSending = false;
  }

  // Later answers of its kind are to questions that the server has not reached.
  #drop(action, error) {
    const follows = (each) => action.entry?.question && each.entry?.kind === action.entry.kind;
    const lost = this.#queue.filter((each) => each === action || follows(each));
    this.#keep(this.#queue.filter((each) => !lost.includes(each)));
    this.refused(error, lost.length);
  }

  #keep(queue) {
    this.#queue = queue;
    sessionStorage[STORED] = JSON.stringify(queue);
  }
}
