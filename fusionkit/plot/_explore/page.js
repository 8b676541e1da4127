// Draws what content.py describes. A "position" is the caller's index of a row or column, a "place" is its
// rank in the order of the tree, and a "line" is its rank among the places that the heatmap shows.
// The caller's text reaches the page only as textContent, or through asPlotlyText.

const byId = (id) => document.getElementById(id);
const packed = Uint8Array.from(atob(byId("content").textContent), (letter) => letter.charCodeAt(0));
const content = await new Response(
  new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip")),
).json();
const { modes, points } = content;
const clustered = modes.filter((mode) => mode.tree);

const INK = "#333333";
const CUT = "#D55E00";
const GREYS = ["#5A5A5A", "#C8C8C8"];
const PIXELS = { tree: 110, bar: 16, name: 11, letter: 6, colorBar: 70, top: 24 };
const MOST_BLOCKS = 101;
const CONFIG = {
  responsive: true,
  displaylogo: false,
  typesetMath: false,
  modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
};

// The clusters at a count. Every view reads them from mode.clusters.

/** For each place, the step at which its branch was cut off. At each cut the smaller part is the new one. */
function branchesAt({ labels, splits }, count) {
  const branches = labels.map((label) => Math.min(label, 0));
  splits.slice(0, count - 1).forEach((split, step) => {
    const parent = branches[split];
    let size = 0;
    while (branches[split - size - 1] === parent && branches[split + size] === parent) size++;
    const start = branches[split + size] === parent ? split - size : split;
    branches.fill(step + 1, start, start + size);
  });
  return branches;
}

/** Each place's label, and each cluster's size and colour. Clusters are numbered by their first members. */
function clustersAt(mode, count) {
  const { tree } = mode;
  const branches = branchesAt(tree, count);
  const numbers = new Map([[-1, -1]]);
  for (const place of mode.placeOf) {
    if (!numbers.has(branches[place])) numbers.set(branches[place], numbers.size - 1);
  }
  const labels = count === mode.fitCount ? tree.labels : branches.map((branch) => numbers.get(branch));
  const sizes = Array(count).fill(0);
  const colors = [];
  let nBlocks = 0;
  labels.forEach((label, place) => {
    if (label < 0 || sizes[label]++) return;
    // A branch keeps its colour at every count, and the fit's clusters have those of the other figures.
    const color = tree.palette[mode.fitLabelOf.get(branches[place]) ?? branches[place]];
    colors[label] = mode === clustered[0] ? color : GREYS[nBlocks++ % 2];
  });
  return { count, labels, sizes, colorOf: (label) => colors[label] ?? content.missing };
}

const labelOf = (mode, line) => mode.clusters.labels[mode.shown[line]];

/** The runs of lines that share a cluster. */
function blocksOf(mode) {
  const blocks = [];
  mode.shown.forEach((_, line) => {
    const label = labelOf(mode, line);
    if (label !== blocks.at(-1)?.label) blocks.push({ label, first: line });
    blocks.at(-1).last = line;
  });
  return blocks;
}

// Text

const asPlotlyText = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const rounded = (number, digits) => (number === null ? "missing" : String(Number(number.toPrecision(digits))));
const grouped = (count) => count.toLocaleString("en");

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function showKey() {
  const swatch = (background, kind = "") =>
    element("span", { className: `swatch ${kind}`, style: `background: ${background}` });
  const section = ({ id = "", title, entries, scale }) => {
    const lines = entries.map(([label, color]) => element("div", {}, swatch(color), label));
    if (scale) {
      const ramp = swatch(`linear-gradient(to right, ${scale.colors})`, "ramp");
      lines.unshift(element("div", {}, rounded(scale.low, 3), ramp, rounded(scale.high, 3)));
    }
    return element("section", { id }, element("h2", {}, title), ...lines);
  };
  const ofClusters = ({ noun, clusters: { count, labels, sizes, colorOf } }) => {
    const listed = sizes.slice(0, MOST_BLOCKS);
    const entries = listed.map((size, label) => [`${label} (n = ${grouped(size)})`, colorOf(label)]);
    if (count > MOST_BLOCKS) entries.push([`and ${grouped(count - MOST_BLOCKS)} more`, "none"]);
    const nLeftOut = labels.filter((label) => label < 0).length;
    if (nLeftOut) entries.push([`left out (n = ${grouped(nLeftOut)})`, content.missing]);
    return { id: `${noun}-key`, title: `${noun} cluster`, entries };
  };
  const sections = [...clustered.map(ofClusters), ...modes.flatMap((mode) => mode.annotations)];
  if (content.colored.some((row) => row.includes(null))) {
    sections.push({ title: "", entries: [["missing", content.missing]] });
  }
  byId("key").replaceChildren(...sections.map(section));
}

function describe(mode, line) {
  const label = mode.tree && labelOf(mode, line);
  return [
    `${mode.noun}: ${mode.names[mode.order[mode.shown[line]]]}`,
    ...(mode.tree ? [`${mode.noun} cluster: ${label < 0 ? "left out" : label}`] : []),
    ...mode.annotations.map((bar) => `${bar.title || "annotation"}: ${bar.values[line]}`),
  ];
}

/** A cell gives its value in the data and, if that is another, the number that its colour stands for. */
function describeInHeatmap({ data, x, y }) {
  if (data.name === "row bars") return describe(modes[0], y);
  if (data.name === "column bars") return describe(modes[1], x);
  const trace = byId("heatmap").data[content.scales.findIndex((scale) => scale.columns[x])];
  const color = trace.name === "value" ? [] : [`${trace.name}: ${rounded(trace.z[y][x], 3)}`];
  return [...describe(modes[0], y), ...describe(modes[1], x), `value: ${rounded(content.data[y][x], 10)}`, ...color];
}

function addTips(plot, linesFor) {
  const tip = byId("tip");
  plot.on("plotly_hover", ({ points: [point], event }) => {
    tip.textContent = linesFor(point).join("\n");
    tip.hidden = false;
    tip.style.left = `${Math.max(0, Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20))}px`;
    tip.style.top = `${Math.max(0, Math.min(event.clientY + 14, innerHeight - tip.offsetHeight - 4))}px`;
  });
  plot.on("plotly_unhover", () => (tip.hidden = true));
}

// The download

/** A spreadsheet reads a field as text if an apostrophe comes before the sign that opens a formula. */
function asCsvField(name) {
  const isFormula = /^(\s*[=+\-@]|[\t\r])/.test(name) && !/^-\d+(\.\d+)?$/.test(name);
  return `"${isFormula ? "'" : ""}${name.replaceAll('"', '""')}"`;
}

function download({ noun, names, placeOf, clusters }) {
  const lines = names.map((name, position) => `${asCsvField(name)},${clusters.labels[placeOf[position]]}\r\n`);
  // Without the byte order mark, Excel misreads names that are not ASCII.
  const file = new Blob([`\uFEFF${noun},cluster\r\n`, lines.join("")], { type: "text/csv" });
  const href = URL.createObjectURL(file);
  element("a", { href, download: `${noun}_labels_${clusters.count}.csv` }).click();
  URL.revokeObjectURL(href);
}

// The heatmap, with its trees and bars

const HEATMAP = { type: "heatmap", hoverinfo: "none" };
const isAveraged = (mode) => Boolean(mode.tree) && byId(`${mode.noun}-means`).checked;

/** The cells, each replaced by the mean over its cluster in the modes that are averaged. */
function averagedCells() {
  const [rows, columns] = modes.map((mode) =>
    mode.shown.map((_, line) => (isAveraged(mode) ? labelOf(mode, line) : line)),
  );
  const totals = new Map();
  const blocks = content.colored.map((values, y) =>
    values.map((value, x) => {
      const key = `${rows[y]} ${columns[x]}`;
      if (!totals.has(key)) totals.set(key, { sum: 0, count: 0 });
      const total = totals.get(key);
      total.sum += value ?? 0;
      total.count += value !== null;
      return total;
    }),
  );
  return blocks.map((row) => row.map(({ sum, count }) => (count ? sum / count : null)));
}

/** A trace for the numbers and, in a mixed table, one for the shares. Each is named for what it shows. */
function cellTraces() {
  const hasMeans = modes.some(isAveraged);
  const cells = hasMeans ? averagedCells() : content.colored;
  return content.scales.map(({ title, columns, colors, low, high }, number, { length }) => {
    const name = hasMeans ? `cluster mean of ${title}` : title;
    return {
      ...HEATMAP,
      name,
      z: cells.map((row) => row.map((value, x) => (columns[x] ? value : null))),
      zmin: low,
      zmax: high,
      colorscale: colors.map((color, step) => [step / (colors.length - 1), color]),
      colorbar: {
        title: { text: name, side: "right" },
        xref: "container",
        x: 1,
        xanchor: "right",
        xpad: 2,
        y: 1 - (number + 0.5) / length,
        len: 0.45,
        thickness: 12,
        outlinewidth: 0.5,
      },
    };
  });
}

/** Black or white, whichever stands out more against a colour such as "#0072b2". */
function contrasting(color) {
  const [red, green, blue] = [1, 3, 5].map((start) => parseInt(color.slice(start, start + 2), 16));
  return 0.3 * red + 0.59 * green + 0.11 * blue > 128 ? "black" : "white";
}

/** The strips of a mode's clusters and annotations, and the numbers of the clusters that have room. */
function barTraces(mode, m, pixelsPerLine) {
  const strips = mode.annotations.map((bar) => bar.colors);
  if (mode.tree) strips.unshift(mode.shown.map((_, line) => mode.clusters.colorOf(labelOf(mode, line))));
  if (!strips.length) return [];
  const colors = [...new Set(strips.flat())];
  const numbers = new Map(colors.map((color, number) => [color, number]));
  const axis = m ? { yaxis: "y2" } : { xaxis: "x2" };
  const hasRoom = ({ label, first, last }) =>
    label >= 0 && (last - first + 1) * pixelsPerLine >= (m ? 7 * String(label).length : 10);
  const numbered = mode.tree ? blocksOf(mode).filter(hasRoom) : [];
  return [
    {
      ...HEATMAP,
      ...axis,
      name: `${mode.noun} bars`,
      showscale: false,
      z: strips.map((strip) => strip.map((color) => numbers.get(color))),
      transpose: !m,
      [m ? "ygap" : "xgap"]: 2,
      zmin: 0,
      zmax: colors.length,
      colorscale: [...colors, INK].map((color, number) => [number / colors.length, color]),
    },
    {
      ...axis,
      type: "scatter",
      mode: "text",
      hoverinfo: "skip",
      [m ? "x" : "y"]: numbered.map(({ first, last }) => (first + last) / 2),
      [m ? "y" : "x"]: numbered.map(() => 0),
      text: numbered.map(({ label }) => String(label)),
      textfont: { color: numbered.map(({ label }) => contrasting(mode.clusters.colorOf(label))) },
    },
  ];
}

/** A mode's tree, its cut and the borders of its blocks. Corners are (line, depth) until they are turned. */
function shapesOf(mode, m) {
  if (!mode.tree) return [];
  const { count, labels, colorOf } = mode.clusters;
  const shape = (name, lines, style) => {
    const turned = lines.map((corners) => corners.map(([line, depth]) => (m ? [line, depth] : [depth, line])));
    const path = turned.map((corners) => `M${corners.join("L")}`).join("");
    return path ? [{ type: "path", name: `${mode.noun} ${name}`, path, ...style }] : [];
  };
  const onTree = m ? { xref: "x", yref: "y3" } : { xref: "x3", yref: "y" };
  const colorOfBranch = ([, [first, last]]) =>
    mode === clustered[0] && labels[first] === labels[last] ? colorOf(labels[first]) : INK;
  const branches = [...new Set(mode.tree.shapes.map(colorOfBranch))].flatMap((color) => {
    const parts = mode.tree.shapes.filter((part) => colorOfBranch(part) === color);
    const cornersOf = (wanted) => parts.filter(([, , isWedge]) => isWedge === wanted).map(([corners]) => corners);
    return [
      ...shape("wedges", cornersOf(true), { ...onTree, fillcolor: color, opacity: 0.6, line: { width: 0 } }),
      ...shape("branches", cornersOf(false), { ...onTree, line: { color, width: 1.2 } }),
    ];
  });
  const height = mode.tree.cuts[count - 1] ?? 0;
  const cut = [-0.5, mode.shown.length - 0.5].map((line) => [line, height]);
  const across = [-0.5, modes[1 - m].shown.length - 0.5];
  const borders = blocksOf(mode).map(({ first }) => across.map((end) => [first - 0.5, end]));
  const borderStyle = { xref: "x", yref: "y", line: { color: content.border, width: 1 } };
  return [
    ...branches,
    ...shape("cut", [cut], { ...onTree, line: { color: CUT, width: 1, dash: "dot" } }),
    ...shape("borders", count > MOST_BLOCKS ? [] : borders.slice(1), borderStyle),
  ];
}

/** All names in view if they fit, as they do after zooming in, and else the markers that do. */
function ticksOf(mode, [low, high], pixelsPerLine) {
  const gap = PIXELS.name / pixelsPerLine;
  const lines = [];
  for (const line of gap <= 1 ? mode.shown.keys() : mode.markers) {
    const isClear = gap <= 1 || lines.every((other) => Math.abs(other - line) >= gap);
    if (low <= line && line <= high && isClear) lines.push(line);
  }
  return { tickvals: lines, ticktext: lines.map((line) => asPlotlyText(mode.ticks[line])) };
}

function drawHeatmap() {
  const plot = byId("heatmap");
  const titles = modes.map((mode) => [...(mode.tree ? ["cluster"] : []), ...mode.annotations.map((bar) => bar.title)]);
  const [names, bottom] = modes.map((mode, m) => {
    const longest = Math.max(...[...mode.ticks, ...titles[1 - m]].map((text) => text.length));
    return Math.min(16 + PIXELS.letter * longest, 190);
  });
  const right = names + PIXELS.colorBar;
  const sizes = [plot.clientHeight - bottom - PIXELS.top, plot.clientWidth - right];
  const [height, width] = modes.map((mode) => mode.shown.length);
  const holes = { type: "rect", x0: -0.5, x1: width - 0.5, y0: -0.5, y1: height - 0.5, layer: "below" };
  const traces = cellTraces();
  const layout = {
    margin: { l: 0, t: PIXELS.top, r: right, b: bottom, autoexpand: false },
    font: { size: 10, color: INK },
    showlegend: false,
    uirevision: true,
    shapes: [{ ...holes, fillcolor: content.missing, line: { width: 0 } }, ...modes.flatMap(shapesOf)],
  };
  // Each mode's tree and bars take their share of the other mode's direction.
  const shares = modes.map((mode, m) => {
    const tree = Math.min(mode.tree ? PIXELS.tree / sizes[1 - m] : 0, 0.22);
    return [tree, Math.min(tree + (PIXELS.bar * titles[m].length) / sizes[1 - m], 0.6)];
  });
  const plain = { showgrid: false, zeroline: false, ticks: "", tickmode: "array", automargin: false };
  const named = (axis) => (axis === "xaxis" ? { anchor: "y", tickangle: -90 } : { anchor: "x", side: "right" });
  const span = (axis, from, to) => (axis === "xaxis" ? [from, to] : [1 - to, 1 - from]);
  const ends = (axis, count) => (axis === "xaxis" ? [-0.5, count - 0.5] : [count - 0.5, -0.5]);
  modes.forEach((mode, m) => {
    const [along, across] = m ? ["xaxis", "yaxis"] : ["yaxis", "xaxis"];
    const start = shares[1 - m][1] + 0.006;
    const range = ends(along, mode.shown.length);
    const inView = [...(plot.layout?.[along].range ?? range)].sort((a, b) => a - b);
    const pixelsPerLine = ((1 - start) * sizes[m]) / (inView[1] - inView[0]);
    const [tree, bars] = shares[m];
    traces.push(...barTraces(mode, m, pixelsPerLine));
    layout[along] = {
      ...plain,
      ...named(along),
      ...ticksOf(mode, inView, pixelsPerLine),
      range,
      domain: span(along, start, 1),
      minallowed: -0.5,
      maxallowed: mode.shown.length - 0.5,
      ticks: "outside",
      ticklen: 3,
    };
    if (titles[m].length) {
      layout[`${across}2`] = {
        ...plain,
        ...named(across),
        fixedrange: true,
        domain: span(across, tree, bars),
        range: ends(across, titles[m].length),
        tickvals: [...titles[m].keys()],
        ticktext: titles[m].map(asPlotlyText),
      };
    }
    if (mode.tree) {
      const top = mode.tree.cuts[0] + 0.02;
      layout[`${across}3`] = {
        anchor: named(across).anchor,
        visible: false,
        fixedrange: true,
        domain: span(across, 0, tree - 0.004),
        range: m ? [0, top] : [top, 0],
      };
    }
  });
  return Plotly.react(plot, traces, layout, CONFIG);
}

// The points of the first clustered mode

function drawPoints() {
  const [mode] = clustered;
  const trace = {
    type: "scatter",
    mode: "markers",
    hoverinfo: "none",
    x: points.places.map(([x]) => x),
    y: points.places.map(([, y]) => y),
    marker: {
      size: mode.shown.length > 300 ? 5 : 7,
      color: mode.shown.map((_, line) => mode.clusters.colorOf(labelOf(mode, line))),
    },
  };
  const [xaxis, yaxis] = points.titles.map((title) => ({
    title: { text: asPlotlyText(title), standoff: 4 },
    visible: Boolean(title),
    showgrid: false,
    zeroline: false,
    showline: true,
  }));
  const margin = { l: 56, t: PIXELS.top, r: 8, b: 38 };
  const layout = { margin, xaxis, yaxis, font: { size: 11, color: INK }, uirevision: true, hovermode: "closest" };
  return Plotly.react(byId("points"), [trace], layout, CONFIG);
}

// The controls

async function draw() {
  for (const mode of clustered) mode.clusters = clustersAt(mode, mode.slider.valueAsNumber);
  byId("tip").hidden = true;
  await Promise.all([drawHeatmap(), drawPoints()]);
  showKey();
  for (const { noun, clusters } of clustered) {
    byId(`${noun}-count`).textContent = `${grouped(clusters.count)} ${noun} cluster${clusters.count > 1 ? "s" : ""}`;
  }
  byId("back").disabled = clustered.every((mode) => mode.clusters.count === mode.fitCount);
}

/** However many events come within a frame, only the last state is drawn. */
let frame;
function redraw() {
  cancelAnimationFrame(frame);
  frame = requestAnimationFrame(draw);
}

for (const mode of clustered) {
  const { noun, tree } = mode;
  mode.placeOf = Array(mode.order.length);
  mode.order.forEach((position, place) => (mode.placeOf[position] = place));
  mode.fitCount = tree.labels.reduce((most, label) => Math.max(most, label), 0) + 1;
  mode.fitLabelOf = new Map(branchesAt(tree, mode.fitCount).map((branch, place) => [branch, tree.labels[place]]));
  mode.slider = element("input", { id: `${noun}-slider`, type: "range", min: 1, max: tree.palette.length });
  // A path has no clusters of its own, so its page opens at a few.
  Object.assign(mode.slider, { value: content.isFit ? mode.fitCount : 4, oninput: redraw });
  mode.slider.setAttribute("aria-label", `number of ${noun} clusters`);
  const means = element("input", { id: `${noun}-means`, type: "checkbox", onchange: redraw });
  const parts = [element("output", { id: `${noun}-count` }), mode.slider, element("label", {}, means, " cluster means")];
  byId("sliders").append(element("div", { className: "slider" }, ...parts));
  byId("title").parentNode.append(element("button", { onclick: () => download(mode) }, `Download ${noun} labels`));
}
document.title = byId("title").textContent = content.title;
const thinned = modes
  .filter(({ shown, order }) => shown.length < order.length)
  .map(({ shown, order, noun }) => `${grouped(shown.length)} of ${grouped(order.length)} ${noun}s`);
if (thinned.length) {
  byId("notes").textContent = `The pictures show ${thinned.join(" and ")}. The key and the downloads cover all.`;
}
byId("back").hidden = !content.isFit;
byId("back").onclick = () => {
  for (const mode of clustered) mode.slider.value = mode.fitCount;
  redraw();
};
await draw();
addTips(byId("heatmap"), describeInHeatmap);
addTips(byId("points"), ({ pointIndex }) => describe(clustered[0], pointIndex));
byId("heatmap").on("plotly_relayout", redraw);
addEventListener("resize", redraw);
