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
const map = byId("map");
const outlines = [...byId("outlines").children];
let pollutant = data.pollutant;

// Layers

function showLayer() {
  const versions = data.layers[byId("layer").value];
  const layer = versions[pollutant] ?? versions[""] ?? {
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
  byId("scale").textContent = metres >= 1000 ? `${metres / 1000} km` : `${metres} m`;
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
addEventListener("resize", () => zoom(1));
document.addEventListener("pollutant", (event) => { pollutant = event.detail; showLayer(); });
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
