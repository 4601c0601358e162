// What all the charts share. The colours are from Okabe and Ito's colour-blind-safe set.
"use strict";

const INK = "#1d2733", QUIET = "#586574", GREY = "#98a2ad", CHOSEN = "#b0179b";
const BLUE = "#0072b2", SKY = "#56b4e9", ORANGE = "#e69f00", RED = "#d55e00", GREEN = "#009e73";
const PHASES = [[BLUE, "circle"], [BLUE, "circle"], [ORANGE, "square"], [GREEN, "diamond"]];
const faint = (colour) => `${colour}38`;

// Plotly reads a little HTML in every label, so names pass through here.
const literal = (name) => name.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);

const span = (values) =>
  values.reduce(([low, high], value) => (value === null ? [low, high] : [Math.min(low, value), Math.max(high, value)]), [Infinity, -Infinity]);

function plot(id, traces, layout) {
  const host = byId(id);
  const config = {
    displaylogo: false,
    showTips: false,
    doubleClick: "reset",
    modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
  };
  const shared = {
    width: host.clientWidth,
    height: host.clientHeight,
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: QUIET },
    margin: { l: 54, r: 50, t: host.clientWidth < 440 ? 46 : 28, b: 48 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    hoverlabel: { bgcolor: "#fff", bordercolor: GREY, font: { color: INK }, namelength: -1 },
    uirevision: "keep the reader's zoom",
    // A chart that took every drag would stop the page from scrolling under a finger.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
  };
  return Plotly.react(host, traces, { ...shared, ...layout }, config);
}

// Draw again whenever the page's width changes, as it does for printing.
function keepDrawn(redraw) {
  addEventListener("resize", redraw);
  for (const [event, printing] of [["beforeprint", true], ["afterprint", false]]) {
    addEventListener(event, () => (document.body.classList.toggle("printing", printing), redraw()));
  }
}

function axis(title, more = {}) {
  return { title: { text: title, standoff: 8, font: { size: 12 } }, gridcolor: "#eceff3", zerolinecolor: "#c9d0d8", automargin: true, ...more };
}

function timeAxis({ range, zone }) {
  const title = zone ? `Time (${literal(zone)})` : "Time (local)";
  const formats = [[null, 6e4, "%H:%M:%S\n%-d %b"], [6e4, 864e5 - 1, "%H:%M\n%-d %b"], [864e5, null, "%-d %b\n%Y"]];
  const single = range[0] === range[1];
  return axis(title, {
    type: "date",
    hoverformat: "%-d %b %Y, %H:%M",
    tickformatstops: formats.map(([from, to, value]) => ({ dtickrange: [from, to], value })),
    ...(single ? { tickvals: [range[0]], tickformat: "%H:%M\n%-d %b %Y", tickformatstops: [] } : { range: [...range] }),
  });
}

// A value with a gap on both sides has no line to stand on, so it gets a dot.
function line(name, { x, y }, colour, more = {}) {
  const size = y.map((value, k) => (value !== null && (y[k - 1] ?? null) === null && (y[k + 1] ?? null) === null ? 6 : 0));
  const dots = size.some(Boolean) && { mode: "lines+markers", cliponaxis: false, marker: { size, color: colour, opacity: 1, line: { width: 0 } } };
  return { name, x, y, mode: "lines", line: { color: colour, width: 1.4 }, ...dots, ...more };
}

// Add a run of corners to a trace. Runs that meet are joined, since Plotly is slow with many separate ones.
function extend(trace, xs, ys) {
  const joins = trace.x.at(-1) === xs[0] && trace.y.at(-1) === ys[0];
  trace.x.push(...(joins ? xs.slice(1) : [null, ...xs]));
  trace.y.push(...(joins ? ys.slice(1) : [null, ...ys]));
}

// One trace for the feeder's edges, or for those at these places among them.
function feederLines({ x, y, edges, elbows }, line, places = edges.keys()) {
  const lines = { x: [], y: [], mode: "lines", hoverinfo: "skip", showlegend: false, line };
  for (const place of places) {
    const [from, to] = edges[place], [left, right] = x[from] < x[to] ? [from, to] : [to, from];
    if (elbows?.[place]) extend(lines, [x[from], x[left], x[to]], [y[from], y[right], y[to]]);
    else extend(lines, [x[from], x[to]], [y[from], y[to]]);
  }
  return lines;
}

// The area between two series, as one outline for each spell in which they have values.
function shading(one, other, colour, more = {}) {
  const spells = ({ x, y }) => {
    const found = [];
    y.forEach((value, k) => {
      if (value !== null && (y[k - 1] ?? null) === null) found.push([]);
      if (value !== null) found.at(-1).push([x[k], value]);
    });
    return found;
  };
  const back = spells(other);
  const corners = spells(one).flatMap((spell, k) => [...spell, ...back[k].reverse(), [null, null]]);
  const [x, y] = [0, 1].map((part) => corners.map((corner) => corner[part]));
  // A lone snapshot's band has no area, so it is drawn as a stroke.
  const line = { color: faint(colour), width: back.every((spell) => spell.length === 1) ? 10 : 0 };
  return { x, y, mode: "lines", line, fill: "toself", fillcolor: faint(colour), hoverinfo: "skip", showlegend: false, ...more };
}

// The label stands in the margin, where it covers no data.
function limitLine(y, text, yref = "y") {
  const label = { text, textposition: "end", xanchor: "left", yanchor: "middle", padding: 3, font: { size: 11, color: INK } };
  return { type: "line", xref: "paper", x0: 0, x1: 1, yref, y0: y, y1: y, line: { color: INK, width: 1, dash: "5px,4px" }, label };
}

// Volts where everything shown has one nominal voltage, and otherwise per cent of nominal.
function voltageScale(limits, nominal) {
  const factor = nominal ?? 100, unit = nominal ? "V" : "%";
  const mark = (share) => `${+(share * factor).toFixed(factor < 1000 ? 1 : 0)} ${unit}`;
  return {
    factor,
    title: nominal ? "Voltage (V)" : "Voltage (% of nominal)",
    // Those that lie in the axis's range.
    lines: ([from, to], yref) =>
      [...new Set([limits.high, limits.low, limits.lowest])]
        .filter((share) => from < share * factor && share * factor < to)
        .map((share) => limitLine(share * factor, mark(share), yref)),
    // The values, and the limit that they come nearest.
    range(values) {
      const [low, high] = span(values), [lower, upper] = [limits.low * factor, limits.high * factor];
      const [from, to] = span([low, high, low - lower < upper - high ? lower : upper]);
      const room = 0.06 * (to - from) + 0.002 * factor;
      return [from - room, to + room];
    },
  };
}
