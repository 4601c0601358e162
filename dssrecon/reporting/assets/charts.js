// The charts of the whole feeder over time.
"use strict";

function drawCharts({ series, limits, nominal, ofCustomers }) {
  const [starts, ends] = series.unsolved;
  const stripes = {
    x: starts.flatMap((start, k) => [start, start, ends[k], ends[k], null]),
    y: starts.flatMap(() => [0, 1, 1, 0, null]),
    yaxis: "y2", mode: "lines", line: { width: 0 }, fill: "toself", fillcolor: faint(GREY), hoverinfo: "skip", showlegend: false,
  };

  function overTime(id, title, traces, { shapes = [], digits = 1, ...yaxis } = {}) {
    if (!byId(id)) return null;
    return plot(id, starts.length ? [...traces, stripes] : traces, {
      hovermode: "x unified",
      showlegend: traces.length > 1,
      xaxis: timeAxis(series),
      yaxis: axis(title, { hoverformat: `,.${digits}f`, exponentformat: "none", ...yaxis }),
      yaxis2: { overlaying: "y", visible: false, range: [0, 1], fixedrange: true },
      shapes,
    });
  }

  function extremes() {
    const scale = voltageScale(limits, nominal);
    const scaled = ({ x, y }) => ({ x, y: y.map((share) => (share === null ? null : share * scale.factor)) });
    const traces = [["Highest", "highest", RED], ["Lowest", "lowest", BLUE]].flatMap(([name, key, colour]) => {
      const middle = scaled(series[key]), edge = series[`${key}_edge`];
      return [...(edge ? [shading(middle, scaled(edge), colour)] : []), line(name, middle, colour)];
    });
    if (!ofCustomers) return overTime("extremes", "Voltage (% of base)", traces);
    const range = scale.range([limits.low * scale.factor, limits.high * scale.factor].concat(...traces.map(({ y }) => y)));
    return overTime("extremes", scale.title, traces, { shapes: scale.lines(range), range });
  }

  function head(id, title, measured, rebuilt) {
    if (!measured) return null;
    return overTime(id, title, [
      line("Measured", measured, SKY, { line: { color: SKY, width: 3.5 } }),
      line("Reconstructed", rebuilt, INK, { line: { color: INK, width: 0.9 } }),
    ]);
  }

  function unbalance() {
    const values = series.unbalance_max_percent, limit = limits.unbalance_percent;
    if (!values) return null;
    const top = 1.15 * Math.max(span(values.y)[1], limit ?? 0.1);
    const shapes = limit ? [limitLine(limit, `${limit} %`)] : [];
    return overTime("unbalance", "Unbalance (%)", [line("Unbalance", values, BLUE)], { shapes, range: [0, top], digits: 2 });
  }

  function byWeek() {
    const bars = { type: "bar", name: "Failing", ...series.weeks, marker: { color: RED }, offset: 0, width: 6.4 * 864e5 };
    return byId("by-week") && plot("by-week", [bars], { xaxis: timeAxis(series), yaxis: axis("Failing (customers)") });
  }

  function positions() {
    const colours = [BLUE, ORANGE, GREEN, RED, SKY, CHOSEN, INK];
    const traces = series.controls.map(({ name, tap, ...values }, k) => {
      const color = colours[k % colours.length];
      return line(literal(name), values, color, { line: { color, width: 1.4, shape: "hv", dash: tap ? "solid" : "dot" } });
    });
    const [low, high] = span(traces.flatMap(({ y }) => y));
    return overTime("positions", "Position", traces, { digits: 0, dtick: Math.ceil((high - low + 1) / 7) });
  }

  const pv = series.pv_kw ? [line("PV", series.pv_kw, ORANGE)] : [];
  return Promise.all([
    extremes(),
    head("head-p", "Active power (kW)", series.p_measured_kw, series.p_head_kw),
    head("head-q", "Reactive power (kvar)", series.q_measured_kvar, series.q_head_kvar),
    overTime("load", "Power (kW)", [line("Load", series.load_kw, BLUE), ...pv], { rangemode: "tozero" }),
    overTime("losses", "Losses (kW)", [line("Losses", series.loss_kw, BLUE)], { rangemode: "tozero", digits: 2 }),
    positions(),
    unbalance(),
    byWeek(),
  ]);
}
