// The server draws the page. This file shows the parts that it sends, and tells it what the user does.
const socket = new WebSocket(`ws://${location.host}/socket${location.search}`);
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const KEY_STEP_PIXELS = 4;
const DRAG_PIXELS = 4; // a press that slips by less is a click
const waiting = [];
const markers = {};
let busy = true;
let dragged = null;
let nudged = null; // where the arrow keys have put a user, ahead of the server's answer
let edited = null; // the box that has typing in it which is not yet sent

// One request is under way at a time. A drag's newest position replaces the one that is still waiting.
function ask(request) {
  if (request?.dragging && waiting.at(-1)?.dragging) waiting.pop();
  if (request) waiting.push(request);
  document.body.ariaBusy = busy || waiting.length > 0;
  if (busy || !waiting.length) return;
  const { dragging, ...next } = waiting.shift();
  if (next.do === "send") next.seen = Number(document.querySelector("[data-seen]").dataset.seen);
  busy = true;
  socket.send(JSON.stringify(next));
}

// A chart's marker stands on the point nearest to `x`, or `step` points beside it, and stays there as the data change.
function mark(chart, x = markers[chart.id], step = 0) {
  const points = JSON.parse(chart.dataset.readouts);
  const gaps = points.map(([at]) => Math.abs(at - (x ?? (chart.id === "chart-history" ? 600 : 321))));
  const nearest = gaps.indexOf(Math.min(...gaps));
  const [at, words] = points[nearest + step] ?? points[nearest];
  if (x !== undefined || step) markers[chart.id] = at;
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
      update(present, next);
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
  for (const chart of document.querySelectorAll(".chart:has(output:empty)")) mark(chart);
  if (focused !== document.activeElement) document.getElementById(focused.id)?.focus({ preventScroll: true });
}

// Once every request is answered, each box shows the server's value, so a refused place does not stay in it.
function settle() {
  nudged = null;
  for (const box of document.querySelectorAll("input[data-do]")) {
    if (box !== edited && box.value !== box.defaultValue) box.value = box.defaultValue;
  }
}

socket.onmessage = (event) => {
  const { parts, answered } = JSON.parse(event.data);
  show(parts);
  busy &&= !answered;
  ask();
  if (!busy) settle();
};
socket.onclose = () => {
  document.getElementById("gone").hidden = false;
  for (const part of document.querySelectorAll("main, #controls, #status")) part.inert = true;
};

function move(user, view, x, y, dragging) {
  const { across, upward, left, top, scale } = view.dataset;
  const inside = (value, most) => Math.min(Math.max(value, 1), most - 1);
  const metres = (value) => Number(value.toFixed(3));
  const { width, height } = view.viewBox.baseVal;
  const place = {
    [across]: metres(Number(left) + inside(x, width) / scale),
    [upward]: metres(Number(top) - inside(y, height) / scale),
  };
  ask({ do: "move", user, place, dragging });
}

addEventListener("pointerdown", (event) => {
  if (event.button === 0 && event.target.matches("circle[data-user]")) {
    const { clientX: x, clientY: y, target } = event;
    dragged = { user: target.dataset.user, view: target.closest("svg").id, x, y, hasMoved: false };
  }
});
addEventListener("pointermove", (event) => {
  const view = dragged ? document.getElementById(dragged.view) : event.target.closest?.(".chart svg");
  if (!view) return;
  const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(view.getScreenCTM().inverse());
  if (!dragged) return mark(view.parentElement, at.x);
  dragged.hasMoved ||= Math.hypot(event.clientX - dragged.x, event.clientY - dragged.y) >= DRAG_PIXELS;
  if (dragged.hasMoved) move(dragged.user, view, at.x, at.y, true);
});
for (const ending of ["pointerup", "pointercancel"]) {
  addEventListener(ending, () => {
    if (dragged) ask({ do: "choose", user: dragged.user });
    dragged = null;
  });
}

addEventListener("click", ({ target }) => {
  const cell = target.closest("[data-do=edit] :is(td, th)");
  if (cell) {
    const [row, column] = [cell.parentElement.rowIndex, cell.cellIndex].map((at) => (at ? at - 1 : null));
    ask({ ...cell.closest("table").dataset, row, column, code: document.getElementById("paint").value || null });
  } else if (target.matches("button[data-do]")) ask({ ...target.dataset });
});
addEventListener("input", ({ target }) => (edited = target));
addEventListener("change", ({ target }) => {
  edited = null;
  const { axis, ...request } = target.dataset;
  if (request.do) ask({ ...request, ...(axis ? { place: { [axis]: target.value } } : { [target.name]: target.value }) });
});
addEventListener("keydown", (event) => {
  const { target } = event;
  if (target.matches("td") && ["Enter", " "].includes(event.key)) {
    event.preventDefault();
    target.click();
  }
  if (!(event.key in ARROWS)) return;
  const [right, down] = ARROWS[event.key];
  if (target.matches("circle[data-user]")) {
    const from = nudged?.id === target.id ? nudged : { x: target.cx.baseVal.value, y: target.cy.baseVal.value };
    nudged = { id: target.id, x: from.x + right * KEY_STEP_PIXELS, y: from.y + down * KEY_STEP_PIXELS };
    move(target.dataset.user, target.closest("svg"), nudged.x, nudged.y, true);
  } else if (target.closest(".codes")) {
    const cell = target.closest("td, th");
    const next = cell.closest("table").rows[cell.parentElement.rowIndex + down]?.cells[cell.cellIndex + right];
    (next?.firstElementChild ?? next)?.focus();
  } else if (target.matches(".chart") && right) mark(target, undefined, right);
  else return;
  event.preventDefault();
});
