// The table of sources: sorting, searching, paging, and opening a close-up.
// Text from the catalogue is only ever set as textContent.

const PAGE_ROWS = 20;
const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const shown = data.columns.filter((column) => column.shown);
const matched = data.columns.find((column) => column.name === "match_name");
const state = { rows: [], first: 0, sortBy: null, falling: false, open: 0 };

const simplify = (text) => text.toLowerCase().replaceAll("−", "-").replace(/\s+/g, "");
const textColumns = data.columns.filter((c) => !c.numeric && !["nearest_name", "nearest_known", "matched"].includes(c.name));
const searchable = data.ra.map((_, row) => textColumns.map((column) => simplify(column.values[row])).join("\n"));

function add(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

function cellText(column, row) {
  const value = column.values[row];
  if (value === null || !column.numeric) return value ?? "";
  if (column.decimals !== null) return value.toFixed(column.decimals);
  return value !== 0 && Math.abs(value) < 1e-3 ? value.toExponential(2) : String(value);
}

// Every word must be found in the row's text, or be a true condition such as ts>100.
function parseQuery(query) {
  const words = query.replace(/\s*([<>]=?)\s*/g, "$1").split(/\s+/).filter(Boolean).map(simplify);
  return words.map((word) => {
    const [, name, sign, orEqual, number] = word.match(/^(\w+)([<>])(=?)(.+)$/) ?? [];
    const column = data.columns.find((c) => c.numeric && c.name.toLowerCase() === name), limit = Number(number);
    if (!column || Number.isNaN(limit)) return (row) => searchable[row].includes(word);
    return (row) => {
      const value = column.values[row];
      return value !== null && (value === limit ? Boolean(orEqual) : value > limit === (sign === ">"));
    };
  });
}

function select() {
  const tests = parseQuery(element("search").value), column = state.sortBy;
  if (element("unmatched").checked) tests.push((row) => !matched.values[row]);
  state.rows = data.order.filter((row) => tests.every((test) => test(row)));
  if (column) {
    const order = column.numeric ? (a, b) => a - b : new Intl.Collator("en").compare;
    const blank = (value) => value === null || value === "";
    state.rows.sort((i, j) => {
      const a = column.values[i], b = column.values[j];
      return blank(a) || blank(b) ? blank(a) - blank(b) : order(a, b) * (state.falling ? -1 : 1);
    });
  }
  showPage(0);
}

function showPage(first) {
  const body = element("table").tBodies[0], total = state.rows.length, last = Math.min(first + PAGE_ROWS, total);
  state.first = first;
  body.replaceChildren();
  for (let position = first; position < last; position++) {
    const line = add(body, "tr");
    for (const column of shown) add(line, "td", cellText(column, state.rows[position]), column.numeric ? "" : "text");
    line.tabIndex = 0;
    line.onclick = () => openCloseUp(position);
    line.onkeyup = (event) => event.key === "Enter" && line === state.pressed && openCloseUp(position);
    line.onkeydown = () => (state.pressed = line);
  }
  element("count").textContent = total ? `${first + 1}–${last} of ${total.toLocaleString("en")}` : "No sources";
  element("previous").disabled = first === 0;
  element("next").disabled = last === total;
}

function redraw() {
  const zoom = 2 ** Number(element("zoom").value);
  element("close-up-caption").textContent = drawCloseUp(element("close-up-canvas"), data, state.rows[state.open], zoom);
}

function openCloseUp(position) {
  if (position < 0 || position >= state.rows.length) return;
  const row = state.rows[position], values = element("close-up-values");
  state.open = position;
  state.pressed = null;
  element("close-up-name").textContent = data.columns[0].values[row];
  values.replaceChildren();
  for (const column of data.columns.slice(1).filter((column) => cellText(column, row))) {
    add(values, "dt", column.name).title = column.about;
    add(values, "dd", `${cellText(column, row)} ${column.unit}`);
  }
  const flags = data.columns.find((column) => column.name === "flags")?.values[row];
  element("close-up-flags").textContent = String(flags).split(",").filter((flag) => Object.hasOwn(data.flags, flag))
    .map((flag) => data.flags[flag]).join(" ");
  if (data.plots) {
    showPlot(element("close-up-spectrum"), data.plots, data.plots.spectra[row], drawSpectrum, data.plots.noSpectrum);
    showPlot(element("close-up-curve"), data.plots, data.plots.curves[row], drawLightCurve);
  }
  element("close-up-previous").disabled = position === 0;
  element("close-up-next").disabled = position === state.rows.length - 1;
  redraw();
  if (!element("close-up").open) element("close-up").showModal();
}

for (const column of shown) {
  const header = element("table").tHead.rows[0];
  const cell = add(header, "th", "", column.numeric ? "" : "text"), button = add(cell, "button");
  add(button, "span", column.name);
  add(button, "small", column.unit);
  cell.title = column.about;
  cell.dataset.column = column.name;
  cell.onclick = () => {
    state.falling = state.sortBy === column && !state.falling;
    state.sortBy = column;
    for (const other of header.cells) other.removeAttribute("aria-sort");
    cell.setAttribute("aria-sort", state.falling ? "descending" : "ascending");
    select();
  };
}

element("close-up").classList.toggle("with-plots", Boolean(data.plots));
element("unmatched-label").hidden = !matched;
element("search").oninput = element("unmatched").onchange = select;
element("previous").onclick = () => showPage(state.first - PAGE_ROWS);
element("next").onclick = () => showPage(state.first + PAGE_ROWS);
element("zoom").oninput = redraw;
element("close-up-previous").onclick = () => openCloseUp(state.open - 1);
element("close-up-next").onclick = () => openCloseUp(state.open + 1);
element("close-up-close").onclick = () => element("close-up").close();
document.onkeydown = (event) => {
  const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (step && element("close-up").open && event.target.id !== "zoom") openCloseUp(state.open + step);
};
select();
