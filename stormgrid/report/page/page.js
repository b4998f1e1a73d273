"use strict";
// Users' text goes into the page only through textContent.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const map = byId("map");
const outlines = [...byId("outlines").children];
const table = byId("watersheds");
const rows = table ? [...table.tBodies[0].rows] : [];
const pollutant = () => byId("pollutant")?.value ?? "";
let chosen = null;

function element(tag, text = "", ...children) {
  const made = document.createElement(tag);
  made.textContent = text;
  made.append(...children);
  return made;
}

function figure(value) {
  if (value === null) return "no data";
  if (Math.abs(value) >= 100) return Math.round(value).toLocaleString("en-US");
  return String(Number(value.toPrecision(3)));
}

function smallTable(headings, cells) {
  const line = (tag, texts) => element("tr", "", ...texts.map((text) => element(tag, text)));
  const head = headings.length ? [line("th", headings)] : [];
  return element("table", "", ...head, ...cells.map((texts) => line("td", texts)));
}

// Layers

function showLayer() {
  const versions = data.layers[byId("layer").value];
  const layer = versions[pollutant()] ?? versions[""] ?? {
    title: "This pollutant is not drawn", legend: [], image: null,
  };
  if (layer.image === null) byId("picture").removeAttribute("href");
  else byId("picture").setAttribute("href", data.images[layer.image]);
  outlines.forEach((path, at) => { path.style.fill = layer.fills?.[at] ?? ""; });
  byId("legend").replaceChildren(element("b", layer.title), ...layer.legend.map(([colour, text]) => {
    const swatch = element("i");
    swatch.style.background = colour;
    return element("div", "", swatch, text);
  }));
}

// Zoom and pan

const { width: fullWidth, height: fullHeight } = map.viewBox.baseVal;
let view = { x: 0, y: 0, size: 1 };

function look(x, y, size) {
  const within = (start, full) => Math.min(Math.max(start, 0), full * (1 - size));
  view = { x: within(x, fullWidth), y: within(y, fullHeight), size };
  map.setAttribute("viewBox", `${view.x} ${view.y} ${fullWidth * size} ${fullHeight * size}`);
  map.classList.toggle("zoomed", size < 1);
  const metresPerPixel = data.metres / map.getScreenCTM().a;
  const power = 10 ** Math.floor(Math.log10(130 * metresPerPixel));
  const metres = [5, 2, 1].map((n) => n * power).find((m) => m <= 130 * metresPerPixel);
  byId("scale").style.width = `${metres / metresPerPixel}px`;
  byId("scale").textContent = metres >= 1000 ? `${metres / 1000} km` : `${figure(metres)} m`;
}

function zoom(factor, at) {
  at ??= { x: view.x + fullWidth * view.size / 2, y: view.y + fullHeight * view.size / 2 };
  const size = Math.min(Math.max(view.size * factor, 1 / 64), 1);
  const ratio = size / view.size;
  look(at.x - (at.x - view.x) * ratio, at.y - (at.y - view.y) * ratio, size);
}

const onMap = (x, y) => new DOMPoint(x, y).matrixTransform(map.getScreenCTM().inverse());
let drag = null;
map.addEventListener("wheel", (event) => {
  if (view.size === 1 && event.deltaY > 0) return; // the page still scrolls past the whole map
  event.preventDefault();
  zoom(event.deltaY > 0 ? 1.25 : 0.8, onMap(event.clientX, event.clientY));
}, { passive: false });
map.addEventListener("pointerdown", (event) => {
  drag = { x: event.clientX, y: event.clientY, from: view, moved: false };
});
map.addEventListener("pointermove", (event) => {
  if (!drag || !event.buttons) return;
  const [right, down] = [event.clientX - drag.x, event.clientY - drag.y];
  const scale = map.getScreenCTM().a;
  drag.moved ||= Math.hypot(right, down) > 4;
  if (drag.moved) look(drag.from.x - right / scale, drag.from.y - down / scale, view.size);
});
map.addEventListener("click", (event) => {
  const at = outlines.indexOf(event.target);
  if (at >= 0 && table && !drag?.moved) choose(at);
  drag = null;
});

function centreOn(path) {
  const box = path.getBoundingClientRect();
  const [start, end] = [onMap(box.left, box.top), onMap(box.right, box.bottom)];
  const extent = Math.max((end.x - start.x) / fullWidth, (end.y - start.y) / fullHeight);
  const size = Math.min(Math.max(3 * extent, 1 / 16), 1);
  look((start.x + end.x - fullWidth * size) / 2, (start.y + end.y - fullHeight * size) / 2, size);
}

// The table, and one watershed's figures

function choose(at) {
  rows[chosen]?.classList.remove("chosen");
  chosen = at;
  const row = rows[at];
  row.classList.add("chosen");
  table.parentElement.scrollTop = row.offsetTop - 2 * table.tHead.offsetHeight;
  byId("chosen").setAttribute("d", outlines[at].getAttribute("d"));
  const own = data.table.columns[pollutant()] ?? [];
  const headings = table.tHead.rows[0].cells;
  const shown = [...row.cells].slice(1, data.table.start + own.length);
  const parts = [smallTable([], shown.map((c) => [headings[c.cellIndex].textContent, c.textContent]))];
  const sources = data.table.sources[at] ?? [];
  if (sources.length && pollutant()) {
    const column = 2 + data.table.order.indexOf(pollutant());
    const lines = [...sources].sort((a, b) => b[column] - a[column])
      .map((s) => [data.table.classes[s[0]], figure(s[1]), figure(s[column])]);
    const load = `${pollutant()}, ${data.units[pollutant()]}`;
    parts.push(element("h3", "Sources"), smallTable(["Land use", "ha", load], lines));
  }
  byId("details").replaceChildren(element("h3", row.cells[0].textContent), ...parts);
}

function showPollutant() {
  data.table.columns[pollutant()]?.forEach(({ heading, texts, values }, offset) => {
    const column = data.table.start + offset;
    const header = table.tHead.rows[0].cells[column];
    header.firstChild.textContent = heading;
    header.removeAttribute("aria-sort");
    rows.forEach((row, at) => {
      const cell = row.cells[column];
      cell.textContent = texts[at];
      if (values[at] === null) delete cell.dataset.value;
      else cell.dataset.value = values[at];
    });
  });
  if (chosen !== null) choose(chosen);
}

function sortBy(header) {
  const column = header.cellIndex;
  const isNumeric = rows.some((row) => "value" in row.cells[column].dataset);
  const was = header.getAttribute("aria-sort");
  const sign = (was ? was === "ascending" : isNumeric) ? -1 : 1;
  for (const other of header.parentElement.cells) other.removeAttribute("aria-sort");
  header.setAttribute("aria-sort", sign < 0 ? "descending" : "ascending");
  const byText = new Intl.Collator(undefined, { numeric: true }).compare;
  const isGap = (cell) => !("value" in cell.dataset); // gaps go last, either way
  const order = (a, b) => isNumeric
    ? isGap(a) - isGap(b) || sign * (a.dataset.value - b.dataset.value)
    : sign * byText(a.textContent, b.textContent);
  table.tBodies[0].append(...[...rows].sort((a, b) => order(a.cells[column], b.cells[column])));
}

document.body.classList.add("live");
byId("layer").onchange = showLayer;
byId("zoom-in").onclick = () => zoom(0.5);
byId("zoom-out").onclick = () => zoom(2);
byId("zoom-all").onclick = () => look(0, 0, 1);
addEventListener("resize", () => zoom(1));
if (table) {
  byId("pollutant")?.addEventListener("change", () => { showLayer(); showPollutant(); });
  table.tHead.onclick = (event) => sortBy(event.target.closest("th"));
  table.tBodies[0].onclick = (event) => {
    const at = rows.indexOf(event.target.closest("tr"));
    const { scrollTop } = table.parentElement;
    choose(at);
    table.parentElement.scrollTop = scrollTop;
    if (outlines[at].getAttribute("d")) centreOn(outlines[at]);
    map.scrollIntoView({ block: "nearest" });
  };
  byId("search").oninput = (event) => {
    const wanted = event.target.value.trim().toLowerCase();
    for (const row of rows) row.hidden = !row.cells[0].textContent.toLowerCase().includes(wanted);
  };
  showPollutant();
}
showLayer();
look(0, 0, 1);
