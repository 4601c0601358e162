// The headroom report: a look-up by customer, its map, the curves and the tables.
"use strict";

const TOO_LITTLE = "#b0400a", ENOUGH = "#0b5fa5";
const kilowatts = (value) => `${fixed(value, 1)}\u00a0kW`;

function answer({ customers, ways }, chosen, way, wanted) {
  if (chosen < 0) return ["No customer, meter or bus has that name."];
  const [kw, safe, cause, safeCause] = ["kw", "safe", "cause", "safeCause"].map((name) => ways[way][name][chosen]);
  const [word, tone] =
    safe === null ? (wanted <= kw ? ["Likely", "cannot tell"] : ["Likely not", "fail"])
    : wanted <= safe ? ["Yes", "pass"] : wanted <= kw ? ["Cannot tell", "cannot tell"] : ["No", "fail"];
  const badge = element("strong", {}, word);
  badge.dataset.word = tone;
  const phases = customers.phases[chosen];
  const who = `${customers.id[chosen]} (bus ${customers.bus[chosen]}, phase${phases.length > 1 ? "s" : ""} ${[...phases].join(", ")})`;
  const doubt = safe === null || !kw ? "" : ` The safe figure is ${kilowatts(safe)}, set by ${safeCause}${safe ? "" : ", which may be past its limit already"}.`;
  return [badge, ` ${who} can ${way} ${kilowatts(kw)} more by the best estimate, and is then stopped by ${cause}.${doubt}`];
}

function drawRoom({ x, y, edges, elbows, head, customers, ways }, chosen, way, wanted) {
  const lines = feederLines({ x, y, edges, elbows }, { color: GREY, width: 1.5 });
  const room = ways[way][byId("figure").value];
  // The tightest are drawn last, on top.
  const order = room.map((_, place) => place).sort((a, b) => room[b] - room[a]);
  const at = (buses) => ({ x: buses.map((bus) => x[bus]), y: buses.map((bus) => y[bus]), mode: "markers", hoverinfo: "skip" });
  const size = Math.max(5, Math.min(14, 120 / Math.sqrt(order.length)));
  const most = Math.max(2 * wanted, Math.min(5 * wanted || Infinity, room[order[Math.floor(order.length / 10)]]), 1), edge = Math.max(wanted / most, 1e-6);
  const marker = {
    size, opacity: 1, line: { color: INK, width: 0.6 }, color: order.map((place) => room[place]), cmin: 0, cmax: most,
    colorscale: [[0, TOO_LITTLE], [edge * 0.9999, "#f6c06e"], [edge * 0.9999, "#cfe4f4"], [1, ENOUGH]],
    colorbar: { title: { text: "kW" }, thickness: 12, len: 0.8, outlinewidth: 0 },
  };
  const text = order.map((place) => `${literal(customers.id[place])}: ${kilowatts(room[place])}`);
  const traces = [
    lines,
    { ...at([head]), marker: { symbol: "square", size: 13, color: INK } },
    { ...at(order.map((place) => customers.at[place])), marker, text, customdata: order, hoverinfo: "text" },
    { ...at(chosen < 0 ? [] : [customers.at[chosen]]), marker: { symbol: "circle-open", size: size + 14, color: CHOSEN, line: { width: 2.5 } } },
  ];
  return plot("map", traces, {
    margin: { l: 8, r: 8, t: 8, b: 8 },
    showlegend: false,
    hovermode: "closest",
    xaxis: { visible: false },
    yaxis: { visible: false, ...(!elbows && { scaleanchor: "x" }) },
  });
}

function drawCurve(id, curve) {
  const series = (name) => ({ x: curve.customers, y: curve[name] }), [unit] = curve.unit_kw;
  const median = line("Each", series("each_kw"), BLUE, {
    customdata: curve.total_kw.map((total, place) => [total, 100 * curve.fit_probability[place]]),
    hovertemplate: `%{x} customers: %{y:.1f} kW each, %{customdata[0]:.0f} kW in all<br>${unit} kW each fits in %{customdata[1]:.0f} % of placements<extra></extra>`,
  });
  // One customer alone may take so much that it would flatten the rest.
  const top = 1.1 * Math.max(1.5 * unit, curve.each_high_kw[Math.floor(curve.customers.length / 4)], 1.5 * curve.each_kw.at(-1));
  return plot(id, [shading(series("each_low_kw"), series("each_high_kw"), BLUE), median], {
    showlegend: false,
    shapes: [limitLine(unit, `${unit} kW`)],
    xaxis: axis("Customers who add", { rangemode: "tozero", ...(curve.customers.at(-1) < 9 && { dtick: 1 }) }),
    yaxis: axis("Each can add (kW)", { range: [-0.02 * top, top] }),
  });
}

start(async (data) => {
  const { customers, ways, curves, tables } = data;
  const [who, way, wanted] = ["who", "way", "wanted"].map(byId);
  let chosen = ways.export.kw.reduce((least, kw, place) => (kw < ways.export.kw[least] ? place : least), 0);
  const refresh = () => {
    const asked = [chosen, way.value, Math.max(+wanted.value, 0)];
    byId("answer").replaceChildren(...answer(data, ...asked));
    return drawRoom(data, ...asked);
  };
  const choose = (place) => {
    [chosen, who.value] = [place, customers.id[place]];
    return refresh();
  };
  const find = (name) =>
    [customers.id, customers.meter, customers.bus]
      .map((names) => names.findIndex((one) => one && one.toLowerCase() === name.trim().toLowerCase()))
      .find((place) => place >= 0) ?? -1;
  const drawCurves = () => Promise.all(Object.entries(curves).map(([id, curve]) => drawCurve(id, curve)));

  byId("names").append(...customers.id.slice(0, 5000).map((value) => element("option", { value })));
  who.oninput = () => ((chosen = find(who.value)), refresh());
  way.onchange = () => ((wanted.value = ways[way.value].unit), refresh());
  wanted.oninput = byId("figure").onchange = refresh;
  wanted.value = ways.export.unit;
  await Promise.all([choose(chosen), drawCurves()]);
  byId("map").on("plotly_click", ({ points }) => choose(points[0].customdata));
  drawTable(byId("remedies"), tables.remedies, { pageRows: 12 });
  drawTable(byId("customers"), tables.customers, { onBus: (id) => (choose(find(id)), byId("answer").scrollIntoView({ block: "center" })) });
  keepDrawn(() => (refresh(), drawCurves()));
});
