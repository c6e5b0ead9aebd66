const axis = {
  gridcolor: "#edf0f4", linecolor: "#c5ccd6", showline: true, zeroline: false, automargin: true, exponentformat: "power",
};
const template = {
  layout: {
    font: { family: "system-ui, sans-serif", size: 12, color: "#3d4755" },
    margin: { l: 60, r: 12, t: 30, b: 30 },
    legend: { orientation: "h", x: 0, y: 1.01, yanchor: "bottom", itemsizing: "constant" },
    separators: ".",
    hovermode: "closest",
    hoverlabel: { namelength: -1 },
    xaxis: { ...axis, exponentformat: "none" },
    yaxis: { ...axis, minexponent: 6 },
  },
};
const config = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
};

function draw(chart) {
  watcher.unobserve(chart);
  if (chart.data) return;
  const { data, layout } = JSON.parse(chart.nextElementSibling.textContent);
  Plotly.newPlot(chart, data, { template, showlegend: true, ...layout }, config);
}

// A chart is drawn when it comes near the screen, so that a page of many years opens at once.
const watcher = new IntersectionObserver(
  (entries) => entries.filter((entry) => entry.isIntersecting).forEach((entry) => draw(entry.target)),
  { rootMargin: "400px" },
);
const charts = document.querySelectorAll(".chart");
charts.forEach((chart) => watcher.observe(chart));
addEventListener("beforeprint", () => charts.forEach(draw));
