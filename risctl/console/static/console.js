// The server draws the page. This file shows the parts that it sends, and tells it what the user does.
const socket = new WebSocket(`ws://${location.host}/socket${location.search}`);
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const KEY_STEP_PIXELS = 4;
const DRAG_PIXELS = 4; // a press that slips by less is a click
const FOCUS_MARGIN_PIXELS = 6; // room for the outline round what has the focus
const SILENT_MS = 5000; // the server speaks twice a second, unless a long step keeps it busy
const waiting = [];
const markers = {}; // by chart, the key of the point that its marker stands on
let busy = true;
let silence = null; // the timer that says when the server is overdue
let dragged = null;
let edited = null; // the box that has typing in it which is not yet sent, and what it stood for when that began
let pressed = null; // what was on show when the present press began

// What a button or link stands for, with the numbers of the preview and of the trace. They are taken as a press
// begins, so that an action acts on what the user saw.
function onShow(target) {
  const number = (name) => document.querySelector(`[data-${name}]`)?.dataset[name];
  const { board, field } = target.closest("cell-grid")?.dataset ?? {};
  return { target, href: target.href, grid: { board, field }, request: { ...target.dataset, seen: number("seen"), reading: number("reading") } };
}

// One request is under way at a time. A move joins one that still waits: a drag replaces it, and steps add up.
function ask(request) {
  const last = waiting.at(-1);
  if (request?.dragging && last?.dragging) waiting.pop();
  else if (request?.by && last?.by && last.user === request.user) {
    for (const [axis, step] of Object.entries(waiting.pop().by)) request.by[axis] = (request.by[axis] ?? 0) + step;
  }
  if (request) waiting.push(request);
  document.body.setAttribute("aria-busy", busy || waiting.length > 0);
  if (busy || !waiting.length) return;
  busy = true;
  socket.send(JSON.stringify(waiting.shift()));
}

// Puts a chart's marker on the point nearest to `x`, or `step` points further. It keeps that point as the data change.
function mark(chart, x, step = 0) {
  const points = JSON.parse(chart.dataset.readouts);
  const kept = x === undefined ? markers[chart.id] : undefined;
  const target = x ?? (chart.id === "chart-history" ? 600 : 321);
  const gaps = points.map(([key, at]) => Math.abs(kept === undefined ? at - target : key - kept));
  const nearest = gaps.indexOf(Math.min(...gaps));
  const [key, at, words] = points[nearest + step] ?? points[nearest];
  if (x !== undefined || step) markers[chart.id] = key;
  chart.querySelector(".marker").setAttribute("d", `M${at} 10v170`);
  chart.querySelector("output").textContent = words;
}

// Makes an element's children like those of `wanted`, in place. Focus, selection and a press that is under way all stay.
function update(parent, wanted) {
  let present = parent.firstChild;
  for (const next of [...wanted.childNodes]) {
    const named = next.id && document.getElementById(next.id);
    if (named && named !== present && named.parentNode === parent) present = parent.insertBefore(named, present);
    if (present?.nodeName !== next.nodeName || present.id !== next.id) {
      parent.insertBefore(next, present);
      continue;
    }
    if (!next.attributes) present.nodeValue = next.nodeValue;
    else if (!present.isEqualNode(next)) {
      for (const { name } of [...present.attributes]) if (!next.hasAttribute(name)) present.removeAttribute(name);
      for (const { name, value } of next.attributes) if (present.getAttribute(name) !== value) present.setAttribute(name, value);
      if (present.localName !== "cell-grid") update(present, next); // a grid draws its own contents
    }
    present = present.nextSibling;
  }
  while (present) {
    const unwanted = present;
    present = present.nextSibling;
    unwanted.remove();
  }
}

function show(parts) {
  const focused = document.activeElement;
  for (const [id, html] of Object.entries(parts)) {
    const wanted = document.createElement("template");
    wanted.innerHTML = html;
    update(document.getElementById(id), wanted.content);
  }
  for (const output of document.querySelectorAll(".chart output:empty")) mark(output.closest(".chart"));
  if (focused !== document.activeElement) document.getElementById(focused.id)?.focus({ preventScroll: true });
}

// Once every request is answered, each box shows the server's value, so a refused place does not stay in it.
function settle() {
  for (const box of document.querySelectorAll("input[data-do]")) {
    if (box !== edited?.box && box.value !== box.defaultValue) box.value = box.defaultValue;
  }
  for (const option of document.querySelectorAll("option[selected]:not(:checked)")) option.selected = true;
}

// A page that is out of date must not look alive. `reason` is the id of the line that says why, or null.
function outdate(reason) {
  for (const id of ["silent", "undrawn", "gone"]) document.getElementById(id).hidden = id !== reason;
  for (const part of document.querySelectorAll("main, #status")) part.inert = reason !== null;
  for (const part of document.querySelectorAll("footer, #controls")) part.inert = reason === "gone";
}

socket.onmessage = (event) => {
  const { parts, whole, answered } = JSON.parse(event.data);
  clearTimeout(silence);
  silence = setTimeout(outdate, SILENT_MS, "silent");
  outdate(whole ? null : "undrawn");
  show(parts);
  busy &&= !answered;
  ask();
  if (!busy) settle();
};
socket.onclose = () => {
  clearTimeout(silence);
  outdate("gone");
};

function drag(user, view, x, y) {
  const { across, upward, left, top, scale } = view.dataset;
  const inside = (value, most) => Math.min(Math.max(value, 1), most - 1);
  const metres = (value) => Number(value.toFixed(3));
  const { width, height } = view.viewBox.baseVal;
  const place = {
    [across]: metres(Number(left) + inside(x, width) / scale),
    [upward]: metres(Number(top) - inside(y, height) / scale),
  };
  ask({ do: "move", user, place, dragging: true });
}

// Of the users that overlap under the pointer, the chosen one is meant.
function userAt({ target, clientX, clientY }) {
  if (!target.matches(".user")) return null;
  return document.elementsFromPoint(clientX, clientY).find((under) => under.matches(".user.chosen")) ?? target;
}

for (const beginning of ["pointerdown", "keydown"]) {
  addEventListener(beginning, ({ target }) => (pressed = onShow(target)), { capture: true });
}
addEventListener("pointerdown", (event) => {
  const circle = event.button === 0 && userAt(event);
  if (!circle) return;
  const { clientX: x, clientY: y } = event;
  const view = circle.closest("svg");
  dragged = { user: circle.dataset.user, view, toPixels: view.getScreenCTM().inverse(), x, y, hasMoved: false };
});
addEventListener("mousedown", (event) => {
  const circle = userAt(event);
  if (!circle || circle === event.target) return;
  event.preventDefault(); // the browser would give the focus, and so the arrow keys, to the user on top
  circle.focus({ preventScroll: true });
});
addEventListener("pointermove", (event) => {
  const view = dragged?.view ?? event.target.closest?.(".chart svg");
  if (!view) return;
  const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(dragged?.toPixels ?? view.getScreenCTM().inverse());
  if (!dragged) return mark(view.parentElement, at.x);
  dragged.hasMoved ||= Math.hypot(event.clientX - dragged.x, event.clientY - dragged.y) >= DRAG_PIXELS;
  if (dragged.hasMoved) drag(dragged.user, view, at.x, at.y);
});
for (const ending of ["pointerup", "pointercancel"]) {
  addEventListener(ending, () => {
    if (dragged) ask({ do: "choose", user: dragged.user });
    dragged = null;
  });
}

addEventListener("click", ({ target, detail: clicks }) => {
  if (clicks > 1 && target.matches("#design, #sweep, #tune")) return; // a double click begins one run, however short
  const { href, request } = pressed?.target === target ? pressed : onShow(target);
  if (target.matches("button[data-do]")) ask(request);
  else if (target.matches("#trace a")) target.href = href;
  pressed = null;
});
addEventListener("cell", ({ detail }) => {
  const { board, field } = pressed.grid;
  if (board) ask({ do: "edit", board, field, ...detail, code: document.getElementById("paint").value.trim() || null });
});
addEventListener("input", ({ target }) => {
  if (edited?.box !== target) edited = { box: target, dataset: { ...target.dataset } };
});
addEventListener("change", ({ target }) => {
  const { axis, ...request } = edited?.dataset ?? target.dataset;
  edited = null;
  if (request.do) ask({ ...request, ...(axis ? { place: { [axis]: target.value } } : { [target.name]: target.value }) });
});
addEventListener("focusout", ({ target }) => {
  if (edited?.box === target && document.hasFocus()) edited = null; // typing that changed nothing
});
// The header and the messages lie over the page, and the browser does not know that they hide what is under them.
addEventListener("keyup", ({ key, target }) => {
  if (key !== "Tab" || !target.closest("main")) return;
  const { top, bottom } = target.getBoundingClientRect();
  const under = top - document.querySelector("header").getBoundingClientRect().bottom - FOCUS_MARGIN_PIXELS;
  const over = bottom - document.querySelector("footer").getBoundingClientRect().top + FOCUS_MARGIN_PIXELS;
  scrollBy(0, Math.min(under, Math.max(over, 0)));
});
addEventListener("keydown", (event) => {
  const { target } = event;
  if (event.key === "Escape" && target.matches("input")) {
    edited = null;
    target.value = target.defaultValue;
    target.select();
  }
  if (!(event.key in ARROWS)) return;
  const [right, down] = ARROWS[event.key];
  if (target.matches("circle[data-user]")) {
    const { across, upward, scale } = target.closest("svg").dataset;
    const step = Number((KEY_STEP_PIXELS / scale).toPrecision(1));
    ask({ do: "move", user: target.dataset.user, by: right ? { [across]: right * step } : { [upward]: -down * step } });
  } else if (target.matches(".chart") && right) mark(target, undefined, right);
  else return;
  event.preventDefault();
});
