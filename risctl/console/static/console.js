// The server draws the page. This file shows the parts that it sends, and tells it what the user does.
const socket = new WebSocket(`ws://${location.host}/socket${location.search}`);
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const KEY_STEP_PIXELS = 4;
const waiting = [];
const markers = {};
let busy = true;
let dragged = null;
let pressed = false;
let postponed = {};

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

// A button that is replaced between press and release would lose its click, so the new parts wait.
function show(parts) {
  Object.assign(postponed, parts);
  if (pressed) return;
  const focused = document.activeElement.id;
  for (const [id, html] of Object.entries(postponed)) document.getElementById(id).innerHTML = html;
  postponed = {};
  for (const chart of document.querySelectorAll(".chart:has(output:empty)")) mark(chart);
  document.getElementById(focused)?.focus({ preventScroll: true });
}

socket.onmessage = (event) => {
  const { parts, answered } = JSON.parse(event.data);
  show(parts);
  busy &&= !answered;
  ask();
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
  if (event.target.matches("circle[data-user]")) {
    dragged = { user: event.target.dataset.user, view: event.target.closest("svg").id };
  }
  pressed = Boolean(event.target.closest("button, td, a"));
});
addEventListener("pointermove", (event) => {
  const view = dragged ? document.getElementById(dragged.view) : event.target.closest?.(".chart svg");
  if (!view) return;
  const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(view.getScreenCTM().inverse());
  if (dragged) move(dragged.user, view, at.x, at.y, true);
  else mark(view.parentElement, at.x);
});
for (const ending of ["pointerup", "pointercancel"]) {
  addEventListener(ending, () => {
    if (dragged) ask({ do: "choose", user: dragged.user });
    dragged = null;
    setTimeout(() => {
      pressed = false;
      show({});
    });
  });
}

addEventListener("click", ({ target }) => {
  const cell = target.closest("[data-do=edit] :is(td, th)");
  if (cell) {
    const [row, column] = [cell.parentElement.rowIndex, cell.cellIndex].map((at) => (at ? at - 1 : null));
    ask({ ...cell.closest("table").dataset, row, column, code: document.getElementById("paint").value || null });
  } else if (target.matches("button[data-do]")) ask({ ...target.dataset });
});
addEventListener("change", ({ target }) => {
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
    const [x, y] = [target.cx.baseVal.value + right * KEY_STEP_PIXELS, target.cy.baseVal.value + down * KEY_STEP_PIXELS];
    move(target.dataset.user, target.closest("svg"), x, y, true);
  } else if (target.closest(".codes")) {
    const cell = target.closest("td, th");
    const next = cell.closest("table").rows[cell.parentElement.rowIndex + down]?.cells[cell.cellIndex + right];
    (next?.firstElementChild ?? next)?.focus();
  } else if (target.matches(".chart") && right) mark(target, undefined, right);
  else return;
  event.preventDefault();
});
