// The voltage of any bus and phase (a "point"), in a snapshot or over the whole run.
"use strict";

// Undoes _differences in packing.py.
async function unpackSteps(base64) {
  const bytes = await unpack(base64);
  const steps = new Uint16Array(bytes.length / 2);
  for (let k = 0, last = 0; k < steps.length; k++) last = steps[k] = (last + bytes[k] + 256 * bytes[k + steps.length]) & 0xffff;
  return steps;
}

const volts = (value) => `${fixed(value, value < 1000 ? 1 : 0)} V`;

async function openFeeder({ network, limits, voltages }) {
  const { points } = network;
  const pointsOf = network.names.map(() => []), customersOf = network.names.map(() => []);
  points.bus.forEach((bus, point) => pointsOf[bus].push(point));
  network.customers.forEach((customer) => customersOf[customer.bus].push(customer));

  // Each edge points away from the head, and they are in the order of a walk along the feeder.
  const turn = new Map(network.outward.map((bus, place) => [bus, place]));
  const edges = network.edges
    .map((ends, place) => {
      const [from, to] = ends.sort((a, b) => turn.get(a) - turn.get(b));
      return { from, to, elbow: network.elbows?.[place] };
    })
    .sort((a, b) => turn.get(a.to) - turn.get(b.to));

  const column = new Map(voltages?.points.map((point, place) => [point, place]));
  const reader = (steps) => (row, point) => {
    const place = column.get(point);
    const step = steps && place !== undefined ? steps[row * column.size + place] : 0;
    return step ? Math.round(10 * (step - 1) * voltages.stepVolt[place]) / 10 : null;
  };
  const vm = reader(voltages && (await unpackSteps(voltages.vm)));
  const band = reader(voltages?.band && (await unpackSteps(voltages.band)));

  // 0 at nominal, −1 at the lower limit and +1 at the upper.
  function stress(volt, point) {
    const off = volt / points.nominal[point] - 1;
    return off / (off < 0 ? 1 - limits.low : limits.high - 1);
  }

  // `view` is a row, or null for the whole run, and a phase, or 0 for all.
  const shown = (bus, view) => pointsOf[bus].filter((point) => !view.phase || points.phase[point] === view.phase);
  const values = (point, { row }) => (row === null ? [points.min[point], points.max[point]] : [vm(row, point)]);

  return {
    ...network,
    edges,
    pointsOf,
    customersOf,
    vm,
    band,
    shown,
    values,
    hasSeries: (bus) => column.has(pointsOf[bus][0]),

    // A customer's colour comes from the phases that it is on, as its verdict does.
    worst(bus, view, customersOnly = false) {
      let worst = null;
      for (const point of shown(bus, view)) {
        if (customersOnly && !points.atCustomer[point]) continue;
        for (const volt of values(point, view)) {
          if (volt !== null && (worst === null || Math.abs(stress(volt, point)) > Math.abs(worst))) worst = stress(volt, point);
        }
      }
      return worst;
    },

    label(bus, view) {
      const lines = shown(bus, view).map((point) => {
        const found = values(point, view), half = view.row === null ? null : band(view.row, point);
        const text = found[0] === null ? "no value" : found.map(volts).join(" to ") + (half === null ? "" : ` ± ${volts(half)}`);
        return (points.phase[point] ? `Phase ${points.phase[point]}: ` : "") + text;
      });
      return [`<b>${literal(network.names[bus])}</b>`, ...lines].join("<br>");
    },
  };
}
