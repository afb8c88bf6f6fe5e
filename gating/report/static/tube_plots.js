// The tubes side by side: their groups in the sheet, and their shares of the populations or of the selection.
"use strict";

const tubeLabel = (tube) => `${DATA.tubes[tube].unlike.length ? "! " : ""}${DATA.tubes[tube].name}`;

/** The groups of a column of the sheet in their natural order, each with its `title`, `colour`, `symbol` and `tubes`. */
function sheetGroups(column) {
  const cells = DATA.sheet[column][1];
  const texts = [...new Set(orderOf(cells).map((tube) => cells[tube]))];
  return texts.map((text, at) => ({
    title: text || "(blank)",
    colour: DATA.colours[at + 1],
    symbol: SYMBOLS[at % SYMBOLS.length],
    tubes: range(cells.length).filter((tube) => cells[tube] === text),
  }));
}

/** Each population as a band of each tube's bar, with its number where there is room. */
function compositionTraces(view, place) {
  const { groups, shareOf } = view.levels.population;
  return groups.map((group) => {
    const y = view.order.map((tube) => 100 * shareOf("frequency", tube, group.number));
    const hovertext = view.order.map((tube, at) => `${plain(group.title, 60)}<br>${digits(y[at])}% of ${plain(tubeLabel(tube), 60)}`);
    const text = y.map((share) => (share >= 6 && view.order.length <= 40 ? String(group.number) : ""));
    const labels = { text, textposition: "inside", insidetextanchor: "middle", textangle: 0, textfont: { size: 10 } };
    const marker = { color: group.colour, line: { color: "#fff", width: 0.4 } };
    return { type: "bar", x: view.order.map(place), y, marker, ...labels, hovertext, hoverinfo: "text", showlegend: false, choice: group.key };
  });
}

/** The tubes of one group of the sheet: at the selection's share with its interval, or else under their bars. */
function groupTrace({ selection }, { title, colour, symbol, tubes }, place) {
  const trace = { x: tubes.map(place), mode: "markers", name: plain(title, 24), hoverinfo: "text", customdata: tubes, cliponaxis: false };
  trace.marker = { color: colour, symbol, size: 8 };
  if (!selection) return { ...trace, y: tubes.map(() => -3.5), text: tubes.map((tube) => `${plain(tubeLabel(tube), 60)}<br>${plain(title, 60)}`) };
  const [y, low, high] = ["frequency", "low", "high"].map((column) => tubes.map((tube) => 100 * selection.shareOf(column, tube)));
  const interval = (at) => (Number.isNaN(low[at]) ? "" : ` (${digits(low[at])} to ${digits(high[at])})`);
  const bars = { array: high.map((end, at) => end - y[at]), arrayminus: low.map((end, at) => y[at] - end), visible: low.some(Number.isFinite) };
  const text = tubes.map((tube, at) => `${plain(tubeLabel(tube), 60)}<br>${digits(y[at])}%${interval(at)}`);
  return { ...trace, y, text, error_y: { ...bars, color: colour, thickness: 1, width: 0 } };
}

function sharesFigure(view, { width }) {
  const { selection, order } = view;
  const place = (tube) => order.indexOf(tube);
  const hasGroups = view.group !== null;
  const groups = hasGroups ? sheetGroups(view.group) : [{ title: "", colour: FOREGROUND, symbol: "circle", tubes: order }];
  const points = hasGroups || selection ? groups.map((group) => groupTrace(view, group, place)) : [];
  const named = order.filter((_, at) => at % Math.ceil((12 * order.length) / width) === 0);
  const whole = selection?.level === "specificity" && DATA.parent ? plain(DATA.parent, 30) : "the tube";
  const ticks = { tickvals: named.map(place), ticktext: named.map((tube) => plain(tubeLabel(tube), 22)), tickfont: { size: 10 } };
  const legend = { title: { text: hasGroups ? plain(DATA.sheet[view.group][0], 24) : "" }, traceorder: "normal", itemclick: false, itemdoubleclick: false };
  return {
    data: [...(selection ? [] : compositionTraces(view, place)), ...points],
    layout: {
      barmode: "stack",
      margin: { l: 54, r: 10, t: 28, b: 30 },
      title: { text: selection ? plain(selection.title, 80) : "All populations", font: { size: 13 } },
      showlegend: hasGroups,
      legend,
      xaxis: axisWith("", { ...ticks, range: [-0.7, order.length - 0.3], automargin: true, fixedrange: true }),
      yaxis: axisWith(`% of ${whole}`, { fixedrange: true, showgrid: true, ...(selection ? { rangemode: "tozero" } : { range: [hasGroups ? -7 : 0, 100] }) }),
    },
    caption: selection ? "Each tube's share, with its 95% interval if there is one." : "What each tube is made of. Click a band to follow that population.",
    name: `shares ${selection?.title ?? ""}`,
  };
}
