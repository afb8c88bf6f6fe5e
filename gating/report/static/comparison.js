// A comparison's page: the tubes behind whichever effect is chosen.
"use strict";

const FEATURES = new Map();
for (const { measure, features, values } of DATA.tables) {
  const [held, count] = [unpack(values), DATA.tubes.length];
  features.forEach(([key, name], at) => FEATURES.set(key, { name, measure, values: Array.from(held.subarray(at * count, (at + 1) * count)) }));
}
let chosen;

function tubesFigure() {
  const { name, measure, values } = FEATURES.get(chosen);
  // Tubes of one group stand a little apart, unless lines must join them.
  const spread = DATA.ticks && !DATA.lines.length ? 0.32 : 0;
  const x = DATA.position.map((place, tube) => place + spread * (((tube * 0.618) % 1) - 0.5));
  const joined = DATA.lines.flatMap((line) => [...line, null]);
  const lines = { x: joined.map((tube) => x[tube] ?? null), y: joined.map((tube) => values[tube] ?? null), mode: "lines", hoverinfo: "skip" };
  const marker = { size: 9, color: DATA.group.map((group) => DATA.colours[group]), symbol: DATA.group.map((group) => SYMBOLS[group % SYMBOLS.length]) };
  const text = DATA.tubes.map((tube, at) => `${plain(tube, 60)}<br>${digits(values[at])}`);
  const places = DATA.ticks?.map(([place]) => place);
  const ticks = places && { tickvals: places, ticktext: DATA.ticks.map(([, label]) => plain(label, 24)), range: [Math.min(...places) - 0.5, Math.max(...places) + 0.5] };
  return {
    data: [{ ...lines, line: { color: "#b9c0c7", width: 1 } }, { x, y: values, mode: "markers", marker, text, hoverinfo: "text" }],
    layout: {
      margin: { l: 64, r: 10, t: 30, b: 44 },
      title: { text: plain(name, 44), font: { size: 13 } },
      xaxis: axisWith(plain(DATA.title, 60), { ...ticks, automargin: true, fixedrange: true }),
      yaxis: axisWith(plain(measure, 60), { type: byId("log").checked ? "log" : "linear", showgrid: true, automargin: true, fixedrange: true }),
    },
    caption: `Each point is a tube.${DATA.lines.length ? " Lines join pairs." : ""}`,
    name,
  };
}

function choose(key) {
  chosen = byId("selected").value = key;
  const present = FEATURES.get(key).values.filter(Number.isFinite);
  const [least, most] = [Math.min(...present), Math.max(...present)];
  byId("log").disabled = !(least > 0);
  byId("log").checked = least > 0 && most > 10 * least;
  const ends = present.length ? `from ${digits(least)} to ${digits(most)}` : "no tube has a value";
  byId("status").textContent = `${FEATURES.get(key).name}: ${ends} (${FEATURES.get(key).measure}).`;
  markChosen("select", (other) => other === key);
  FIGURES.get("behind").refresh();
}

new Figure("behind", tubesFigure);
fillList(byId("selected"), DATA.tables.map(({ title, features }) => [title, features]));
byId("selected").onchange = ({ target }) => choose(target.value);
byId("log").onchange = () => FIGURES.get("behind").refresh();
onChoice("select", choose);
choose(document.querySelector("[data-select]").dataset.select);
