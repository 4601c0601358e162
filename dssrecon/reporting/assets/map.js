// The feeder, coloured by one of the modes in modes.js.
"use strict";

// By stress: blue below nominal and orange above, with a jump to dark at each limit.
const RAMP = [
  [-1.5, [24, 8, 72]], [-1.001, [76, 60, 212]], [-1, [43, 116, 189]], [-0.5, [133, 187, 223]], [0, [205, 208, 205]],
  [0.5, [246, 192, 110]], [1, [232, 122, 28]], [1.001, [210, 42, 26]], [1.5, [72, 6, 10]],
];
const SHADES = 12; // between nominal and a limit

function colourOf(stress) {
  if (stress === null) return "#fff";
  const clamped = Math.max(-1.5, Math.min(1.5, stress));
  const next = Math.max(RAMP.findIndex(([at]) => at >= clamped), 1);
  const [[from, one], [to, other]] = [RAMP[next - 1], RAMP[next]];
  return `rgb(${one.map((value, k) => Math.round(value + ((other[k] - value) * (clamped - from)) / (to - from)))})`;
}

function drawScale({ from, to, ticks, stress = Number }) {
  const place = (at) => `${(100 * (at - from)) / (to - from)}%`;
  const stops = Array.from({ length: 401 }, (_, k) => from + (k * (to - from)) / 400);
  const bar = element("div");
  bar.style.background = `linear-gradient(to right, ${stops.map((at) => `${colourOf(stress(at))} ${place(at)}`)})`;
  const marks = ticks.map(([at, text]) => {
    const tick = element("span", {}, text);
    tick.style.left = place(at);
    return tick;
  });
  byId("scale")?.replaceChildren(bar, ...marks);
}

// A trace has one colour, so the lines are gathered by shade.
function mapLines(feeder, stresses) {
  const { x, y } = feeder, byShade = new Map();
  for (const [place, { from, to, elbow }] of feeder.edges.entries()) {
    const worse = stresses[place];
    // Rounded away from nominal, so that no line changes sides at a limit.
    const shade = worse === null ? null : (Math.sign(worse) * Math.ceil(Math.min(Math.abs(worse), 1.5) * SHADES)) / SHADES;
    if (!byShade.has(shade)) {
      const line = shade === null ? { color: QUIET, width: 1.5, dash: "2px,2px" } : { color: colourOf(shade), width: x.length > 2000 ? 2 : 3 };
      byShade.set(shade, { x: [], y: [], mode: "lines", hoverinfo: "skip", line });
    }
    const [left, right] = x[from] < x[to] ? [from, to] : [to, from];
    if (elbow) extend(byShade.get(shade), [x[from], x[left], x[to]], [y[from], y[right], y[to]]);
    else extend(byShade.get(shade), [x[from], x[to]], [y[from], y[to]]);
  }
  return [...byShade.values()];
}

function drawMap(feeder, view, data) {
  const mode = MODES[view.mode](feeder, view, data);
  const buses = feeder.names.map((_, bus) => bus);
  const stress = feeder.edges.map(mode.ofEdge);
  const at = (some) => ({ x: some.map((bus) => feeder.x[bus]), y: some.map((bus) => feeder.y[bus]) });
  const marks = (name, some, marker) => ({ name, ...at(some), mode: "markers", hoverinfo: "skip", marker });

  const own = buses.map((bus) => (feeder.customersOf[bus].length ? mode.ofCustomers(bus) : null));
  // The worst are drawn last, on top.
  const badness = view.mode === "doubt" ? Number : Math.abs;
  const customers = buses.filter((bus) => feeder.customersOf[bus].length).sort((a, b) => badness(own[a]) - badness(own[b]));
  const hasPv = (bus) => feeder.customersOf[bus].some(({ kind }) => kind === "pv");
  const size = Math.max(4, Math.min(12, byId("map").clientWidth / 45, 110 / Math.sqrt(customers.length)));
  const traces = [
    ...mapLines(feeder, stress),
    marks("sensors", feeder.sensors, { symbol: "diamond-open", size: size + 6, color: INK, line: { width: 1.2 } }),
    marks("customers", customers, {
      symbol: customers.map((bus) => (hasPv(bus) ? "triangle-up" : "circle")),
      size: customers.map((bus) => (hasPv(bus) ? 1.2 * size : size)),
      color: customers.map((bus) => colourOf(own[bus])),
      opacity: 1,
      line: { color: INK, width: size > 5 ? 0.8 : 0.3 },
    }),
    marks("head", [feeder.head], { symbol: "square", size: 13, color: INK }),
    marks("chosen", view.bus === null ? [] : [view.bus], { symbol: "circle-open", size: size + 14, color: CHOSEN, line: { width: 2.5 } }),
    // A line of no width lets every bus be pointed at, and costs far less than a marker on each.
    { name: "buses", ...at(buses), customdata: buses, text: buses.map((bus) => feeder.label(bus, view, mode.about?.(bus))), hoverinfo: "text", mode: "lines", line: { width: 0 } },
  ];
  byId("no-value").hidden = !stress.includes(null);
  drawScale(mode.scale);
  const bare = (values) => {
    const [low, high] = span(values);
    const room = feeder.elbows ? Math.max(0.5, 0.035 * (high - low)) : 0.04;
    return { visible: false, range: [low - room, high + room] };
  };
  return plot("map", traces, {
    margin: { l: 4, r: 4, t: 4, b: 4 },
    showlegend: false,
    hovermode: "closest",
    xaxis: bare(feeder.x),
    yaxis: { ...bare(feeder.y), ...(!feeder.elbows && { scaleanchor: "x" }) },
  });
}
