// A table that sorts, filters and turns pages. Only the rows in view are in the document.
"use strict";

function drawTable(host, columns, { pageRows = 10, links = [], onBus } = {}) {
  if (!host || !columns.length) return;
  const all = columns[0].cells.map((_, row) => row);
  const collator = new Intl.Collator("en", { numeric: true });
  const texts = columns.filter((column) => column.digits === null);
  let sorted = all, shown = all, page = 0;

  const body = element("tbody");
  const place = element("span", { className: "place" });
  const filter = element("input", { type: "search", placeholder: "Filter", ariaLabel: "Filter the rows", oninput: select });
  const back = element("button", { onclick: () => show(page - 1) }, "Previous");
  const next = element("button", { onclick: () => show(page + 1) }, "Next");
  const heads = columns.map((column, index) =>
    element("th", { scope: "col", className: align(column) }, element("button", { onclick: () => sort(index) }, column.title)),
  );
  const table = element("table", {}, element("thead", {}, element("tr", {}, ...heads)), body);
  host.replaceChildren(element("div", { className: "scroll" }, table));
  if (all.length > pageRows) host.prepend(element("div", { className: "pager" }, filter, place, back, next));
  show(0);

  function align(column) {
    return column.digits === null ? column.role : "number";
  }

  function sort(index) {
    const { cells, digits } = columns[index];
    const sign = heads[index].ariaSort === "ascending" ? -1 : 1;
    const compare = digits === null ? collator.compare : (a, b) => a - b;
    heads.forEach((head) => (head.ariaSort = null));
    heads[index].ariaSort = sign > 0 ? "ascending" : "descending";
    const filled = all.filter((row) => cells[row] !== null).sort((a, b) => sign * compare(cells[a], cells[b]));
    sorted = filled.concat(all.filter((row) => cells[row] === null));
    select();
  }

  function select() {
    const wanted = filter.value.trim().toLowerCase();
    const matches = (row) => texts.some(({ cells }) => cells[row]?.toLowerCase().includes(wanted));
    shown = wanted ? sorted.filter(matches) : sorted;
    show(0);
  }

  function show(wanted) {
    page = wanted;
    const first = page * pageRows, rows = shown.slice(first, first + pageRows);
    const cell = (column, row) => element("td", { className: align(column) }, content(column, row));
    body.replaceChildren(...rows.map((row) => element("tr", {}, ...columns.map((column) => cell(column, row)))));
    place.textContent = rows.length ? `${fixed(first + 1)} to ${fixed(first + rows.length)} of ${fixed(shown.length)}` : "No rows match";
    back.disabled = page === 0;
    next.disabled = first + pageRows >= shown.length;
  }

  function content({ cells, digits, role }, row) {
    const value = cells[row];
    if (value === null) return role === "note" ? "" : "–";
    if (digits !== null) return fixed(value, digits);
    if (role === "bus") return element("button", { onclick: () => onBus(value) }, value);
    if (role === "link" && links[row]) return element("a", { href: links[row] }, value);
    if (role !== "badge") return value;
    const badge = element("span", {}, value);
    badge.dataset.word = value;
    return badge;
  }
}
