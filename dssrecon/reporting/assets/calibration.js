// The calibration report: the changes on the map, the error before and after, and the tables.
"use strict";

// Each with its name in the legend, the kinds of change that it stands for, its colour and its shape.
const MARKS = [
  ["Phase", ["phase"], RED, "circle"],
  ["Meter", ["meter phases", "gain", "not on feeder", "head ratio", "head phases"], BLUE, "x"],
  ["Tap", ["tap", "ratio"], GREEN, "hexagon"],
  ["PV", ["unregistered pv"], ORANGE, "triangle-up"],
  ["Impedance", ["impedance"], SKY, "square"],
];

const inWords = ({ kind, name, recorded, found }) => `${name}, ${kind}: ${recorded} on record, ${found} found.`;

function drawChanges(data, chosen) {
  const { x, y, elbows, head, customers, sensors, unsure, changes } = data;
  const size = Math.max(7, Math.min(13, 130 / Math.sqrt(customers.length)));
  const marks = (name, buses, marker) => ({ name, x: buses.map((bus) => x[bus]), y: buses.map((bus) => y[bus]), mode: "markers", hoverinfo: "skip", marker });
  const placed = (kinds) => [...changes.keys()].filter((row) => kinds.includes(changes[row].kind) && changes[row].at !== null);
  const { at = null, edges = [] } = changes[chosen] ?? {};
  const traces = [
    feederLines(data, { color: GREY, width: 1.5 }),
    feederLines(data, { color: SKY, width: 4 }, placed(["impedance"]).flatMap((row) => changes[row].edges)),
    feederLines(data, { color: CHOSEN, width: 4 }, edges),
    marks("Head", [head], { symbol: "square", size: 13, color: INK }),
    marks("Customer", customers, { size: size / 2, color: GREY }),
    marks("Has a meter", sensors, { size: size / 2, color: INK }),
    marks("Phase in doubt", unsure, { symbol: "circle-open", size, color: RED }),
    ...MARKS.map(([name, kinds, color, symbol]) => {
      const rows = placed(kinds), text = rows.map((row) => literal(inWords(changes[row])));
      const marker = { symbol, size, color, opacity: 1, line: { color: INK, width: 0.6 } };
      return { ...marks(name, rows.map((row) => changes[row].at), marker), text, customdata: rows, hoverinfo: "text" };
    }),
    { ...marks("", at === null ? [] : [at], { symbol: "circle-open", size: size + 14, color: CHOSEN, line: { width: 2.5 } }), showlegend: false },
  ];
  return plot("map", traces, {
    margin: { l: 8, r: 8, t: 36, b: 8 },
    hovermode: "closest",
    xaxis: { visible: false },
    yaxis: { visible: false, ...(!elbows && { scaleanchor: "x" }) },
  });
}

function drawErrors({ checks, meters }) {
  if (!byId("checks")) return null;
  const bars = {
    type: "bar", orientation: "h", hoverinfo: "skip", textposition: "outside", cliponaxis: false,
    x: checks.map((one) => one.error_volt),
    y: checks.map((one) => one.step + (one.kept ? "" : " (left out)")),
    text: checks.map((one) => `${fixed(one.error_volt, 2)} V`),
    marker: { color: checks.map((one, place) => (!place ? RED : one.kept ? BLUE : GREY)) },
  };
  const dots = (name, y, color, symbol) => ({
    name, y, x0: 1, text: meters.name.map(literal), mode: "markers", marker: { color, symbol, size: 6 }, hovertemplate: "%{text}: %{y:.2f} V",
  });
  return Promise.all([
    plot("checks", [bars], { xaxis: axis("Error (V)"), yaxis: { autorange: "reversed", automargin: true, ticksuffix: " " } }),
    plot("errors", [dots("As on record", meters.before, RED, "circle-open"), dots("Corrected", meters.after, BLUE, "circle")], {
      xaxis: axis("Meters, the worst first", { showticklabels: false }),
      yaxis: axis("Error (V)", { rangemode: "tozero" }),
    }),
  ]);
}

start(async (data) => {
  const { changes, tables } = data;
  let chosen = 0;
  const choose = (row) => {
    const one = changes[(chosen = row)];
    if (one) byId("answer").replaceChildren(element("strong", {}, inWords(one)), ` ${one.evidence}`);
    return drawChanges(data, chosen);
  };
  await Promise.all([choose(0), drawErrors(data)]);
  byId("map").on("plotly_click", ({ points }) => choose(points[0].customdata));
  const onBus = (_, row) => (choose(row), byId("answer").scrollIntoView({ block: "start" }));
  drawTable(byId("changes"), tables.changes, { pageRows: 25, onBus });
  for (const id of ["doubts", "meters"]) drawTable(byId(id), tables[id]);
  keepDrawn(() => (choose(chosen), drawErrors(data)));
});
