// The page's subsample of the events, and the arithmetic on it. Every place is from 0 to 1 along its axis.
"use strict";

/** The same numbers from 0 to 1 each time the page is opened. */
function seededRandom(seed) {
  return () => (seed = (Math.imul(seed, 1664525) + 1013904223) >>> 0) / 2 ** 32;
}

/** The events of `explorer/events.py`. Each has a `stratum`, and a `weight`: how many of the run's it stands for. */
class Events {
  constructor({ axes, clustered, strata, values, map }) {
    const columns = Object.fromEntries(Object.entries(strata).map(([name, array]) => [name, unpack(array)]));
    this.strata = range(columns.size.length).map((at) => Object.fromEntries(Object.keys(columns).map((name) => [name, columns[name][at]])));
    Object.assign(this, { axes, clustered, count: sum(columns.chosen), codes: unpack(values), columns: new Map() });
    this.stratum = new Uint32Array(this.count);
    this.weight = new Float32Array(this.count);
    let start = 0;
    this.strata.forEach(({ chosen, size }, at) => {
      this.stratum.fill(at, start, start + chosen);
      this.weight.fill(size / chosen, start, (start += chosen));
    });
    const places = unpack(map);
    this.map = [0, 1].map((column) => this.decoded(places, column));
    // Drawn in this order, no tube or population always covers another.
    const random = seededRandom(1);
    this.shuffled = new Uint32Array(this.count);
    for (let at = 0; at < this.count; at++) {
      const other = Math.floor(random() * (at + 1));
      this.shuffled[at] = this.shuffled[other];
      this.shuffled[other] = at;
    }
  }

  /** Each value is spread over the step that it was rounded to, so that no grid shows. A missing one is NaN. */
  decoded(codes, column) {
    const [steps, random] = [256 ** codes.BYTES_PER_ELEMENT - 1, seededRandom(Math.imul(column + 2, 0x9e3779b1))];
    const places = new Float32Array(this.count);
    for (let at = 0; at < this.count; at++) {
      const code = codes[column * this.count + at];
      places[at] = code ? (code - 1 + random()) / steps : NaN;
    }
    return places;
  }

  /** The events' places in one channel. */
  column(channel) {
    if (!this.columns.has(channel)) this.columns.set(channel, this.decoded(this.codes, channel));
    return this.columns.get(channel);
  }

  /** Smoothed histograms of one channel, one for each series. `seriesOf` has that of each stratum, or -1 for none. */
  histograms(channel, seriesOf, series, bins) {
    const [places, counts] = [this.column(channel), range(series).map(() => new Float32Array(bins))];
    for (let at = 0; at < this.count; at++) {
      const member = seriesOf[this.stratum[at]];
      if (member >= 0 && places[at] >= 0) counts[member][Math.floor(places[at] * bins)] += this.weight[at];
    }
    return counts.map((raw) => Array.from(raw, (count, bin) => (raw[bin - 1] ?? 0) + 2 * count + (raw[bin + 1] ?? 0)));
  }

  /** The two clustered channels in which the events of some strata are least mixed with the others. */
  bestPair(isInside) {
    const bins = 16;
    const [shift, step] = [8 * this.codes.BYTES_PER_ELEMENT - 4, Math.ceil(this.count / 15000)];
    // All of the events inside, which may be few, and evenly spaced ones of the rest.
    const rows = range(this.count).filter((at) => at % step === 0 || isInside[this.stratum[at]]);
    const purity = (first, second) => {
      const [inside, outside] = [new Float32Array(bins * bins), new Float32Array(bins * bins)];
      for (const at of rows) {
        const cell = (this.codes[first * this.count + at] >> shift) * bins + (this.codes[second * this.count + at] >> shift);
        if (isInside[this.stratum[at]]) inside[cell] += this.weight[at];
        else outside[cell] += step * this.weight[at];
      }
      return sum(inside.map((count, cell) => (count * count) / (count + outside[cell] + 2)));
    };
    const best = (channels, merit) => channels.map((channel) => [merit(channel), channel]).sort((a, b) => b[0] - a[0])[0][1];
    const channels = range(this.clustered);
    const first = best(channels, (channel) => purity(channel, channel));
    if (channels.length === 1) return [first, HISTOGRAM];
    return [first, best(channels.filter((channel) => channel !== first), (channel) => purity(first, channel))];
  }
}

const HISTOGRAM = -1; // in the place of a second channel
const VIRIDIS = ["#440154", "#472d7b", "#3b528b", "#2c728e", "#21918c", "#28ae80", "#5ec962", "#addc30", "#f0dc18"];
const rgbOf = (colour) => [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
const pixelOf = (rgb) => new Uint32Array(Uint8ClampedArray.of(...rgb, 255).buffer)[0];
const RAMP = range(256).map((level) => {
  const place = (level / 256) * (VIRIDIS.length - 1);
  const [from, to] = [0, 1].map((step) => rgbOf(VIRIDIS[Math.floor(place) + step]));
  return pixelOf(from.map((part, at) => part + (to[at] - part) * (place % 1)));
});

/**
 * A picture of dots, which plotly.js shows under its axes. It draws 100,000 events in a few milliseconds, without
 * WebGL, and keeps a saved SVG small.
 */
class Raster {
  constructor(width, height, scale) {
    this.scale = scale;
    this.image = new ImageData(Math.max(1, Math.round(width * scale)), Math.max(1, Math.round(height * scale)));
    this.pixels = new Uint32Array(this.image.data.buffer);
  }

  /** A dot at a place, and of a size, in the page's pixels. */
  dot(x, y, size, pixel) {
    const { width, height } = this.image;
    const side = Math.max(1, Math.round(size * this.scale));
    const [left, top] = [Math.round(x * this.scale - side / 2), Math.round(y * this.scale - side / 2)];
    for (let row = Math.max(top, 0); row < Math.min(top + side, height); row++) {
      const inset = side > 3 && (row === top || row === top + side - 1) ? 1 : 0;
      const end = Math.min(left + side - inset, width);
      for (let column = Math.max(left + inset, 0); column < end; column++) this.pixels[row * width + column] = pixel;
    }
  }

  /** The picture as one of a layout's `images`, over these ranges of its axes. */
  over([left, right], [bottom, top]) {
    const canvas = Object.assign(document.createElement("canvas"), { width: this.image.width, height: this.image.height });
    canvas.getContext("2d", { willReadFrequently: true }).putImageData(this.image, 0, 0);
    const place = { xref: "x", yref: "y", x: left, y: top, sizex: right - left, sizey: Math.abs(top - bottom) };
    return { source: canvas.toDataURL(), ...place, sizing: "stretch", layer: "below" };
  }
}
