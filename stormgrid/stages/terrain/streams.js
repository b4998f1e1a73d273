"use strict";
// Colours the streams by the chosen pollutant and measure.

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
