// Join the controls to the map, the charts and the tables.
"use strict";

start(async (data) => {
  const { voltages, limits, series } = data;
  const feeder = await openFeeder(data);
  const view = { mode: voltages ? "moment" : "whole", row: voltages?.worst ?? null, phase: 0, bus: series ? feeder.worstBus : null };
  const [slider, period, phase, search] = ["slider", "period", "phase", "bus"].map(byId);

  function describeMoment() {
    const { row } = view;
    if (row === null) return ["Whole run", CAPTIONS[view.mode]];
    if (voltages.outside[row] === null) return [voltages.labels[row], `no result (${voltages.status[row]}).`];
    const count = voltages.outside[row], kw = voltages.headKw[row];
    const outside = `${count ? fixed(count) : "no"} customer${count > 1 ? "s are" : " is"} outside the limits`;
    return [voltages.labels[row], `${outside}, and the head ${kw < 0 ? "exports" : "imports"} ${fixed(Math.abs(kw), 1)} kW.`];
  }

  function drawMoment() {
    const [when, what] = describeMoment();
    byId("moment").replaceChildren(element("strong", {}, when + (view.phase ? `, phase ${view.phase}` : "")), `: ${what}`);
    if (slider) slider.ariaValueText = when;
    return drawMap(feeder, view, data);
  }

  function drawAlong() {
    const { row } = view;
    byId("profile-moment").textContent = row === null ? "The lowest and highest of the whole run." : `At the map's moment, ${voltages.labels[row]}.`;
    return drawProfile(feeder, view, limits);
  }

  const parts = series
    ? [drawMoment, () => drawBus(feeder, view, data), drawAlong, () => drawCharts(data)]
    : [() => drawMap(feeder, view, data)];
  const drawAll = () => parts.forEach((draw) => draw());

  // However fast the slider moves, the map is drawn once a frame, and the rest when it stops.
  let waiting = false, rest;
  function changed() {
    view.mode = period.value;
    view.row = view.mode === "moment" ? slider.valueAsNumber : null;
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

  function choose(bus, name = feeder.names[bus]) {
    view.bus = bus;
    search.value = name;
    drawMap(feeder, view, data);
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
    byId("worst").onclick = () => goTo(voltages.worst);
  }
  if (period) Object.assign(period, { value: view.mode, onchange: changed });
  if (phase) Object.assign(phase, { value: 0, onchange: changed });
  for (const [id, columns] of Object.entries(data.tables)) drawTable(byId(id), columns, { onBus: chooseFromTable });
  for (const draw of parts) {
    await draw();
    await new Promise((resume) => setTimeout(resume)); // lets the browser show what is ready
  }

  if (series) {
    // A name that is also a bus's leads to the bus, so the customer gets a longer one.
    const buses = new Set(feeder.names);
    const named = new Map([
      ...feeder.customers.flatMap(({ name, meter, bus }) => [
        [name, bus],
        ...(buses.has(name) ? [[`Customer ${name}`, bus]] : []),
        ...(meter ? [[buses.has(meter) ? `Meter ${meter}` : meter, bus]] : []),
      ]),
      ...feeder.names.map((name, bus) => [name, bus]),
    ]);
    const anyCase = new Map([...named].map(([name, bus]) => [name.toLowerCase(), bus]));
    for (const name of named.keys()) byId("bus-names").append(element("option", { value: name }));
    search.value = feeder.names[view.bus];
    search.oninput = () => {
      const bus = named.get(search.value) ?? anyCase.get(search.value.trim().toLowerCase());
      if (bus !== undefined) choose(bus, search.value);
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
