const axis = {
  gridcolor: "#edf0f4", linecolor: "#c5ccd6", showline: true, zeroline: false, automargin: true, exponentformat: "power",
};
const template = {
  layout: {
    font: { family: "system-ui, sans-serif", size: 12, color: "#3d4755" },
    margin: { l: 60, r: 12, t: 30, b: 30 },
    legend: { orientation: "h", x: 0, y: 1.01, yanchor: "bottom", itemsizing: "constant", tracegroupgap: 0 },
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

// Labels are HTML for the charts' sake. A spreadsheet must not take one for a formula.
function cell(value) {
  if (typeof value !== "string") return value ?? "";
  const text = value.replaceAll("<br>", " ").replaceAll("&lt;", "<").replaceAll("&gt;", ">").replaceAll("&amp;", "&");
  return `"${text.replace(/^\s*[=+\-@]/, "'$&").replaceAll('"', '""')}"`;
}

function download(figure) {
  const { data, layout } = JSON.parse(figure.querySelector("script").textContent);
  const head = ["Series", layout.xaxis.title.text || "Time (UTC)", layout.yaxis.title.text, "Error", "About"];
  const rows = data.flatMap((trace) =>
    trace.x.map((x, n) => [trace.name, x, trace.y[n], trace.customdata?.[n], trace.text?.[n]]),
  );
  const lines = [head, ...rows.filter((row) => row[1] !== null)].map((row) => `${row.map(cell).join(",")}\r\n`);
  const href = URL.createObjectURL(new Blob(["\ufeff", ...lines], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: `${figure.id}.csv` }).click();
}
document.querySelectorAll(".download").forEach((button) => (button.onclick = () => download(button.parentNode)));

// A chart is drawn when it comes near the screen, so that a page of many years opens at once.
const watcher = new IntersectionObserver(
  (entries) => entries.filter((entry) => entry.isIntersecting).forEach((entry) => draw(entry.target)),
  { rootMargin: "400px" },
);
const charts = document.querySelectorAll(".chart");
charts.forEach((chart) => watcher.observe(chart));
addEventListener("beforeprint", () => charts.forEach(draw));
