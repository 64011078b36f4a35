// Draws each entry of `data.charts` with Plotly, in the grid at the end of the page.
"use strict";
const data = JSON.parse(document.getElementById("data").textContent);

// Add all the boxes before plotting, because the grid's column widths depend on their number.
const boxes = data.charts.map(() => document.getElementById("charts").appendChild(document.createElement("div")));
data.charts.forEach((chart, index) => {
  // Plotly's own ticks on a logarithmic axis are 1, 2, ..., 9 in each decade, whose labels overlap. "D2" is 1, 2, 5.
  const values = chart.log ? chart.traces.flatMap((trace) => trace.y).filter((value) => value > 0) : [];
  const ticks = Math.max(...values) > 5 * Math.min(...values) ? { dtick: "D2" } : {};
  const scale = chart.log ? { type: "log", ...ticks } : { type: "linear", rangemode: "tozero" };
  const layout = {
    height: chart.log ? 480 : 290,
    margin: { t: 10, r: 15, b: 45, l: 65 },
    xaxis: { title: { text: chart.x, standoff: 8 } },
    yaxis: { title: { text: chart.y }, tickformat: "~g", ...scale },
    showlegend: chart.traces.filter((trace) => trace.showlegend !== false).length <= 16,
    legend: { orientation: "h", y: 1, yanchor: "bottom" },
  };
  Plotly.newPlot(boxes[index], chart.traces, layout, {
    displaylogo: false,
    showSendToCloud: false,
    modeBarButtonsToRemove: ["select2d", "lasso2d"], // nothing uses a selection
    responsive: true,
  });
});
