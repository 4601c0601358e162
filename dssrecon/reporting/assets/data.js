// Read the data that is packed into the page, and start the page with it.
"use strict";

const byId = (id) => document.getElementById(id);

async function unpack(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let k = 0; k < text.length; k++) bytes[k] = text.charCodeAt(k);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function start(draw) {
  await draw(JSON.parse(new TextDecoder().decode(await unpack(byId("data").textContent))));
  byId("unscripted").remove();
  document.body.dataset.ready = "true";
}

// Children that are strings become text, so no name is ever read as markup.
function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

const formats = [0, 1, 2, 3].map(
  (digits) => new Intl.NumberFormat("en", { minimumFractionDigits: digits, maximumFractionDigits: digits }),
);
const fixed = (value, digits = 0) => formats[digits].format(value).replace("-", "−");
