"use strict";
// One choice of pollutant changes the whole page. The map and the table follow it themselves.

function colourStreams() {
  if (!byId("stream-choice")) return;
  const legends = [...document.querySelectorAll(".stream-legend")];
  const own = legends.filter(({ dataset }) => [pollutant(), ""].includes(dataset.of));
  const shown = own[byId("stream-choice").selectedIndex];
  for (const legend of legends) legend.hidden = legend !== shown;
  const { classes, colours } = shown.dataset;
  const palette = colours.split(" ");
  [...byId("stream-lines").children].forEach((line, at) => line.setAttribute("stroke", palette[classes[at]]));
}

document.addEventListener("pollutant", colourStreams);
byId("stream-choice")?.addEventListener("change", colourStreams);
byId("blank-columns")?.remove(); // it serves only without scripts
