"use strict";
// The year slider. It swaps the picture of each layer that has one per year.

(() => {
  const slider = byId("year");
  if (!slider) return;
  const years = slider.dataset.years.split(" ");
  const yearly = Object.keys(data.layers).filter((name) => data.layers[name][""]?.byYear);

  function showYear() {
    const year = years[slider.value];
    for (const name of yearly) {
      const layer = data.layers[name][""];
      Object.assign(layer, layer.byYear[slider.value]);
    }
    if (!yearly.includes(byId("layer").value)) byId("layer").value = yearly[0];
    byId("layer").dispatchEvent(new Event("change"));
    byId("shown-year").textContent = year;
    slider.setAttribute("aria-valuetext", year);
    for (const dot of document.querySelectorAll(".chart circle")) dot.classList.toggle("chosen", dot.dataset.year === year);
  }

  slider.addEventListener("input", showYear);
  showYear();
})();
