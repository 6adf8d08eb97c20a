// Conveniences for the pages. Every form works without them.
"use strict";

const all = (selector, within = document) => [...within.querySelectorAll(selector)];
const make = (tag, members) => Object.assign(document.createElement(tag), members);

for (const element of all("[data-scripted]")) element.hidden = false;
// On a phone the navigation scrolls sideways.
for (const link of all("nav [aria-current]")) link.closest("nav").scrollLeft = link.offsetLeft - 80;

for (const box of all("[data-ticks]")) {
  box.addEventListener("change", () => all(box.dataset.ticks).forEach((each) => (each.checked = box.checked)));
}

for (const input of all("[data-narrows]")) {
  input.addEventListener("input", () => {
    const words = input.value.toLowerCase().split(/\s+/);
    for (const row of all(input.dataset.narrows)) {
      // A row that is filled in will be sent, so it stays in sight.
      const filled = all("input", row).some((each) => each.value);
      row.hidden = !filled && !words.every((word) => row.dataset.words.toLowerCase().includes(word));
    }
  });
}

// Enter moves on to the next reading. It would otherwise send a sheet that is half filled in.
for (const sheet of all("[data-sheet]")) {
  sheet.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || !event.target.matches("input")) return;
    event.preventDefault();
    const controls = all("input, button", sheet);
    const later = controls.slice(controls.indexOf(event.target) + 1);
    later.find((each) => !each.matches("[data-skip], details:not([open]) *") && each.offsetParent)?.focus();
  });
}

// The content policy forbids the <style> elements that Plotly would add, and it adds none whose id is taken. Its own
// rules go into our style sheet instead. The second id is that of the rules for maps, which no page draws.
const MAP_STYLE_ID = "9f215cf04c5486422605d13261cb87401f4e7763b6296af81e98efbc0130da53";
const BY_FINGER = matchMedia("(pointer: coarse)").matches;
const HOW = BY_FINGER
  ? "Drag the slider's ends to zoom. Tap a point for its values."
  : "Drag across a chart to zoom. Click a point to open what is behind it.";
let plotly;

function loadPlotly() {
  return (plotly ??= new Promise((onload, fail) => {
    document.querySelector("link[rel=stylesheet]").id = "plotly.js-style-global";
    const onerror = () => fail(new Error("the plotting library did not load"));
    document.head.append(make("meta", { id: MAP_STYLE_ID }), make("script", { src: "/scripts/plotly.min.js", onload, onerror }));
  }));
}

async function fetchCharts(address) {
  const response = await fetch(address);
  if (response.headers.get("Content-Type") === "application/json") return response.json();
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  throw new Error(response.redirected ? "you are signed out" : page.querySelector(".lead")?.textContent ?? response.statusText);
}

async function drawChart(figure, chart) {
  const area = make("div", { className: "area" });
  const whole = make("button", { type: "button", textContent: "Show all", hidden: true });
  const caption = make("figcaption", { textContent: chart.title });
  const box = make("div");
  caption.append(whole);
  box.append(caption, area);
  figure.append(box);
  await null; // so that its neighbours take their room before it is measured
  const options = { responsive: true, displayModeBar: false, showTips: false };
  // A finger on a chart must still scroll the page. It drags the slider to zoom.
  if (BY_FINGER) {
    chart.layout.dragmode = false;
    chart.layout.xaxis.rangeslider = { thickness: 0.08 };
  }
  await Plotly.newPlot(area, chart.data, chart.layout, options);
  area.on("plotly_relayout", () => (whole.hidden = Boolean(area.layout.xaxis.autorange && area.layout.yaxis.autorange)));
  whole.onclick = () => Plotly.relayout(area, { "xaxis.autorange": true, "yaxis.autorange": true });
  area.on("plotly_click", ({ points, event }) => {
    const address = points.map((point) => point.data.meta?.links?.[point.pointIndex]).find(Boolean);
    // A tap only shows the values, as hovering does.
    if (address && !BY_FINGER && !event.button) location.assign(address);
  });
}

async function draw(figure) {
  try {
    const { charts, note } = await fetchCharts(figure.dataset.plot);
    if (charts.length) await loadPlotly();
    await Promise.all(charts.map((chart) => drawChart(figure, chart)));
    figure.append(make("p", { className: "muted", textContent: charts.length ? `${note} ${HOW}` : note }));
  } catch (error) {
    figure.append(make("p", { className: "muted", textContent: `This chart could not be drawn: ${error.message}` }));
  }
  figure.classList.add("drawn");
}

// Neither the figures nor the library are fetched until a chart comes into sight.
const watcher = new IntersectionObserver((changes) => {
  for (const { target } of changes.filter((each) => each.isIntersecting)) {
    watcher.unobserve(target);
    draw(target);
  }
});
all("[data-plot]").forEach((figure) => watcher.observe(figure));
