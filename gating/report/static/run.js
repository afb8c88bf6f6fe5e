// A run's page: what is chosen, the controls that change it, and the figures that follow it.
"use strict";

const EVENTS = DATA.events && new Events(DATA.events);
const PART = "specificity" in DATA.levels ? "specificity" : "subset"; // what a stratum's `part` numbers
const TUBES = range(DATA.tubes.length);
const CHOICES = new Map(); // all that can be selected, by a key such as "population:3"

/**
 * Register something to select: the groups of one level that have these numbers.
 *
 * It gains `holds(stratum)`, and `shareOf(column, tube)` for "frequency", "low", "high" and "events".
 */
function addChoice(key, level, numbers, details) {
  const held = new Set(numbers);
  const shareOf = (column, tube) => {
    const hasValue = numbers.length === 1 || ["frequency", "events"].includes(column);
    return hasValue ? sum(numbers.map((number) => LEVELS[level].shareOf(column, tube, number))) : NaN;
  };
  const holds = (stratum) => held.has(level === "population" ? stratum.population : stratum.part);
  CHOICES.set(key, { ...details, key, level, numbers, holds, shareOf });
  return CHOICES.get(key);
}

const LEVELS = {};
for (const [level, { groups, count, shares }] of Object.entries(DATA.levels)) {
  const tables = Object.fromEntries(Object.entries(shares).map(([column, array]) => [column, unpack(array)]));
  LEVELS[level] = {
    shareOf: (column, tube, number) => tables[column][tube * count + number - 1],
    groups: groups.map((group) => {
      const title = `${level === "subset" ? "subset " : ""}${group.number} ${group.name}`;
      const within = level === "subset" ? group.population : undefined;
      return addChoice(`${level}:${group.number}`, level, [group.number], { ...group, title, within, colour: DATA.colours[group.number] });
    }),
  };
}
for (const { node, name, population, subsets } of DATA.lineages) {
  if (population) CHOICES.set(`node:${node}`, CHOICES.get(`population:${population}`));
  else addChoice(`node:${node}`, "subset", subsets, { title: `branch ${name}` });
}

/** What the user has chosen. `tubes` and `colour` are values of their lists; `order` and `group` are columns of the sheet. */
const state = { selection: null, x: 0, y: HISTOGRAM, tubes: "all", colour: "population", order: null, group: null, zoom: {} };

/** The colours of the events: `categories` with a `categoryOf(stratum)` that is -1 for grey; or a ramp. */
function colouringOf(choice) {
  const [kind, column] = choice.split(":");
  if (kind in LEVELS) {
    const categories = LEVELS[kind].groups;
    const position = new Map(categories.map(({ number }, at) => [number, at]));
    return { categories, categoryOf: ({ population, part }) => position.get(kind === "population" ? population : part) ?? -1, isOfGroups: true };
  }
  if (kind === "tube" || kind === "sheet") {
    const each = (tube) => ({ title: tubeLabel(tube), colour: DATA.colours[tube + 1], tubes: [tube] });
    const categories = kind === "tube" ? TUBES.map(each) : sheetGroups(Number(column));
    const position = TUBES.map((tube) => categories.findIndex(({ tubes }) => tubes.includes(tube)));
    return { categories, categoryOf: ({ tube }) => position[tube], isOfTubes: true, title: DATA.sheet[column]?.[0] };
  }
  return { categories: [], categoryOf: () => 0, isDensity: kind === "density", channel: kind === "marker" ? Number(column) : undefined };
}

/** The `tubes` that a value of their list stands for, and their `title`. */
function tubesOf(choice) {
  const [kind, first, second] = choice.split(":");
  if (kind === "tube") return { tubes: [Number(first)], title: DATA.tubes[first].name };
  if (kind === "all") return { tubes: TUBES, title: TUBES.length > 1 ? "all tubes" : DATA.tubes[0].name };
  const { tubes, title } = sheetGroups(Number(first))[second];
  return { tubes, title: `${DATA.sheet[first][0]} = ${title}` };
}

/** The state as the figures read it. */
function currentView() {
  const { tubes, title } = tubesOf(state.tubes);
  const level = state.colour in LEVELS ? state.colour : "population";
  return {
    ...state,
    events: EVENTS,
    levels: LEVELS,
    colouring: colouringOf(state.colour),
    isShown: TUBES.map((tube) => tubes.includes(tube)),
    isOneTube: state.tubes.startsWith("tube"),
    order: state.order === null ? TUBES : orderOf(DATA.sheet[state.order][1]),
    title: `${state.selection?.title ?? "All events"} in ${title}`,
    groupOf: ({ population, part }) => CHOICES.get(`${level}:${level === "population" ? population : part}`),
  };
}

function describe({ selection }) {
  const { tubes, title } = tubesOf(state.tubes);
  const total = sum(tubes.map((tube) => DATA.tubes[tube].events));
  const doubts = tubes.length === 1 && DATA.tubes[tubes[0]].unlike.length ? ` This tube is unlike the others: ${DATA.tubes[tubes[0]].unlike.join("; ")}.` : "";
  if (!selection) return `${thousands(total)} events in ${title}.${doubts}${EVENTS ? " Click a cloud to select it. Drag to zoom, and double-click to go back." : ""}`;
  const count = sum(tubes.map((tube) => selection.shareOf("events", tube) || 0));
  const stability = selection.stability && selection.stability !== "–" ? ` Stability ${selection.stability}${selection.isUnstable ? ": unstable" : ""}.` : "";
  const siblings = EVENTS && selection.within ? ` The rest of population ${selection.within} is dark grey.` : "";
  return `${selection.title}: ${thousands(count)} events, ${digits((100 * count) / total)}% of ${title}.${stability}${siblings}${doubts}`;
}

/** Change the state, and show it everywhere. */
function update(changes) {
  if (["x", "y"].some((axis) => axis in changes && changes[axis] !== state[axis])) delete state.zoom.dots;
  Object.assign(state, changes);
  const { selection } = state;
  const isInside = (other) => other.level === selection.level && other.numbers.every((number) => selection.numbers.includes(number));
  const subsetsOf = (population) => (LEVELS.subset?.groups ?? []).filter((subset) => subset.within === population.number);
  markChosen("select", (key) => {
    const other = CHOICES.get(key);
    if (!selection || !other) return false;
    const isInBranch = other.level === "population" && selection.key.startsWith("node") && subsetsOf(other).every(isInside);
    return isInside(other) || isInBranch || (selection.level === "population" && other.within === selection.number);
  });
  const shown = tubesOf(state.tubes).tubes;
  markChosen("tube", (tube) => state.tubes !== "all" && shown.includes(Number(tube)));
  const values = { ...state, selected: selection?.key };
  for (const list of all(".controls select")) list.value = values[list.id] ?? "";
  byId("clear").disabled = !selection && state.tubes === "all" && !Object.values(state.zoom).some(Boolean);
  byId("status").textContent = describe(state);
  FIGURES.forEach((figure) => figure.refresh());
}

function axesFor(selection) {
  const [x, y] = EVENTS.bestPair(EVENTS.strata.map((stratum) => selection.holds(stratum)));
  return state.y === HISTOGRAM && EVENTS.clustered > 1 ? { x } : { x, y };
}

function select(key, keepsAxes = false) {
  const selection = CHOICES.get(key) ?? null;
  update({ selection, ...(EVENTS && selection && !keepsAxes && byId("best").checked ? axesFor(selection) : {}) });
}

const toggle = (key, keepsAxes) => select(CHOICES.get(key) === state.selection ? null : key, keepsAxes);
const toggleTube = (tube) => update({ tubes: state.tubes === `tube:${tube}` ? "all" : `tube:${tube}` });

/** Take these axes, and keep them through later selections. */
function pinAxes(axes) {
  byId("best").checked = false;
  update(axes);
}

function zoomable(id, build) {
  let beforeClick = { time: -Infinity };
  const figure = new Figure(id, (size) => build(currentView(), size), {
    plotly_click: ({ points: [{ customdata: key }] }) => {
      beforeClick = { time: performance.now(), state: { selection: state.selection, x: state.x, y: state.y } };
      // A click in the plot of two markers must not take those away.
      if (key) toggle(key, id === "dots");
    },
    // Its first half has counted as a click.
    plotly_doubleclick: () => performance.now() - beforeClick.time < 1000 && update(beforeClick.state),
    plotly_relayout: (change) => {
      const { xaxis, yaxis } = figure.element.layout;
      const isZoom = Object.keys(change).some((name) => name.includes("range["));
      state.zoom[id] = isZoom ? [[...xaxis.range], id === "dots" && state.y === HISTOGRAM ? WHOLE : [...yaxis.range]] : undefined;
      update({});
    },
  });
}

function setUpEvents() {
  const channels = EVENTS.axes.map(({ name }, at) => [at, name]);
  const markers = [["", channels.slice(0, EVENTS.clustered)], ["Not clustered on", channels.slice(EVENTS.clustered)]];
  const hasParts = PART in LEVELS && (PART === "specificity" || LEVELS[PART].groups.length > LEVELS.population.groups.length);
  const kinds = ["population", ...(hasParts ? [PART] : []), "density", ...(TUBES.length > 1 ? ["tube"] : [])];
  fillList(byId("x"), markers);
  fillList(byId("y"), [["", [[HISTOGRAM, "histogram"]]], ...markers]);
  fillList(byId("colour"), [
    ["", kinds.map((kind) => [kind, kind])],
    ["Sheet", DATA.sheet.map(([name], column) => [`sheet:${column}`, name])],
    ["Marker", channels.map(([at, name]) => [`marker:${at}`, name])],
  ]);
  fillList(byId("tubes"), [
    ["", [["all", "all"]]],
    ...DATA.sheet.map(([name], column) => [name, sheetGroups(column).map(({ title }, at) => [`sheet:${column}:${at}`, `${name} = ${title}`])]),
    ["Tube", TUBES.map((tube) => [`tube:${tube}`, tubeLabel(tube)])],
  ]);
  for (const axis of ["x", "y"]) byId(axis).onchange = ({ target }) => pinAxes({ [axis]: Number(target.value) });
  for (const name of ["tubes", "colour"]) byId(name).onchange = ({ target }) => update({ [name]: target.value });
  byId("best").onchange = () => select(state.selection?.key);

  const [x, y] = DATA.events.firstPair;
  Object.assign(state, { x, y: x === y ? HISTOGRAM : y, colour: PART === "specificity" ? PART : "population" });
  zoomable("dots", markersFigure);
  zoomable("map", mapFigure);
  new Figure("histograms", (size) => histogramsFigure(currentView(), size, (x) => pinAxes({ x })));
  if (byId("panels")) new Figure("panels", (size) => tubePanelsFigure(currentView(), size, toggleTube));
}

function setUpTubes() {
  const columns = DATA.sheet.map(([name], column) => [column, name]);
  const columnOf = ({ value }) => (value === "" ? null : Number(value));
  const arrange = (order) => {
    const body = document.querySelector("table.shares").tBodies[0];
    all("th[aria-sort]", body.parentElement).forEach((heading) => heading.removeAttribute("aria-sort"));
    update({ order });
    body.append(...currentView().order.map((tube) => body.querySelector(`[data-tube="${tube}"]`)));
  };
  fillList(byId("order"), [["", [["", "the run's order"], ...columns]]]);
  fillList(byId("group"), [["", [["", "nothing"], ...columns]]]);
  byId("order").onchange = ({ target }) => arrange(columnOf(target));
  byId("group").onchange = ({ target }) => update({ group: columnOf(target) });
  const grouping = columns.filter(([column]) => sheetGroups(column).length > 1 && sheetGroups(column).length < TUBES.length);
  state.group = (grouping.find(([, name]) => name === DATA.firstGroup) ?? grouping[0])?.[0] ?? null;
  new Figure("shares", (size) => sharesFigure(currentView(), size), {
    plotly_click: ({ points: [point] }) => (point.data.choice ? select(point.data.choice) : toggleTube(point.customdata)),
  });
}

function enlarge(isLarge) {
  byId("explorer").classList.toggle("large", isLarge);
  byId("enlarge").setAttribute("aria-pressed", isLarge);
  byId("enlarge").textContent = isLarge ? "Back to the page" : "Enlarge";
  for (const part of all("header, main")) part.inert = isLarge;
}

function setUpSelection() {
  const options = (choices) => choices.map(({ key, title }) => [key, title]);
  const headings = { population: "Populations", subset: "Subsets", specificity: "Specificities" };
  fillList(byId("selected"), [
    ["", [["", "all events"]]],
    ...Object.entries(LEVELS).map(([level, { groups }]) => [headings[level], options(groups)]),
    ["Branches of the tree", options([...CHOICES.values()].filter(({ key }) => key.startsWith("node")))],
  ]);
  const clear = () => update({ selection: null, tubes: "all", zoom: {} });
  byId("selected").onchange = ({ target }) => select(target.value);
  byId("clear").onclick = clear;
  matchMedia("(min-width: 1000px)").addEventListener("change", () => enlarge(false));
  byId("enlarge").onclick = () => enlarge(!byId("explorer").matches(".large"));
  document.addEventListener("keydown", ({ key }) => key === "Escape" && (byId("explorer").matches(".large") ? enlarge(false) : clear()));
  onChoice("select", (key) => toggle(key));
  onChoice("tube", toggleTube);
  // A cell of a heat map tells its marker and its median under the mouse.
  document.addEventListener("mouseover", ({ target }) => {
    if (target.matches?.("td.m")) target.title = `${all("thead th", target.closest("table"))[target.cellIndex].title}: ${target.textContent}`;
  });
}

setUpSelection();
if (EVENTS) setUpEvents();
if (TUBES.length > 1) setUpTubes();
update({});
