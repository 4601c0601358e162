// A table that sorts, filters, turns pages, downloads and prints. Only the rows in view are in the document.
"use strict";

// Printing the page takes a table whole up to this length. Its own button does so at any.
const MOST_PRINTED_ROWS = 2000;

function drawTable(host, columns, { pageRows = 10, links = [], onBus, plain = false } = {}) {
  if (!host || !columns.length) return;
  const all = columns[0].cells.map((_, row) => row);
  const collator = new Intl.Collator("en", { numeric: true });
  const texts = columns.filter((column) => column.digits === null);
  let sorted = all, shown = all, page = 0;

  const body = element("tbody");
  const place = element("span", { className: "place" });
  const filter = element("input", { type: "search", placeholder: "Search", ariaLabel: "Filter the rows", oninput: select });
  const back = element("button", { onclick: () => show(page - 1) }, "Previous");
  const next = element("button", { onclick: () => show(page + 1) }, "Next");
  const heads = columns.map((column, index) =>
    element("th", { scope: "col", className: align(column) }, element("button", { onclick: () => sort(index) }, column.title)),
  );
  const table = element("table", {}, element("thead", {}, element("tr", {}, ...heads)), body);
  host.replaceChildren(element("div", { className: "scroll" }, table));
  show(0);
  if (plain) return;
  const tools = [["Download CSV", download], ["Print", printAlone]].map(([word, onclick]) => element("button", { onclick }, word));
  host.prepend(element("div", { className: "pager" }, filter, ...tools, place, ...(all.length > pageRows ? [back, next] : [])));
  addEventListener("beforeprint", () => {
    const alone = document.querySelector(".alone");
    if (alone ? alone === host : shown.length <= MOST_PRINTED_ROWS) fill(0, shown);
  });
  addEventListener("afterprint", () => {
    host.classList.remove("alone");
    show(page);
  });

  function printAlone() {
    host.classList.add("alone");
    print();
  }

  // Every row that the search matches, in the order shown. No name may run as a formula in a spreadsheet.
  function download() {
    const quoted = (value) => (typeof value === "string" ? `"${value.replace(/^(?='*[=+\-@\t\r])/, "'").replaceAll('"', '""')}"` : value ?? "");
    const rows = [columns.map(({ title }) => title), ...shown.map((row) => columns.map(({ cells }) => cells[row]))];
    const file = new Blob(["\ufeff", ...rows.map((row) => `${row.map(quoted)}\r\n`)], { type: "text/csv" });
    const link = element("a", { href: URL.createObjectURL(file), download: `${host.id}.csv` });
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
  }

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
    // A whole name comes first, so that L1 is not lost among L10 to L199.
    const exact = (row) => texts.some(({ cells }) => cells[row]?.toLowerCase() === wanted);
    shown = wanted ? sorted.filter(matches).sort((a, b) => exact(b) - exact(a)) : sorted;
    show(0);
  }

  function show(wanted) {
    page = wanted;
    fill(page * pageRows, shown.slice(page * pageRows, (page + 1) * pageRows));
  }

  function fill(first, rows) {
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
    if (role === "bus") return element("button", { onclick: () => onBus(value, row) }, value);
    if (role === "link" && links[row]) return element("a", { href: links[row] }, value);
    if (role !== "badge") return value;
    const badge = element("span", {}, value);
    badge.dataset.word = value;
    return badge;
  }
}
