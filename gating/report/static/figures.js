// Figures drawn by plotly.js: when they are drawn, how they are saved, and what they all look like.
"use strict";

const INK = "#1d232a";
const SYMBOLS = ["circle", "triangle-up", "square", "triangle-down", "diamond", "cross", "x"];
const DASHES = ["solid", "dash", "dot", "dashdot", "longdash"];
const FIGURES = new Map();

/** plotly.js reads tags and entities in every label, so all of users' text goes through this. */
function plain(text, width = 200) {
  const entities = { "&": "&amp;", "<": "&lt;", ">": "&gt;" };
  return shorten(text, width).replace(/[&<>]/g, (sign) => entities[sign]).replace(/[\u0000-\u001f]/g, " ");
}

function layoutWith(layout) {
  return {
    font: { family: "system-ui, Arial, sans-serif", size: 12, color: INK },
    paper_bgcolor: "#fff",
    plot_bgcolor: "#fff",
    showlegend: false,
    hovermode: "closest",
    hoverlabel: { bgcolor: "#fff", bordercolor: "#8b96a1", font: { color: INK } },
    ...layout,
  };
}

function axisWith(title, axis) {
  const lines = { showgrid: false, zeroline: false, showline: true, linecolor: "#55606b", ticks: "outside", ticklen: 4 };
  return { title: { text: title, standoff: 4 }, ...lines, ...axis };
}

// The pixels that a label takes along an axis, for letters of some size.
const across = (size) => (label) => size * (0.62 * label.length + 0.8);
const upright = (size) => () => 1.5 * size;

/** The ticks of an axis of `axes.py` that are in view: those with `room` for a label, and the rest. */
function ticksIn(axis, [low, high], pixels, room) {
  const inView = axis.ticks.filter(([place]) => place >= low && place <= high);
  const labelled = [];
  for (const rank of [0, 1, 2]) {
    if (labelled.length >= (pixels > 200 ? 3 : 2)) break;
    for (const tick of inView.filter((tick) => tick[2] === rank)) {
      const isClear = (other) => (Math.abs(other[0] - tick[0]) * pixels) / (high - low) >= (room(other[1]) + room(tick[1])) / 2;
      if (labelled.every(isClear)) labelled.push(tick);
    }
  }
  return { labelled: labelled.sort((a, b) => a[0] - b[0]), others: inView.filter((tick) => !labelled.includes(tick)) };
}

/** A plotly.js axis in the instrument's units. */
function channelAxis(axis, view, pixels, room) {
  const { labelled, others } = ticksIn(axis, view, pixels, room);
  return axisWith(plain(axis.name, 40), {
    range: [...view],
    tickvals: labelled.map(([place]) => place),
    ticktext: labelled.map(([, label]) => label),
    tickangle: 0,
    minor: { tickvals: others.map(([place]) => place), ticks: "outside", ticklen: 2, tickcolor: "#8b96a1" },
  });
}

function download(address, name) {
  Object.assign(document.createElement("a"), { href: address, download: name }).click();
}

/** Let the buttons beside a figure save it. `build` gives its `data`, its `layout` with a size, and a `name`. */
function offerToSave(id, build) {
  document.querySelector(`[data-figure="${id}"]`)?.addEventListener("click", async ({ target }) => {
    if (!target.matches("button")) return;
    const { data, layout, name } = build();
    const options = { format: target.value, width: layout.width, height: layout.height, scale: target.value === "png" ? 3 : 1 };
    const file = name.replace(/[^\p{L}\p{N}+.-]+/gu, "_").replace(/^[._]+/, "") || "figure";
    download(await Plotly.toImage({ data, layout }, options), `${file}.${target.value}`);
  });
}

/**
 * A figure that follows the page's state, but is drawn only while it is in view.
 *
 * `build({width, height, isSaved})` gives its `data` and `layout`, a `caption`, and a `name` for its file. It may give
 * `regions` of {left, top, right, bottom, choose} in pixels, and is then a still picture with a height of its own.
 * `handlers` are for plotly.js's events.
 */
class Figure {
  constructor(id, build, handlers = {}) {
    Object.assign(this, { element: byId(id), build, handlers, isStale: true, isInView: false, regions: [] });
    FIGURES.set(id, this);
    new IntersectionObserver((entries) => {
      this.isInView = entries.at(-1).isIntersecting;
      this.draw();
    }).observe(this.element);
    new ResizeObserver(() => this.size !== this.measured() && this.refresh()).observe(this.element);
    this.element.addEventListener("click", (event) => {
      const corner = this.element.getBoundingClientRect();
      const [x, y] = [event.clientX - corner.left, event.clientY - corner.top];
      this.regions.find((box) => x >= box.left && x < box.right && y >= box.top && y < box.bottom)?.choose();
    });
    offerToSave(id, () => this.sized(true));
  }

  measured() {
    return `${this.element.clientWidth} ${this.element.matches(".tall") || this.element.clientHeight}`;
  }

  sized(isSaved) {
    const onPage = { width: this.element.clientWidth, height: this.element.clientHeight };
    const size = isSaved && this.element.closest("#explorer") ? { width: 560, height: 540 } : onPage;
    const figure = this.build({ ...size, isSaved });
    return { ...figure, layout: layoutWith({ ...size, ...figure.layout }) };
  }

  refresh() {
    this.isStale = true;
    this.draw();
  }

  draw() {
    if (!this.isStale || !this.isInView || !this.element.clientWidth) return;
    const isFirst = this.size === undefined;
    const { data, layout, caption, regions } = this.sized(false);
    Object.assign(this, { isStale: false, size: this.measured(), regions: regions ?? [] });
    Plotly.react(this.element, data, layout, { displayModeBar: false, showTips: false, doubleClick: "autosize", staticPlot: Boolean(regions) });
    byId(`${this.element.id}-caption`).textContent = caption;
    if (isFirst) for (const [name, handle] of Object.entries(this.handlers)) this.element.on(name, handle);
  }
}

/** The rows of a table of `heat_table.html` as a figure, in their present order, and with the tree if that holds. */
function heatFigure(table) {
  const rows = all("tr[data-select]", table);
  const markers = all("th.marker", table).map((heading) => plain(heading.title, 24));
  const shadeOf = (cell) => Number(/\bh(-?\d+)/.exec(cell.className)[1]);
  const z = rows.map((row) => all("td.m", row).map((cell) => (shadeOf(cell) < 0 ? null : shadeOf(cell) / 16)));
  const labels = rows.map(({ cells }) => {
    const name = plain(`${cells[0].dataset.sort} ${cells[0].title}`, 50);
    return `${name} (${cells[1].textContent}%)${cells[2].matches(".unstable") ? " !" : ""}`;
  });
  const lines = table.querySelector("[aria-sort]") ? [] : all(".tree .grip", table);
  const points = lines.flatMap((line) => [...Array.from(line.points, ({ x, y }) => [4 * x - 4.5, y - 0.5]), [null, null]]);
  const [cell, margin] = [Math.max(14, 240 / (markers.length + 4)), { l: 10, r: 420, t: 110, b: 10 }];
  const bar = { orientation: "h", x: 1.04, xanchor: "left", y: 1, yanchor: "bottom", lenmode: "pixels", len: 130, thickness: 9 };
  const colorbar = { ...bar, title: { text: "median", side: "top" }, tickvals: [0, 1], ticktext: ["dim", "bright"] };
  return {
    name: `${table.id.replace("-table", "s")} by markers`,
    data: [
      { type: "heatmap", z, zmin: 0, zmax: 1, colorscale: "Cividis", colorbar },
      { x: points.map(([x]) => x), y: points.map(([, y]) => y), mode: "lines", line: { color: "#55606b", width: 1 } },
    ],
    layout: layoutWith({
      width: margin.l + margin.r + cell * (markers.length + 4),
      height: margin.t + margin.b + 18 * rows.length,
      margin,
      xaxis: { side: "top", tickvals: range(markers.length), ticktext: markers, tickangle: -90, showgrid: false, zeroline: false, range: [lines.length ? -4.6 : -0.5, markers.length - 0.5] },
      yaxis: { side: "right", tickvals: range(rows.length), ticktext: labels, showgrid: false, zeroline: false, range: [rows.length - 0.5, -0.5] },
    }),
  };
}

for (const table of all("table.heat")) offerToSave(table.id, () => heatFigure(table));
