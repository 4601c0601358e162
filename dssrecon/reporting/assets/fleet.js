// The fleet's index.
"use strict";

start(({ columns, links }) => drawTable(byId("feeders"), columns, { pageRows: 50, links }));
