// Join the controls to the map, the charts and the tables.
"use strict";

start(async (data) => {
  const { voltages, limits, series } = data;
  const feeder = await openFeeder(data);
  const view = { row: voltages?.worst ?? null, phase: 0, bus: series ? feeder.worstBus : null };
  const [slider, period, phase, search] = ["slider", "period", "phase", "bus"].map(byId);

  function describeMoment() {
    const { row } = view;
    if (row === null) return ["Whole run", "each bus at its furthest from nominal."];
    if (voltages.outside[row] === null) return [voltages.labels[row], `no result (${voltages.status[row]}).`];
    const count = voltages.outside[row], kw = voltages.headKw[row];
    const outside = `${count ? fixed(count) : "no"} customer${count > 1 ? "s are" : " is"} outside the limits`;
    return [voltages.labels[row], `${outside}, and the head ${kw < 0 ? "exports" : "imports"} ${fixed(Math.abs(kw), 1)} kW.`];
  }

  function drawMoment() {
    const [when, what] = describeMoment();
    byId("moment").replaceChildren(element("strong", {}, when + (view.phase ? `, phase ${view.phase}` : "")), `: ${what}`);
    if (slider) slider.ariaValueText = when;
    return drawMap(feeder, view);
  }

  function drawAlong() {
    const { row } = view;
    byId("profile-moment").textContent = row === null ? "The lowest and highest of the whole run." : `At the map's moment, ${voltages.labels[row]}.`;
    return drawProfile(feeder, view, limits);
  }

  const parts = series
    ? [drawMoment, () => drawBus(feeder, view, data), drawAlong, () => drawCharts(data)]
    : [() => drawMap(feeder, view)];
  const drawAll = () => parts.forEach((draw) => draw());

  // However fast the slider moves, the map is drawn once a frame, and the rest when it stops.
  let waiting = false, rest;
  function changed() {
    view.row = !slider || period.value === "whole" ? null : slider.valueAsNumber;
    view.phase = Number(phase?.value ?? 0);
    if (waiting) return;
    waiting = true;
    requestAnimationFrame(() => {
      waiting = false;
      drawMoment();
      clearTimeout(rest);
      rest = setTimeout(() => (moveMoment(view, data), drawAlong()), 200);
    });
  }

  function choose(bus) {
    view.bus = bus;
    search.value = feeder.names[bus];
    drawMap(feeder, view);
    drawBus(feeder, view, data);
  }

  function goTo(row) {
    [slider.value, period.value] = [row, "moment"];
    changed();
  }

  function chooseFromTable(name) {
    choose(feeder.names.indexOf(name));
    byId("moment").scrollIntoView();
  }

  // A browser may put back the values of an earlier visit, so each control is set.
  if (slider) {
    Object.assign(slider, { max: voltages.times.length - 1, value: view.row, oninput: () => goTo(slider.value) });
    Object.assign(period, { value: "moment", onchange: changed });
    byId("worst").onclick = () => goTo(voltages.worst);
  }
  if (phase) Object.assign(phase, { value: 0, onchange: changed });
  for (const [id, columns] of Object.entries(data.tables)) drawTable(byId(id), columns, { onBus: chooseFromTable });
  for (const draw of parts) {
    await draw();
    await new Promise((resume) => setTimeout(resume)); // lets the browser show what is ready
  }

  if (series) {
    drawScale(limits, data.nominal);
    for (const name of feeder.names) byId("bus-names").append(element("option", { value: name }));
    search.value = feeder.names[view.bus];
    search.oninput = () => {
      const exact = feeder.names.indexOf(search.value), typed = search.value.toLowerCase();
      const bus = exact < 0 ? feeder.names.findIndex((name) => name.toLowerCase() === typed) : exact;
      if (bus >= 0) choose(bus);
    };
    for (const id of ["map", "profile"]) byId(id).on("plotly_click", ({ points }) => choose(points[0].customdata));
  }

  let width = innerWidth, timer;
  addEventListener("resize", () => {
    clearTimeout(timer);
    if (innerWidth !== width) timer = setTimeout(() => ((width = innerWidth), drawAll()), 100);
  });
  for (const event of ["beforeprint", "afterprint"]) {
    addEventListener(event, () => {
      document.body.classList.toggle("printing", event === "beforeprint");
      drawAll();
    });
  }
});
