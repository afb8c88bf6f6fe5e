// The figures of events. Each takes the `view` of run.js, which says what is chosen, and a size.
"use strict";

const REST = "#d8dbdf";
const SIBLINGS = "#a3abb3";
const FOREGROUND = "#0061a0";
const WHOLE = [0, 1];
const HOVER_BINS = 40;
const AROUND = [-1, 0, 1].flatMap((row) => [-1, 0, 1].map((column) => row * HOVER_BINS + column));
const MOST_IN_LEGEND = 9; // on the page; a saved figure has room for more
const RARE = 0.01; // of the events in view

/** How the strata look: each one's `layer` (-1 hidden, 0 and 1 background, 2 foreground, 3 rare), and `category`. */
function strataLook(view) {
  const { events, selection, colouring } = view;
  const category = events.strata.map((stratum) => colouring.categoryOf(stratum));
  const layer = events.strata.map((stratum, at) => {
    if (!view.isShown[stratum.tube]) return -1;
    if (!selection) return category[at] < 0 ? 0 : 2;
    return selection.holds(stratum) ? 2 : Number(stratum.population === selection.within);
  });
  const [sizes, chosen] = [new Map(), new Map()];
  events.strata.forEach((stratum, at) => {
    if (layer[at] !== 2) return;
    sizes.set(category[at], (sizes.get(category[at]) ?? 0) + stratum.size);
    chosen.set(category[at], (chosen.get(category[at]) ?? 0) + stratum.chosen);
  });
  const shown = events.strata.filter((_, at) => layer[at] >= 0);
  const [total, count] = [sum(shown.map(({ size }) => size)), sum(shown.map(({ chosen }) => chosen))];
  const isFew = sum([...chosen.values()]) < 0.05 * count;
  const isRare = (at) => isFew || (colouring.isOfGroups && colouring.categories.length <= 30 && sizes.get(category[at]) < RARE * total);
  return { category, layer: layer.map((level, at) => (level === 2 && isRare(at) ? 3 : level)), chosen, count };
}

/** Each foreground event's level on the ramp, by how many of the run's events lie around it. */
function densityLevels({ events }, look, xs, ys) {
  const side = 66;
  let counts = new Float32Array(side * side);
  const cellOf = (at) => (1 + Math.floor(xs[at] * (side - 2))) * side + 1 + Math.floor(ys[at] * (side - 2));
  for (let at = 0; at < events.count; at++) if (look.layer[events.stratum[at]] >= 2 && xs[at] + ys[at] >= 0) counts[cellOf(at)] += events.weight[at];
  for (const step of [1, side]) counts = counts.map((count, cell, raw) => (raw[cell - step] ?? 0) + 2 * count + (raw[cell + step] ?? 0));
  // The densest few cells may be a pile on an edge, which would leave all else dark.
  const filled = counts.filter(Boolean).sort();
  const top = filled[Math.floor(0.997 * filled.length)];
  return (at) => {
    const [x, y] = [xs[at] * (side - 2) + 0.5, ys[at] * (side - 2) + 0.5];
    const corner = Math.floor(x) * side + Math.floor(y);
    const along = (cell) => counts[cell] + (counts[cell + 1] - counts[cell]) * (y % 1);
    return Math.sqrt((along(corner) + (along(corner + side) - along(corner)) * (x % 1)) / top);
  };
}

/** Paint the events, the background first. `boxOf(stratum)` gives the {left, top, width, height} that each goes in. */
function paint(raster, view, look, [xs, ys], [[x0, x1], [y0, y1]], boxOf, perPanel) {
  const { events, colouring } = view;
  const boxes = events.strata.map(boxOf);
  const inks = look.layer.map((layer, at) => {
    const colour = layer < 2 ? [REST, SIBLINGS][layer] : colouring.categories[look.category[at]]?.colour;
    const rgb = rgbOf(colour ?? FOREGROUND);
    // A selection is darker than any grey, so that it stands out whether or not its hue is seen.
    const shade = view.selection && layer >= 2 && colouring.isOfGroups ? Math.min(1, 105 / (0.3 * rgb[0] + 0.59 * rgb[1] + 0.11 * rgb[2])) : 1;
    return pixelOf(rgb.map((part) => shade * part));
  });
  let levelOf = colouring.isDensity ? densityLevels(view, look, xs, ys) : null;
  if (colouring.channel !== undefined) {
    const places = events.column(colouring.channel);
    levelOf = (at) => places[at];
  }
  const { width, height } = boxes.find(Boolean) ?? { width: 1, height: 1 };
  const size = Math.min(Math.max(0.55 * Math.sqrt((width * height) / (perPanel * (x1 - x0) * (y1 - y0))), 0.9), 2.6);
  for (let layer = 0; layer <= 3; layer++) {
    if (!look.layer.includes(layer)) continue;
    for (const at of events.shuffled) {
      const stratum = events.stratum[at];
      const box = boxes[stratum];
      if (look.layer[stratum] !== layer || !box || !(xs[at] >= x0 && xs[at] <= x1 && ys[at] >= y0 && ys[at] <= y1)) continue;
      const ink = levelOf && layer >= 2 ? RAMP[Math.min(Math.floor(256 * levelOf(at)), 255)] : inks[stratum];
      const [x, y] = [box.left + (box.width * (xs[at] - x0)) / (x1 - x0), box.top + (box.height * (y1 - ys[at])) / (y1 - y0)];
      if (ink) raster.dot(x, y, layer === 3 ? size + 1 : size, ink);
    }
  }
}

/**
 * An unseen grid that names the commonest group under the mouse, and takes clicks; and each group's number where it
 * is densest, so that no reader needs to tell the colours apart.
 */
function namesOnPlot(view, look, [xs, ys], [[x0, x1], [y0, y1]], width, height) {
  const { events, colouring } = view;
  const groups = events.strata.map((stratum) => view.groupOf(stratum));
  const cells = range(HOVER_BINS ** 2).map(() => new Map());
  for (let at = 0; at < events.count; at++) {
    const [column, row] = [(xs[at] - x0) / (x1 - x0), (ys[at] - y0) / (y1 - y0)].map((place) => Math.floor(place * HOVER_BINS));
    const stratum = events.stratum[at];
    if (look.layer[stratum] < 0 || !groups[stratum] || !(column >= 0 && column < HOVER_BINS && row >= 0 && row < HOVER_BINS)) continue;
    const cell = cells[row * HOVER_BINS + column];
    cell.set(groups[stratum], (cell.get(groups[stratum]) ?? 0) + (look.layer[stratum] === 3 ? 4 : 1)); // by the size of its dots
  }
  const commonest = cells.map((cell) => [...cell].reduce((best, entry) => (entry[1] > best[1] ? entry : best), [null, 0])[0]);
  const grid = (read) => range(HOVER_BINS).map((row) => commonest.slice(row * HOVER_BINS, (row + 1) * HOVER_BINS).map((group) => group && read(group)));
  const [dx, dy] = [(x1 - x0) / HOVER_BINS, (y1 - y0) / HOVER_BINS];
  const hover = { type: "heatmap", x0: x0 + dx / 2, dx, y0: y0 + dy / 2, dy, opacity: 0, showscale: false, hoverongaps: false, hoverinfo: "text" };
  Object.assign(hover, { z: grid(() => 1), text: grid((group) => plain(group.title, 60)), customdata: grid((group) => group.key) });

  // A population's number on one of its subsets would mislead.
  const behind = new Set(groups.filter((_, at) => [0, 1].includes(look.layer[at])));
  const peaks = new Map();
  cells.forEach((cell, at) => {
    for (const group of colouring.isOfGroups ? cell.keys() : []) {
      // By roots, so that a pile on an edge does not outweigh the cloud beside it.
      const near = sum(AROUND.map((step) => Math.sqrt(cells[at + step]?.get(group) ?? 0)));
      // A place where the group shows is better than one where others cover it.
      const merit = near * (commonest[at] === group ? 1 : 0.6);
      if (!behind.has(group) && merit > (peaks.get(group)?.merit ?? 0)) peaks.set(group, { group, merit, at });
    }
  });
  const labels = [];
  for (const { group, at } of [...peaks.values()].sort((a, b) => b.merit - a.merit)) {
    const [x, y] = [(at % HOVER_BINS) + 0.5, Math.floor(at / HOVER_BINS) + 0.5].map((bin) => Math.min(Math.max(bin, 1.5), HOVER_BINS - 1.5));
    const isFree = labels.every((other) => Math.abs(other.x - x) * width > 24 * HOVER_BINS || Math.abs(other.y - y) * height > 14 * HOVER_BINS);
    if (isFree && (commonest[at] === group || peaks.size <= 12)) labels.push({ x, y, text: String(group.number) });
  }
  const halo = range(4).map(() => "0 0 2px #fff").join(", ");
  const numbers = { mode: "text", hoverinfo: "skip", showlegend: false, textfont: { size: 12, weight: 700, color: "#000", shadow: halo } };
  Object.assign(numbers, { x: labels.map(({ x }) => x0 + x * dx), y: labels.map(({ y }) => y0 + y * dy), text: labels.map(({ text }) => text) });
  return [hover, numbers];
}

/** Traces without points, which give the colours a legend or a bar. */
function colourKey(view, look, isSaved) {
  const { colouring, events } = view;
  const empty = { x: [null], y: [null], mode: "markers", hoverinfo: "skip" };
  if (colouring.channel !== undefined) {
    const axis = events.axes[colouring.channel];
    const { tickvals, ticktext } = channelAxis(axis, WHOLE, 200, upright(12));
    const colorbar = { title: { text: plain(axis.name, 24), side: "right" }, tickvals, ticktext, thickness: 8, xpad: 4, outlinewidth: 0 };
    const colorscale = VIRIDIS.map((colour, at) => [at / (VIRIDIS.length - 1), colour]);
    return [{ ...empty, showlegend: false, marker: { color: [0], cmin: 0, cmax: 1, colorscale, colorbar } }];
  }
  const present = colouring.categories.filter((_, at) => look.chosen.has(at));
  if (isSaved ? present.length > 28 : colouring.isOfGroups || present.length > MOST_IN_LEGEND) return [];
  return present.map(({ title, colour }) => ({ ...empty, name: plain(title, isSaved ? 36 : 16), showlegend: true, marker: { color: colour, size: 9 } }));
}

/** What a legend, and the title of a saved figure, add to a layout. */
function framing(view, size, margin, hasLegend) {
  const heading = { text: plain(view.colouring.title ?? "", 24) };
  const layout = { margin, showlegend: hasLegend, legend: { title: heading, itemclick: false, itemdoubleclick: false, font: { size: 11 } } };
  if (!size.isSaved) return { ...layout, legend: { ...layout.legend, orientation: "h", x: 0, y: 1, yanchor: "bottom" } };
  const room = hasLegend ? 270 : 0;
  const title = { text: plain(view.title, 70), font: { size: 13 } };
  return { ...layout, title, width: size.width + room, margin: { ...margin, t: 40, r: margin.r + room } };
}

function subsampleNote({ isShown }, { count }) {
  const total = sum(DATA.tubes.map(({ events }, tube) => (isShown[tube] ? events : 0)));
  return count < total ? `${thousands(count)} of ${thousands(total)} events.` : `All ${thousands(total)} events.`;
}

function dotFigure(view, size, places, ranges, margin) {
  const look = strataLook(view);
  const box = { left: 0, top: 0, width: size.width - margin.l - margin.r, height: size.height - margin.t - margin.b };
  const raster = new Raster(box.width, box.height, size.isSaved ? 3 : 2);
  paint(raster, view, look, places, ranges, () => box, look.count);
  const [hover, numbers] = namesOnPlot(view, look, places, ranges, box.width, box.height);
  const key = colourKey(view, look, size.isSaved);
  const layout = { ...framing(view, size, margin, key.some((trace) => trace.showlegend)), images: [raster.over(...ranges)] };
  return { data: [...(size.isSaved ? [] : [hover]), numbers, ...key], layout, box, note: subsampleNote(view, look) };
}

/** The thresholds of `decode` on these axes, as dashed lines. */
function cutLines(xAxis, yAxis) {
  const line = { type: "line", line: { color: INK, width: 1, dash: "dash" } };
  return [
    xAxis.cut !== undefined && { ...line, x0: xAxis.cut, x1: xAxis.cut, yref: "paper", y0: 0, y1: 1 },
    yAxis?.cut !== undefined && { ...line, y0: yAxis.cut, y1: yAxis.cut, xref: "paper", x0: 0, x1: 1 },
  ].filter(Boolean);
}

function markersFigure(view, size) {
  if (view.y === HISTOGRAM) return histogramFigure(view, size);
  const { events } = view;
  const [xAxis, yAxis, ranges] = [events.axes[view.x], events.axes[view.y], view.zoom.dots ?? [WHOLE, WHOLE]];
  const places = [events.column(view.x), events.column(view.y)];
  const { data, layout, box, note } = dotFigure(view, size, places, ranges, { l: 58, r: 10, t: 6, b: 40 });
  const axes = { xaxis: channelAxis(xAxis, ranges[0], box.width, across(12)), yaxis: channelAxis(yAxis, ranges[1], box.height, upright(12)) };
  return { data, layout: { ...layout, ...axes, shapes: cutLines(xAxis, yAxis) }, caption: note, name: `${xAxis.name} ${yAxis.name}` };
}

function mapFigure(view, size) {
  const ranges = view.zoom.map ?? [WHOLE, WHOLE];
  const { data, layout } = dotFigure(view, size, view.events.map, ranges, { l: 4, r: 4, t: 4, b: 4 });
  const [xaxis, yaxis] = ranges.map((ends) => ({ range: [...ends], visible: false }));
  return { data, layout: { ...layout, xaxis, yaxis }, caption: "Map: like events lie together.", name: "map" };
}

/** The curves of a histogram: one for each colour of the tubes, or else the selection and the rest. */
function histogramSeries({ events, selection, colouring, isShown }) {
  const [rest, lines] = [{ title: selection ? "the rest" : "all events", colour: SIBLINGS, isFilled: true }, []];
  const seriesOf = events.strata.map((stratum) => {
    if (!isShown[stratum.tube]) return -1;
    if (colouring.isOfTubes) return !selection || selection.holds(stratum) ? colouring.categoryOf(stratum) : -1;
    return Number(Boolean(selection?.holds(stratum)));
  });
  if (colouring.isOfTubes) return { seriesOf, series: colouring.categories.map((category, at) => ({ ...category, dash: DASHES[at % DASHES.length] })) };
  if (selection) lines.push({ title: selection.title, colour: FOREGROUND });
  return { seriesOf, series: [rest, ...lines] };
}

/** For each series, the (place, height) of one channel's curve. Each peaks at 1, and one without events has none. */
function curves(events, channel, { seriesOf, series }, bins) {
  return events.histograms(channel, seriesOf, series.length, bins).map((counts) => {
    const top = Math.max(...counts);
    return top ? [[0, 0], ...counts.map((count, bin) => [(bin + 0.5) / bins, count / top]), [1, 0]] : [];
  });
}

function curveTrace({ title, colour, isFilled, dash }, points, width) {
  const fill = isFilled ? { fill: "toself", fillcolor: REST, hoveron: "points" } : {};
  const line = { color: colour, width: isFilled ? 0.7 : 1.6, dash };
  const names = { name: plain(title, width), text: plain(title, 60), hoverinfo: "text" };
  return { x: points.map(([x]) => x), y: points.map(([, y]) => y), mode: "lines", line, ...fill, ...names };
}

function histogramFigure(view, size) {
  const [axis, lines] = [view.events.axes[view.x], histogramSeries(view)];
  const drawn = curves(view.events, view.x, lines, 96);
  const data = lines.series.map((series, at) => curveTrace(series, drawn[at], size.isSaved ? 36 : 16)).filter(({ x }) => x.length);
  const layout = framing(view, size, { l: 58, r: 10, t: 6, b: 40 }, data.length <= (size.isSaved ? 28 : MOST_IN_LEGEND));
  layout.xaxis = channelAxis(axis, view.zoom.dots?.[0] ?? WHOLE, size.width - 68, across(12));
  layout.yaxis = axisWith("events, as a share of the peak", { range: [0, 1.05], fixedrange: true });
  return { data, layout: { ...layout, shapes: cutLines(axis) }, caption: "Each curve is scaled to its peak.", name: axis.name };
}

/** Small panels in rows, on one pair of unseen axes in pixels, since plotly.js is slow with many axes. */
class Panels {
  constructor(count, width, least, aspect, gaps) {
    const columns = Math.max(1, Math.min(count, Math.floor(width / least)));
    const across = Math.min(width / columns, 1.7 * least);
    const inner = { width: across - gaps.left - 10, height: aspect * (across - gaps.left - 10) };
    const down = inner.height + gaps.above + gaps.below;
    this.boxes = range(count).map((at) => ({ ...inner, left: (at % columns) * across + gaps.left, top: Math.floor(at / columns) * down + gaps.above }));
    Object.assign(this, { width, height: Math.ceil(Math.ceil(count / columns) * down), texts: [], lines: [] });
  }

  /** Give a panel its title, and its axes with their ticks. */
  frame({ left, top, width, height }, title, xAxis, yAxis) {
    const bottom = top + height;
    this.texts.push({ x: left + width / 2, y: top - 9, text: plain(title, Math.floor(width / 6.2)), side: "middle center", size: 11 });
    this.lines.push([left, yAxis ? top : bottom], [left, bottom], [left + width, bottom], [null, null]);
    for (const [place, text] of ticksIn(xAxis, WHOLE, width, across(9)).labelled) {
      this.texts.push({ x: left + place * width, y: bottom + 9, text, side: "middle center", size: 9 });
      this.lines.push([left + place * width, bottom], [left + place * width, bottom + 3], [null, null]);
    }
    for (const [place, text] of yAxis ? ticksIn(yAxis, WHOLE, height, upright(9)).labelled : []) {
      this.texts.push({ x: left - 4, y: bottom - place * height, text, side: "middle left", size: 9 });
      this.lines.push([left - 3, bottom - place * height], [left, bottom - place * height], [null, null]);
    }
  }

  /** The figure, with these traces under its frames. `choose` is called with the position of a panel that is clicked. */
  figure(traces, title, choose) {
    const column = (name) => this.texts.map((text) => text[name]);
    const lines = { x: this.lines.map(([x]) => x), y: this.lines.map(([, y]) => y), mode: "lines", line: { color: "#55606b", width: 0.8 } };
    const texts = { x: column("x"), y: column("y"), text: column("text"), mode: "text", textposition: column("side"), textfont: { size: column("size") } };
    const top = 26;
    const layout = {
      height: this.height + top,
      margin: { l: 0, r: 0, t: top, b: 0, autoexpand: false },
      title: { text: title, font: { size: 12 }, x: 0, xref: "paper", y: 1, yanchor: "top", pad: { t: 8 } },
      xaxis: { range: [0, this.width], visible: false },
      yaxis: { range: [this.height, 0], visible: false },
    };
    const regions = this.boxes.map((box, at) => ({ left: box.left, right: box.left + box.width, top: box.top + top - 16, bottom: box.top + top + box.height, choose: () => choose(at) }));
    return { data: [...traces, lines, texts], layout, regions };
  }
}

/** A key in a title: each series' name after a sample of its line. */
function inlineKey(series) {
  const samples = { solid: "━━", dash: "╍╍", dot: "┅┅", dashdot: "━┅", longdash: "━ ━" };
  const entry = ({ title, colour, isFilled, dash }) => `<span style="color:${colour}">${isFilled ? "■" : samples[dash ?? "solid"]}</span> ${plain(title, 96 / series.length + 4)}`;
  return series.length > MOST_IN_LEGEND ? "" : series.map(entry).join("   ");
}

function histogramsFigure(view, { width }, choose) {
  const { events } = view;
  const [panels, lines] = [new Panels(events.axes.length, width, 130, 0.42, { left: 14, above: 18, below: 22 }), histogramSeries(view)];
  const points = lines.series.map(() => []);
  panels.boxes.forEach((box, channel) => {
    const axis = events.axes[channel];
    panels.frame(box, channel < events.clustered ? axis.name : `(${axis.name})`, axis);
    curves(events, channel, lines, 48).forEach((curve, at) => {
      points[at].push(...curve.map(([x, y]) => [box.left + x * box.width, box.top + (1 - y) * box.height]), [null, null]);
    });
  });
  const traces = lines.series.map((series, at) => curveTrace(series, points[at], 36));
  const unclustered = events.clustered < events.axes.length ? " Markers in brackets were not clustered on." : "";
  const caption = `${view.title}. Each curve is scaled to its peak.${unclustered} Click a marker to plot it.`;
  return { ...panels.figure(traces, inlineKey(lines.series), choose), caption, name: "markers" };
}

function tubePanelsFigure(view, { width, isSaved }, choose) {
  const { events } = view;
  const tubes = view.order.filter((tube) => view.isShown[tube] || view.isOneTube).slice(0, 60);
  const everyTube = { ...view, isShown: view.isShown.map((_, tube) => tubes.includes(tube)) };
  const y = view.y === HISTOGRAM ? (view.x + 1) % events.axes.length : view.y;
  const [xAxis, yAxis, look] = [events.axes[view.x], events.axes[y], strataLook(everyTube)];
  const panels = new Panels(tubes.length, width, tubes.length > 16 ? 150 : 190, 1, { left: 34, above: 18, below: 20 });
  panels.boxes.forEach((box, at) => panels.frame(box, tubeLabel(tubes[at]), xAxis, yAxis));
  const raster = new Raster(width, panels.height, isSaved ? 3 : 1.5);
  const boxOf = ({ tube }) => panels.boxes[tubes.indexOf(tube)];
  paint(raster, everyTube, look, [events.column(view.x), events.column(y)], [WHOLE, WHOLE], boxOf, (2 * look.count) / tubes.length);
  const figure = panels.figure([], `↑ ${plain(yAxis.name, 40)}   → ${plain(xAxis.name, 40)}`, (at) => choose(tubes[at]));
  figure.layout.images = [raster.over([0, width], [panels.height, 0])];
  const more = tubes.length === 60 ? " The first 60 are shown." : "";
  return { ...figure, caption: `Each tube on the chosen markers.${more} Click one to see it alone.`, name: `tubes ${xAxis.name} ${yAxis.name}` };
}
