// What every page shares: its data, tables that sort, and rows that can be chosen by mouse or keyboard.
// Users' text reaches the page only through `textContent`, never as HTML.
"use strict";

const DATA = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const all = (selector, root = document) => [...root.querySelectorAll(selector)];
const range = (count) => Array.from({ length: count }, (_, at) => at);
const sum = (values) => values.reduce((total, value) => total + value, 0);
const thousands = (count) => Math.round(count).toLocaleString("en");
const digits = (value) => value.toLocaleString("en", { maximumSignificantDigits: 3 });

/** The typed array that `document.packed` wrote. */
function unpack({ type, bytes }) {
  const text = atob(bytes);
  const content = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) content[at] = text.charCodeAt(at);
  const types = { uint8: Uint8Array, uint16: Uint16Array, uint32: Uint32Array, float32: Float32Array };
  return new types[type](content.buffer);
}

/** Cut text in the middle, since names often differ only at their ends; and between words, since CD45 is not CD4. */
function shorten(text, width) {
  const letters = [...text];
  if (letters.length <= width) return text;
  const half = Math.floor(width / 2);
  const [head, tail] = [letters.slice(0, width - half - 1).join(""), letters.slice(-half).join("")];
  if (!head.includes(" ") || !tail.includes(" ")) return `${head}…${tail}`;
  return `${head.slice(0, head.lastIndexOf(" "))} … ${tail.slice(tail.indexOf(" ") + 1)}`;
}

/** The number that a cell shows, as in "1,200", "! 0.75", "× 2", "< 0.001" or "3 to 5"; else NaN. */
function numberIn(text) {
  const found = /^[!×<]?\s*([-+]?\d[\d,]*\.?\d*(?:e[-+]?\d+)?)(?:$|\s+[\d.]+ to\s|\s+to\s)/i.exec(text.trim());
  return found ? Number(found[1].replaceAll(",", "")) : NaN;
}

/** The positions of these texts in order: as numbers if all are, else as names. Blanks come last either way. */
function orderOf(texts, direction = 1) {
  const isBlank = texts.map((text) => ["", "–", "skipped"].includes(text.trim()));
  const numbers = texts.map(numberIn);
  const isNumeric = numbers.every((number, at) => isBlank[at] || !Number.isNaN(number));
  const collator = new Intl.Collator("en", { numeric: true });
  const compare = (a, b) => (isNumeric ? numbers[a] - numbers[b] : collator.compare(texts[a], texts[b]));
  return range(texts.length).sort((a, b) => isBlank[a] - isBlank[b] || direction * compare(a, b) || 0);
}

/** Move an element's content into a button, which the keyboard can reach. */
function asButton(element) {
  const button = Object.assign(document.createElement("button"), { type: "button", className: "choice" });
  button.append(...element.childNodes);
  element.append(button);
  return button;
}

/** Make some buttons one stop of the Tab key, with these arrow keys, Home and End to move among them. */
function asOneStop(container, back, forth) {
  const buttons = () => all("button.choice", container);
  buttons().forEach((button, at) => (button.tabIndex = at ? -1 : 0));
  container.addEventListener("focusin", ({ target }) => buttons().forEach((one) => (one.tabIndex = one === target ? 0 : -1)));
  container.addEventListener("keydown", (event) => {
    const held = buttons();
    const at = held.indexOf(event.target);
    const next = held[{ [back]: at - 1, [forth]: at + 1, Home: 0, End: held.length - 1 }[event.key]];
    if (at >= 0 && next) {
      next.focus();
      event.preventDefault();
    }
  });
}

/** A click on a heading sorts by it; a second reverses that, and a third brings back the first order. */
function makeSortable(table) {
  const body = table.tBodies[0];
  if (!table.tHead || !body) return;
  const rows = all("tr:not(.fixed)", body);
  const headings = all("th", table.tHead);
  headings.forEach((heading, column) => {
    asButton(heading);
    heading.addEventListener("click", () => {
      const turns = heading.matches(".n, .marker") ? ["descending", "ascending"] : ["ascending", "descending"];
      const turn = turns[turns.indexOf(heading.getAttribute("aria-sort")) + 1];
      headings.forEach((other) => other.removeAttribute("aria-sort"));
      if (turn) heading.setAttribute("aria-sort", turn);
      const texts = rows.map(({ cells }) => cells[column].dataset.sort ?? cells[column].textContent);
      body.append(...(turn ? orderOf(texts, turn === "ascending" ? 1 : -1).map((at) => rows[at]) : rows));
    });
  });
  asOneStop(table.tHead, "ArrowLeft", "ArrowRight");
}

/** Call `choose` with the value of `data-<name>` when an element that has one is clicked, or pressed. */
function onChoice(name, choose) {
  for (const element of all(`[data-${name}]`)) {
    if (element.matches("tr")) {
      const label = element.querySelector(".name");
      asButton(label).classList.add("name");
      label.replaceWith(label.firstChild);
    } else if (!element.closest("svg")) asButton(element);
    element.addEventListener("click", (event) => choose(element.dataset[name], event));
  }
  for (const body of all(`tbody:has(> tr[data-${name}])`)) asOneStop(body, "ArrowUp", "ArrowDown");
}

/** Mark those elements whose `data-<name>` passes the test. */
function markChosen(name, isChosen) {
  for (const element of all(`[data-${name}]`)) {
    const state = isChosen(element.dataset[name]);
    element.classList.toggle("chosen", state);
    element.querySelector("button.choice")?.setAttribute("aria-pressed", state);
  }
}

/** Fill a list with groups of options, given as [heading or "", [[value, text], …]]. */
function fillList(list, groups) {
  for (const [label, options] of groups.filter(([, options]) => options.length)) {
    const parent = label ? list.appendChild(Object.assign(document.createElement("optgroup"), { label })) : list;
    parent.append(...options.map(([value, text]) => new Option(shorten(text, 70), value)));
  }
}

/** Where the explorer has no room beside the page, it follows the first section. */
function placeExplorer(isBeside) {
  (isBeside ? document.querySelector("main") : all("main > h2")[1]).before(byId("explorer"));
}

if (byId("explorer")) {
  const wide = matchMedia("(min-width: 1000px)"); // as in page.css
  wide.onchange = () => placeExplorer(wide.matches);
  placeExplorer(wide.matches);
}
document.documentElement.classList.add("scripted");
all("table.sortable").forEach(makeSortable);
all("details.still").forEach((details) => (details.open = false));
