// Voltage against distance from the head, for what the map shows.
"use strict";

function drawProfile(feeder, view, limits) {
  const { points, distance, parent } = feeder;
  const buses = feeder.outward.filter((bus) => (feeder.fed[bus] || bus === feeder.head) && distance[bus] !== null);
  const levels = new Set(buses.map((bus) => points.nominal[feeder.pointsOf[bus][0]]));
  const scale = voltageScale(limits, levels.size === 1 ? [...levels][0] : null);
  const heights = (point) => feeder.values(point, view).map((volt) => (volt === null ? null : (scale.factor * volt) / points.nominal[point]));

  const traces = [0, 1, 2, 3].flatMap((phase) => {
    const [colour, symbol] = PHASES[phase], name = `Phase ${phase}`;
    const on = (bus) => feeder.shown(bus, view).find((point) => points.phase[point] === phase);
    const lines = { x: [], y: [], mode: "lines", line: { color: colour, width: 1.1 }, hoverinfo: "skip", showlegend: false, legendgroup: name };
    const dots = {
      name, x: [], y: [], text: [], customdata: [], mode: "markers", hoverinfo: "text", showlegend: phase > 0, legendgroup: name,
      marker: { color: colour, symbol, size: buses.length > 2000 ? 3.5 : 6, line: { width: 0 } },
    };
    for (const side of view.row === null ? [0, 1] : [0]) {
      for (const bus of buses) {
        const point = on(bus), above = parent[bus] < 0 ? undefined : on(parent[bus]);
        const height = point === undefined ? null : heights(point)[side];
        if (height === null) continue;
        if (above !== undefined) extend(lines, [distance[parent[bus]], distance[bus]], [heights(above)[side], height]);
        if (points.atCustomer[point]) {
          dots.x.push(distance[bus]);
          dots.y.push(height);
          dots.text.push(feeder.label(bus, view));
          dots.customdata.push(bus);
        }
      }
    }
    return [lines, dots];
  });
  const found = traces.flatMap(({ y }) => y).filter((height) => height !== null);
  const range = scale.range(found.length ? found : [scale.factor]);
  return plot("profile", traces, {
    hovermode: "closest",
    uirevision: `${view.row}`,
    xaxis: axis(feeder.distanceTitle, { zeroline: false, exponentformat: "none" }),
    yaxis: axis(scale.title, { range }),
    shapes: scale.lines(range),
  });
}
