// What the map can show. A mode gives a stress, as RAMP in map.js colours it, for each edge and for a bus's customers.
"use strict";

const CAPTIONS = {
  whole: "each bus at its furthest from nominal.",
  lowest: "the lowest voltage that each place reaches. The colours span this feeder's own range.",
  highest: "the highest voltage that each place reaches. The colours span this feeder's own range.",
  loading: "each branch's peak, as a share of its rating.",
  doubt: "each customer's probability of failing, in its worst week.",
};

const known = (values) => values.filter((value) => value !== null);
const largest = (values, size = Number) => known(values).reduce((best, value) => (best === null || size(value) > size(best) ? value : best), null);
const shareText = (share, nominal) => `${+(share * (nominal ?? 100)).toFixed(1)} ${nominal ? "V" : "%"}`;

// An edge takes the worse of its ends.
function byEnds(feeder, ofBus) {
  const stress = feeder.names.map((_, bus) => ofBus(bus));
  return ({ from, to }) => (stress[from] === null || stress[to] === null ? null : largest([stress[from], stress[to]], Math.abs));
}

function fromNominal(feeder, view, { limits, nominal }) {
  const worst = (shares) => largest(known(shares).map(feeder.stress), Math.abs);
  const own = (bus) => (view.row === null ? ["lowest", "highest"].flatMap((key) => feeder.ofContracts(bus, view, key)) : feeder.shares(bus, view, true));
  const ticks = [[-1, limits.low, "Lower limit"], [0, 1, "Nominal"], [1, limits.high, "Upper limit"]];
  return {
    ofEdge: byEnds(feeder, (bus) => worst(feeder.shares(bus, view))),
    ofCustomers: (bus) => worst(own(bus)),
    scale: { from: -1.5, to: 1.5, ticks: ticks.map(([at, share, word]) => [at, `${shareText(share, nominal)}\n${word}`]) },
  };
}

// The light colours run from the best customer to the worst, or to the limit. The dark ones are beyond the limit.
function extreme(key, sign) {
  return (feeder, view, { limits, nominal }) => {
    const worst = (shares) => largest(known(shares).map((share) => sign * share));
    const limit = sign * (sign < 0 ? limits.low : limits.high);
    const [best, last] = span(feeder.judged[key].map((share) => sign * share));
    // The ramp's parts that this feeder uses, each as [stress, value] at its two ends.
    const end = Math.min(last, limit), edge = Math.max(best, limit);
    const within = best <= limit && [[0, Math.min(best, end - 0.002)], [1, end]];
    const beyond = last > limit && [[1.001, edge], [1.5, Math.max(last, edge + 0.002)]];
    function stress(value) {
      if (value === null) return null;
      const [[from, one], [to, other]] = (value > limit ? beyond : within) || beyond || within;
      return sign * (from + (to - from) * Math.max(0, Math.min(1, (value - one) / (other - one))));
    }
    const ticks = [[...(within || beyond)[0], ""], ...(within && beyond ? [[1, limit, "Limit"]] : []), [...(beyond || within)[1], "Worst"]];
    const [from, to] = span(ticks.map(([at]) => sign * at));
    return {
      ofEdge: byEnds(feeder, (bus) => (feeder.fed[bus] || bus === feeder.head ? stress(worst(feeder.shares(bus, view))) : null)),
      ofCustomers: (bus) => stress(worst(feeder.ofContracts(bus, view, key))),
      scale: { from, to, ticks: ticks.map(([at, value, word]) => [sign * at, `${shareText(sign * value, nominal)}\n${word}`]) },
    };
  };
}

function peakLoading(feeder) {
  const feeding = new Map(feeder.edges.map(({ to, loading }) => [to, loading]));
  return {
    ofEdge: ({ loading }) => (loading === null ? null : loading / 100),
    ofCustomers: () => null,
    about: (bus) => known([feeding.get(bus) ?? null]).map((loading) => `Peak loading of its supply: ${fixed(loading)} %`),
    scale: { from: 0, to: 1.5, ticks: [[0, "0 %"], [0.5, "50 %"], [1, "100 %\nRating"], [1.5, "150 %"]] },
  };
}

function doubt(feeder, view, { clear }) {
  const chance = (bus) => largest(feeder.ofContracts(bus, view, "chance"));
  const stress = (value) => (value === null ? null : value < clear ? -0.6 : value > 1 - clear ? 1.15 : 0.3 + 0.7 * value);
  return {
    ofEdge: () => 0,
    ofCustomers: (bus) => stress(chance(bus)),
    about: (bus) => known([chance(bus)]).map((value) => `Probability of failing: ${fixed(100 * value)} %`),
    scale: { from: 0, to: 1, stress, ticks: [[0, `Under ${100 * clear} %\nPass`], [0.5, "50 %\nCannot tell"], [1, `Over ${100 - 100 * clear} %\nFail`]] },
  };
}

const MODES = { moment: fromNominal, whole: fromNominal, lowest: extreme("lowest", -1), highest: extreme("highest", 1), loading: peakLoading, doubt };
