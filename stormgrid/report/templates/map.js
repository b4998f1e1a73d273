"use strict";
// The map. It follows the document's "pollutant" event, and sends a "watershed" event on a click.
// Users' text goes into the page only through textContent.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);

function element(tag, text = "", ...children) {
  const made = document.createElement(tag);
  made.textContent = text;
  made.append(...children);
  return made;
}

const watershedMap = (() => {
  const PAPER_WIDTH = 520, MOST_NAMES = 60, LONGEST_NAME = 26, FONT = 11, MARK = 20;
  const map = byId("map");
  const outlines = [...byId("outlines").children];
  const { width: fullWidth, height: fullHeight } = map.viewBox.baseVal;
  const ruler = document.createElement("canvas").getContext("2d");
  ruler.font = `600 ${FONT}px system-ui, sans-serif`;
  let pollutant = data.pollutant;
  let view = { x: 0, y: 0, size: 1 };
  let isPrinting = false;
  const leaders = () => data.leaders[pollutant] ?? [];

  // Layers

  function showLayer() {
    const versions = data.layers[byId("layer").value] ?? {};
    const layer = versions[pollutant] ?? versions[""] ?? {
      title: "This pollutant is not drawn", legend: [], image: null,
    };
    if (layer.image === null) byId("picture").removeAttribute("href");
    else byId("picture").setAttribute("href", data.images[layer.image]);
    outlines.forEach((path, at) => { path.style.fill = layer.shades?.[layer.fills[at]] ?? ""; });
    byId("legend").replaceChildren(element("b", layer.title), ...layer.legend.map(([colour, text]) => {
      const swatch = element("i");
      swatch.style.background = colour;
      return element("div", "", swatch, text);
    }));
    byId("ranks").hidden = !leaders().length;
    byId("ranks").querySelector("ol").replaceChildren(
      ...leaders().map(({ name, where }) => element("li", name, element("small", where))));
  }

  // Names, rank marks and the scale. They are placed in shares of the frame, so that they stay
  // true, and apart, at whatever size the page is printed.

  function annotate() {
    const width = isPrinting ? PAPER_WIDTH : map.getBoundingClientRect().width;
    if (!width) return;
    const height = width / data.aspect;
    const scale = Math.min(width / fullWidth, height / fullHeight) / view.size;
    const onFrame = (x, y) => [
      width / 2 + (x - view.x - fullWidth * view.size / 2) * scale,
      height / 2 + (y - view.y - fullHeight * view.size / 2) * scale,
    ];
    const bar = showScale(data.metres / scale, width);
    // Outlines of tiny watersheds would only grey their shades.
    const typicalSide = data.places[data.places.length >> 1]?.[3] ?? Infinity;
    byId("outlines").classList.toggle("crowded", outlines.length > 300 && typicalSide * scale < 6);
    const taken = [[0, height - 36, bar + 14, height], [width - 46, 0, width, 50]];
    const placed = [];
    function place(kind, text, x, y, across, down) {
      const box = [x - across / 2, y - down / 2, x + across / 2, y + down / 2];
      const meets = (b) => box[0] < b[2] && b[0] < box[2] && box[1] < b[3] && b[1] < box[3];
      if (box[0] < 0 || box[1] < 0 || box[2] > width || box[3] > height || taken.some(meets)) return false;
      const label = element("span", text);
      label.className = kind;
      Object.assign(label.style, { left: `${100 * x / width}%`, top: `${100 * y / height}%` });
      taken.push(box);
      placed.push(label);
      return true;
    }
    const shortened = (name) => {
      const letters = [...name];
      return letters.length > LONGEST_NAME ? `${letters.slice(0, LONGEST_NAME - 1).join("")}…` : name;
    };
    const widthOf = (text) => 1.05 * ruler.measureText(text).width + 8;

    // A mark that must give way moves aside, and a line ties it to its watershed.
    const marks = leaders().flatMap(({ name, x, y }, rank) => {
      const [left, top] = onFrame(x, y);
      if (x === null || left < 0 || top < 0 || left > width || top > height) return [];
      for (let tried = 0; tried < 80; tried++) {
        const [away, angle] = [10 * Math.sqrt(tried), 2.4 * tried];
        const at = [left + away * Math.cos(angle), top + away * Math.sin(angle)];
        if (!place("mark", rank + 1, ...at, MARK + 1, MARK + 1)) continue;
        if (tried) {
          const tie = element("i");
          tie.style.cssText = `left: ${100 * left / width}%; top: ${100 * top / height}%;
            width: ${100 * away / width}%; rotate: ${angle}rad`;
          placed.unshift(tie);
        }
        return [{ name, at }];
      }
      return [];
    });
    for (const { name, at: [x, y] } of marks) {
      const text = shortened(name), across = widthOf(text), beside = across / 2 + 11;
      [[0, 19], [0, -19], [beside, 0], [-beside, 0]]
        .some(([right, down]) => place("name leader", text, x + right, y + down, across, FONT + 4));
    }
    const named = new Set(marks.map(({ name }) => name));
    for (const [name, x, y, side] of data.places) { // the largest come first
      if (named.size >= MOST_NAMES || side * scale < 30) break;
      const text = shortened(name), across = widthOf(text);
      if (named.has(name) || across > 2.5 * side * scale) continue;
      if (place("name", text, ...onFrame(x, y), across, FONT + 8)) named.add(name);
    }
    byId("labels").style.fontSize = `${100 * FONT / width}cqw`;
    byId("labels").replaceChildren(...placed);
  }

  function showScale(metresPerPixel, width) {
    const longest = Math.min(130, width / 3) * metresPerPixel;
    const [unit, metres] = data.lengths.find(([, size]) => size <= longest) ?? data.lengths.at(-1);
    const power = 10 ** Math.floor(Math.log10(longest / metres));
    const count = [5, 2, 1].map((n) => n * power).find((n) => n * metres <= longest) ?? power;
    const pixels = count * metres / metresPerPixel;
    byId("scale").style.width = `${100 * pixels / width}%`;
    byId("scale").textContent = `${count.toLocaleString("en-US")} ${unit}`;
    return pixels;
  }

  // Zoom and pan

  function look(x, y, size) {
    const within = (start, full) => Math.min(Math.max(start, 0), full * (1 - size));
    view = { x: within(x, fullWidth), y: within(y, fullHeight), size };
    map.setAttribute("viewBox", `${view.x} ${view.y} ${fullWidth * size} ${fullHeight * size}`);
    map.classList.toggle("zoomed", size < 1);
    annotate();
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
    if (at >= 0 && !drag?.moved) document.dispatchEvent(new CustomEvent("watershed", { detail: at }));
    drag = null;
  });

  function centreOn(path) {
    const box = path.getBoundingClientRect();
    const [start, end] = [onMap(box.left, box.top), onMap(box.right, box.bottom)];
    const extent = Math.max((end.x - start.x) / fullWidth, (end.y - start.y) / fullHeight);
    const size = Math.min(Math.max(3 * extent, 1 / 16), 1);
    look((start.x + end.x - fullWidth * size) / 2, (start.y + end.y - fullHeight * size) / 2, size);
  }

  document.body.classList.add("live");
  byId("layer").onchange = showLayer;
  byId("zoom-in").onclick = () => zoom(0.5);
  byId("zoom-out").onclick = () => zoom(2);
  byId("zoom-all").onclick = () => look(0, 0, 1);
  addEventListener("resize", annotate);
  addEventListener("beforeprint", () => { isPrinting = true; annotate(); });
  addEventListener("afterprint", () => { isPrinting = false; annotate(); });
  document.addEventListener("pollutant", (event) => {
    pollutant = event.detail;
    showLayer();
    annotate();
  });
  showLayer();
  look(0, 0, 1);

  return {
    highlight: (at) => byId("chosen").setAttribute("d", outlines[at]?.getAttribute("d") ?? ""),
    goTo(at) {
      if (outlines[at]?.getAttribute("d")) centreOn(outlines[at]);
      map.scrollIntoView({ block: "nearest" });
    },
  };
})();

// A table that is too wide for the screen becomes a list of cards, each cell under its heading.
(() => {
  function fitTables() {
    for (const table of document.querySelectorAll(".scroll > table")) {
      const box = table.parentElement;
      table.classList.remove("cards");
      if (!table.tHead || innerWidth > 760 || box.scrollWidth <= box.clientWidth + 1) continue;
      [...table.tHead.rows[0].cells].forEach((heading, at) => {
        table.style.setProperty(`--heading-${at + 1}`, `"${CSS.escape(heading.title || heading.textContent)}"`);
      });
      table.classList.add("cards");
    }
  }
  let width = innerWidth; // a phone also sends "resize" as it scrolls
  addEventListener("resize", () => { if (width !== innerWidth) fitTables(); width = innerWidth; });
  addEventListener("DOMContentLoaded", fitTables);
  document.addEventListener("toggle", fitTables, true);
  document.addEventListener("pollutant", () => setTimeout(fitTables));
  const columns = [...document.querySelectorAll(".scroll thead tr")].map((row) => row.cells.length);
  document.head.append(element("style", Array.from({ length: Math.max(0, ...columns) }, (_, at) =>
    `@media screen { .cards td:nth-child(${at + 2})::before { content: var(--heading-${at + 2}); } }`).join("")));
})();
