// The chosen bus: who is there, and its voltage over time, in a panel for each phase.
"use strict";

function describeBus(feeder, bus) {
  const named = feeder.customersOf[bus].map(
    ({ name, meter, kind, kw }) => `${name} (${kind === "pv" ? "PV" : kind}, ${fixed(kw, 1)} kW${meter && meter !== name ? `, meter ${meter}` : ""})`,
  );
  const rest = named.length > 6 ? ` and ${named.length - 6} more` : "";
  return [
    bus === feeder.head && "The head meter is here.",
    named.length ? `${named.length > 1 ? "Contracts" : "Contract"}: ${named.slice(0, 6).join(", ")}${rest}.` : "No customer is here.",
    feeder.sensors.includes(bus) && "It has a sensor.",
    !feeder.fed[bus] && bus !== feeder.head && "It is not behind the head meter.",
    !feeder.hasSeries(bus) && "The run kept no series for it.",
  ].filter(Boolean).join(" ");
}

// The lines of one point, and the two edges of its band. A thinned run has a lowest and a highest line.
function busSeries(feeder, { times, stretches }, point) {
  const read = (first, count, edge) =>
    Array.from({ length: count }, (_, k) => {
      const volt = feeder.vm(first + k, point);
      return volt === null ? null : volt + edge * feeder.band(first + k, point);
    });
  if (!stretches) {
    const [low, middle, high] = [-1, 0, 1].map((edge) => ({ x: times, y: read(0, times.length, edge) }));
    return { lines: [["Voltage", middle]], low, high };
  }
  const count = stretches.length - 1;
  const steps = (side, edge) => ({
    x: stretches.slice(1).flatMap((end, k) => [stretches[k], end]),
    y: read(times.length + side * count, count, edge).flatMap((volt) => [volt, volt]),
  });
  return { lines: [["Lowest", steps(0, 0)], ["Highest", steps(1, 0)]], low: steps(0, -1), high: steps(1, 1) };
}

function drawBus(feeder, view, data) {
  const { points } = feeder, own = feeder.pointsOf[view.bus], host = byId("bus-chart");
  byId("bus-title").textContent = `Voltage at bus ${feeder.names[view.bus]}`;
  byId("bus-about").textContent = describeBus(feeder, view.bus);
  drawTable(byId("bus-table"), [
    { title: "Phase", digits: null, role: "text", cells: own.map((point) => `${points.phase[point] || "Balanced"}`) },
    ...[["Nominal", "nominal"], ["Lowest", "min"], ["Mean", "mean"], ["Highest", "max"]].map(([word, key]) => (
      { title: `${word} (V)`, digits: 1, cells: own.map((point) => points[key][point]) }
    )),
  ], { plain: true });
  host.hidden = !feeder.hasSeries(view.bus);
  if (byId("bus-how")) byId("bus-how").hidden = host.hidden;
  if (host.hidden) return Plotly.purge(host);

  const scale = voltageScale(data.limits, points.nominal[own[0]]);
  const yref = (panel) => (panel ? `y${panel + 1}` : "y");
  const traces = own.flatMap((point, panel) => {
    const { lines, low, high } = busSeries(feeder, data.voltages, point);
    const [colour] = PHASES[points.phase[point]], yaxis = yref(panel);
    const drawn = lines.map(([name, series]) => line(name, series, colour, { yaxis, hovertemplate: "%{y:,.1f} V" }));
    return data.voltages.band ? [shading(low, high, colour, { yaxis, name: "Band" }), ...drawn] : drawn;
  });
  const range = scale.range(traces.flatMap(({ y }) => y));
  const layout = {
    showlegend: false,
    hovermode: "x unified",
    xaxis: { ...timeAxis(data.series), anchor: yref(own.length - 1) },
    shapes: [momentLine(view, data), ...own.flatMap((_, panel) => scale.lines(range, yref(panel)))],
  };
  own.forEach((point, panel) => {
    const top = 1 - panel / own.length, title = points.phase[point] ? `Phase ${points.phase[point]} (V)` : scale.title;
    layout[`yaxis${panel ? panel + 1 : ""}`] = axis(title, { range: [...range], domain: [top - 0.92 / own.length, top], fixedrange: true });
  });
  host.style.height = `${170 + 110 * own.length}px`;
  return plot("bus-chart", traces, layout);
}

function momentLine({ row }, { voltages }) {
  const x = voltages.times[row ?? 0];
  return { type: "line", visible: row !== null, x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { color: CHOSEN, width: 1.2 } };
}

function moveMoment(view, data) {
  if (!byId("bus-chart").hidden) return Plotly.relayout("bus-chart", { "shapes[0]": momentLine(view, data) });
}
