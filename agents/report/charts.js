// Draws each entry of `data.charts` with Plotly, in the grid at the end of the page.
"use strict";
const data = JSON.parse(document.getElementById("data").textContent);

// Add all the boxes before plotting, because the grid's column widths depend on their number.
const boxes = data.charts.map(() => document.getElementById("charts").appendChild(document.createElement("div")));
data.charts.forEach((chart, index) => {
  const layout = {
    height: chart.log ? 480 : 290,
    margin: { t: 30, r: 15, b: 45, l: 65 },
    xaxis: { title: { text: chart.x } },
    yaxis: { title: { text: chart.y }, type: chart.log ? "log" : "linear", rangemode: "tozero", tickformat: "~g" },
    showlegend: chart.traces.filter((trace) => trace.showlegend !== false).length <= 16,
    legend: { orientation: "h", y: 1, yanchor: "bottom" },
  };
  Plotly.newPlot(boxes[index], chart.traces, layout, { displaylogo: false, showSendToCloud: false, responsive: true });
});
