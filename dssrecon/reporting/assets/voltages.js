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
  const judgedAt = network.names.map(() => []);
  network.judged.bus.forEach((bus, contract) => judgedAt[bus].push(contract));

  // Each edge points away from the head, and they are in the order of a walk along the feeder.
  const turn = new Map(network.outward.map((bus, place) => [bus, place]));
  const edges = network.edges
    .map((ends, place) => {
      const [from, to] = ends.sort((a, b) => turn.get(a) - turn.get(b));
      return { from, to, elbow: network.elbows?.[place], loading: network.loading[place] };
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
  const stress = (share) => (share - 1) / (share < 1 ? 1 - limits.low : limits.high - 1);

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

    stress,

    // Its voltages in view, as shares of nominal.
    shares: (bus, view, customersOnly = false) =>
      shown(bus, view)
        .filter((point) => !customersOnly || points.atCustomer[point])
        .flatMap((point) => values(point, view).map((volt) => volt && volt / points.nominal[point])),

    // A figure over the whole run, for each contract there that is on the phase in view.
    ofContracts: (bus, { phase }, key) =>
      judgedAt[bus].filter((contract) => !phase || network.judged.phases[contract].includes(phase)).map((contract) => network.judged[key][contract]),

    label(bus, view, more = []) {
      const lines = shown(bus, view).map((point) => {
        const found = values(point, view), half = view.row === null ? null : band(view.row, point);
        const text = found[0] === null ? "no value" : found.map(volts).join(" to ") + (half === null ? "" : ` ± ${volts(half)}`);
        return (points.phase[point] ? `Phase ${points.phase[point]}: ` : "") + text;
      });
      return [`<b>${literal(network.names[bus])}</b>`, ...lines, ...more].join("<br>");
    },
  };
}
