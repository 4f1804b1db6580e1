// <cell-grid> draws the cells in its `data-grid` on a canvas, with zoom and a readout. A click or Enter sends the
// event "cell" with a row and a column, either of which is null for a heading. The headings stay in view, and grids
// that stand side by side zoom and scroll as one.
const HEADING = 20; // pixels for the numbers of the rows and the columns
const LEAST_WIDTH = 8;
const MOST_WIDTH = 32;
const STRIP_HEIGHT = 18; // a strip of few rows, as a base station has, is drawn higher than wide
const LABEL_WIDTH = 17; // narrower cells show no code
const MOST_PIXELS = 4096; // browsers limit a canvas
const STEPS = { ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [-1, 0], ArrowDown: [1, 0] };

function isDark(colour) {
  const [red, green, blue] = [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
  return 0.3 * red + 0.59 * green + 0.11 * blue < 140;
}

class CellGrid extends HTMLElement {
  static observedAttributes = ["data-grid", "data-title"];
  zoom = 1;
  cursor = [0, 0]; // the row and column that the keys are on; -1 is a heading
  pointed = null;

  connectedCallback() {
    if (this.canvas) return;
    this.innerHTML = `<div class="bar"><b></b><button aria-label="Zoom out">−</button><button aria-label="Zoom in">+</button></div>
      <div class="window"><canvas tabindex="0" role="application"></canvas></div><output></output>`;
    [this.window, this.canvas, this.readout] = [".window", "canvas", "output"].map((part) => this.querySelector(part));
    this.window.onscroll = () => this.scrolled();
    const [smaller, larger] = this.querySelectorAll("button");
    smaller.onclick = () => this.zoomBy(1 / 2);
    larger.onclick = () => this.zoomBy(2);
    this.canvas.onpointermove = (event) => this.point(this.cellAt(event));
    this.canvas.onpointerleave = () => this.point(null);
    // The cell is the one under the press: the page may move before the release, as when a typed place is taken.
    this.canvas.onpointerdown = (event) => {
      if (event.button !== 0) return;
      [this.cursor, this.pressedAt] = [this.cellAt(event), event];
      this.canvas.setPointerCapture(event.pointerId);
    };
    this.canvas.onclick = ({ clientX, clientY }) => {
      const slip = Math.hypot(clientX - this.pressedAt?.clientX, clientY - this.pressedAt?.clientY);
      if (slip < HEADING) this.choose(this.cursor);
    };
    this.canvas.onkeydown = (event) => this.press(event);
    this.canvas.onfocus = this.canvas.onblur = () => this.draw();
    new ResizeObserver(() => requestAnimationFrame(() => this.draw())).observe(this.querySelector(".bar"));
    this.attributeChangedCallback();
  }

  attributeChangedCallback() {
    if (!this.canvas) return;
    this.grid = JSON.parse(this.dataset.grid);
    [this.rows, this.columns] = this.grid ? [this.grid.cells.length, this.grid.cells[0].length] : [0, 0];
    this.cursor = [Math.min(this.cursor[0], this.rows - 1), Math.min(this.cursor[1], this.columns - 1)];
    this.querySelector("b").textContent = this.dataset.title;
    this.canvas.setAttribute("aria-label", `${this.dataset.title}: use the arrow keys`);
    this.canvas.classList.toggle("wide", this.columns > 32);
    for (const part of this.querySelectorAll(".window, button")) part.hidden = !this.grid;
    this.draw();
    const leader = [...this.together].find((grid) => grid.grid);
    if (leader && leader !== this) this.follow(leader); // a grid that was hidden has lost its place
  }

  get together() {
    return this.closest(".grids").querySelectorAll("cell-grid");
  }

  zoomBy(factor) {
    const isTooLarge = factor > 1 && Math.max(this.width * this.columns, this.height * this.rows) * factor > MOST_PIXELS;
    const zoom = isTooLarge ? this.zoom : Math.max(1, this.zoom * factor);
    for (const grid of this.together) {
      grid.zoom = zoom;
      grid.draw();
    }
  }

  // Only the grid that the user has scrolled leads. The others' own events, which come later, must not pull it back.
  scrolled() {
    this.draw();
    if (!this.grid || this.ledTo === this.position) return;
    this.ledTo = null;
    for (const grid of this.together) if (grid !== this) grid.follow(this);
  }

  get position() {
    return `${this.window.scrollLeft} ${this.window.scrollTop}`;
  }

  follow(leader) {
    this.window.scrollTo(leader.window.scrollLeft, leader.window.scrollTop);
    this.ledTo = this.position;
  }

  cellAt({ offsetX, offsetY }) {
    const index = (offset, scrolled, size, count) => (offset - scrolled < HEADING ? -1 : Math.min(Math.floor((offset - HEADING) / size), count - 1));
    return [index(offsetY, this.window.scrollTop, this.height, this.rows), index(offsetX, this.window.scrollLeft, this.width, this.columns)];
  }

  point(cell) {
    this.pointed = cell;
    this.describe();
  }

  choose([row, column]) {
    const detail = { row: row < 0 ? null : row, column: column < 0 ? null : column };
    this.dispatchEvent(new CustomEvent("cell", { bubbles: true, detail }));
  }

  press(event) {
    if (event.key in STEPS) {
      const counts = [this.rows, this.columns];
      this.cursor = this.cursor.map((at, axis) => Math.min(Math.max(at + STEPS[event.key][axis], -1), counts[axis] - 1));
      this.pointed = null;
      const { window } = this;
      window.scrollTo(this.cursor[1] * this.width - window.clientWidth / 2, this.cursor[0] * this.height - window.clientHeight / 2);
      this.draw();
    } else if (event.key === "Enter" || event.key === " ") this.choose(this.cursor);
    else return;
    event.preventDefault();
  }

  words([row, column]) {
    if (row < 0 || column < 0) return row >= 0 ? `row ${row}` : column >= 0 ? `column ${column}` : "all cells";
    if (row >= this.rows || column >= this.columns) return "";
    const { cells, keys, blocks, lines } = this.grid;
    const line = lines?.[Math.floor((row * blocks[0]) / this.rows) * blocks[1] + Math.floor((column * blocks[1]) / this.columns)];
    return `row ${row}, column ${column}: ${keys[cells[row][column]][2]}${line ? `; ${line}` : ""}`;
  }

  describe() {
    const cell = this.pointed ?? (document.activeElement === this.canvas ? this.cursor : null);
    this.readout.textContent = cell && this.grid ? this.words(cell) : "";
  }

  draw() {
    this.describe();
    if (!this.grid) return;
    const fitting = Math.floor(Math.min((this.clientWidth - HEADING - 2) / this.columns, (0.8 * innerHeight - HEADING) / this.rows));
    this.width = Math.min(Math.max(fitting, LEAST_WIDTH), MOST_WIDTH) * this.zoom;
    this.height = this.columns > 4 * this.rows ? Math.max(this.width, STRIP_HEIGHT) : this.width;
    const [width, height] = [HEADING + this.width * this.columns, HEADING + this.height * this.rows];
    const pixels = { width: Math.round(width * devicePixelRatio), height: Math.round(height * devicePixelRatio) };
    if (this.canvas.width !== pixels.width || this.canvas.height !== pixels.height) Object.assign(this.canvas, pixels);
    Object.assign(this.canvas.style, { width: `${width}px`, height: `${height}px` });
    const pen = this.canvas.getContext("2d");
    pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    pen.translate(HEADING, HEADING);
    Object.assign(pen, { font: "10px system-ui, sans-serif", textAlign: "center", textBaseline: "middle" });
    this.drawCells(pen);
    this.drawBlocks(pen);
    const [left, top] = [this.window.scrollLeft - HEADING, this.window.scrollTop - HEADING];
    this.drawHeadings(pen, left, top);
    if (document.activeElement === this.canvas) {
      const [row, column] = this.cursor;
      const [x, across] = column < 0 ? [left, HEADING] : [column * this.width, this.width];
      const [y, down] = row < 0 ? [top, HEADING] : [row * this.height, this.height];
      Object.assign(pen, { strokeStyle: "#2563eb", lineWidth: 3 });
      pen.strokeRect(x, y, across, down);
    }
  }

  // `left` and `top` are the corner of what is in view.
  drawHeadings(pen, left, top) {
    const every = (size, needed) => 2 ** Math.max(0, Math.ceil(Math.log2(needed / size)));
    const clear = (width, height) => {
      pen.fillStyle = "#f4f4f5";
      pen.fillRect(left, top, width, height);
      pen.fillStyle = "#18181b";
    };
    const [x, y] = [left + HEADING / 2, top + HEADING / 2];
    clear(HEADING + this.width * this.columns, HEADING);
    for (let at = 0; at < this.columns; at += every(this.width, this.columns > 100 ? 22 : 14)) pen.fillText(at, (at + 0.5) * this.width, y);
    clear(HEADING, HEADING + this.height * this.rows);
    for (let at = 0; at < this.rows; at += every(this.height, 11)) pen.fillText(at, x, (at + 0.5) * this.height);
    clear(HEADING, HEADING);
    if (this.dataset.board) pen.fillText("all", x, y);
  }

  drawCells(pen) {
    const { width, height } = this;
    this.grid.cells.forEach((keys, row) =>
      keys.forEach((key, column) => {
        const [label, colour] = this.grid.keys[key];
        pen.fillStyle = colour;
        pen.fillRect(column * width, row * height, width, height);
        if (width < LABEL_WIDTH) return;
        pen.fillStyle = isDark(colour) ? "#fff" : "#000";
        pen.fillText(label, (column + 0.5) * width, (row + 0.5) * height, width);
      }),
    );
    pen.fillStyle = "#f59e0b"; // under each cell that differs from the board's
    const thickness = width < LABEL_WIDTH ? 1 : 2;
    for (const cell of this.grid.marked ?? []) {
      pen.fillRect((cell % this.columns) * width, (Math.floor(cell / this.columns) + 1) * height - thickness, width, thickness);
    }
  }

  // The cells of one delay line are framed.
  drawBlocks(pen) {
    const [down, across] = this.grid.blocks ?? [1, 1];
    const [width, height] = [(this.width * this.columns) / across, (this.height * this.rows) / down];
    Object.assign(pen, { strokeStyle: "#16a34a", lineWidth: 2 });
    for (let block = 0; down * across > 1 && block < down * across; block++) {
      pen.strokeRect((block % across) * width, Math.floor(block / across) * height, width, height);
    }
  }
}

customElements.define("cell-grid", CellGrid);
