"use strict";
// Users' text goes into the page only through textContent.
// map.js comes first, and gives byId, data, element and watershedMap.
const table = byId("watersheds");
const rows = table ? [...table.tBodies[0].rows] : [];
const pollutant = () => byId("pollutant")?.value ?? "";
let chosen = null;

document.addEventListener("pollutant", ({ detail }) => {
  for (const part of document.querySelectorAll("[data-pollutant]")) part.hidden = part.dataset.pollutant !== detail;
});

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

// The table, and one watershed's figures

function choose(at) {
  rows[chosen]?.classList.remove("chosen");
  chosen = at;
  const row = rows[at];
  if (!row) {
    chosen = null;
    watershedMap.highlight(at);
    byId("details").replaceChildren(element("p", "This one's figures are in the CSV file."));
    return;
  }
  row.classList.add("chosen");
  table.parentElement.scrollTop = row.offsetTop - 2 * table.tHead.offsetHeight;
  watershedMap.highlight(at);
  const own = data.table.columns[pollutant()] ?? [];
  const headings = table.tHead.rows[0].cells;
  const shown = [...row.cells].slice(1, data.table.start + own.length).filter((c) => !c.hidden);
  const parts = [smallTable([], shown.map((c) => [headings[c.cellIndex].textContent, c.textContent]))];
  const sources = data.table.sources[at] ?? [];
  if (sources.length && pollutant()) {
    const column = 2 + data.table.order.indexOf(pollutant());
    const lines = [...sources].sort((a, b) => b[column] - a[column])
      .map((s) => [data.table.classes[s[0]], figure(s[1]), figure(s[column])]);
    const [area, load] = [0, column - 1].map((at) => data.table.sourceHeadings[at]);
    parts.push(element("h3", "Sources"), smallTable(["Land use", area, load], lines));
  }
  byId("details").replaceChildren(element("h3", row.cells[0].textContent), ...parts);
}

function showPollutant() {
  data.table.columns[pollutant()]?.forEach(({ heading, texts, values }, offset) => {
    const column = data.table.start + offset;
    const header = table.tHead.rows[0].cells[column];
    header.firstChild.textContent = heading;
    header.removeAttribute("aria-sort");
    header.hidden = data.table.isRanked && values.every((value) => value === null);
    rows.forEach((row, at) => {
      const cell = row.cells[column];
      cell.hidden = header.hidden;
      cell.textContent = texts[at];
      if (values[at] === null) delete cell.dataset.value;
      else cell.dataset.value = values[at];
    });
  });
  if (data.table.isRanked && pollutant()) sortBy(table.tHead.rows[0].cells[data.table.start], 1);
  if (chosen !== null) choose(chosen);
}

function sortBy(header, direction) {
  const column = header.cellIndex;
  const isNumeric = rows.some((row) => "value" in row.cells[column].dataset);
  const was = header.getAttribute("aria-sort");
  const sign = direction ?? ((was ? was === "ascending" : isNumeric) ? -1 : 1);
  for (const other of header.parentElement.cells) other.removeAttribute("aria-sort");
  header.setAttribute("aria-sort", sign < 0 ? "descending" : "ascending");
  const byText = new Intl.Collator(undefined, { numeric: true }).compare;
  const isGap = (cell) => !("value" in cell.dataset); // gaps go last, either way
  const order = (a, b) => isNumeric
    ? isGap(a) - isGap(b) || sign * (a.dataset.value - b.dataset.value)
    : sign * byText(a.textContent, b.textContent);
  table.tBodies[0].append(...[...rows].sort((a, b) => order(a.cells[column], b.cells[column])));
}

if (table) {
  byId("pollutant")?.addEventListener("change", () => {
    document.dispatchEvent(new CustomEvent("pollutant", { detail: pollutant() }));
    showPollutant();
  });
  document.addEventListener("watershed", (event) => choose(event.detail));
  table.tHead.onclick = (event) => sortBy(event.target.closest("th"));
  table.tBodies[0].onclick = (event) => {
    const at = rows.indexOf(event.target.closest("tr"));
    const { scrollTop } = table.parentElement;
    choose(at);
    table.parentElement.scrollTop = scrollTop;
    watershedMap.goTo(at);
  };
  byId("search").oninput = (event) => {
    const wanted = event.target.value.trim().toLowerCase();
    for (const row of rows) row.hidden = !row.cells[0].textContent.toLowerCase().includes(wanted);
  };
  showPollutant();
}
byId("blank-columns")?.remove(); // it serves only without scripts
