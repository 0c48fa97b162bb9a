// Draws one source's spectrum and light curve, as SVG, from the numbers that plots.py embeds.

const [NOTHING, DETECTION, LIMIT, ROUGH] = [0, 1, 2, 3];
const PLOT_WIDTH = 520, MARGIN = { left: 74, right: 26, top: 10, bottom: 42 };
const MOST_MARKED = 120; // beyond this many points, large markers would hide the curve

function addShape(parent, tag, attributes, text = "") {
  const shape = parent.appendChild(document.createElementNS(parent.namespaceURI, tag));
  for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
  shape.textContent = text;
  return shape;
}

function decodeRows(text, Kind, width) {
  const values = new Kind(decodeBytes(text).buffer);
  return Array.from({ length: values.length / width }, (_, i) => [...values.subarray(i * width, (i + 1) * width)]);
}

const fromLog = ({ scale: [lowest, steps] }, code) => (code ? 10 ** (lowest + code / steps) : 0);
const least = (values) => values.reduce((a, b) => Math.min(a, b), Infinity);
const most = (values) => values.reduce((a, b) => Math.max(a, b), -Infinity);
const median = (values) => [...values].sort((a, b) => a - b)[values.length >> 1];
const raised = (power) => [...String(power)].map((sign) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[sign] ?? "⁻").join("");

function decodePoints(plots, text, spans) {
  return decodeRows(text, Uint16Array, 4).map((codes, i) => {
    const [value, down, up] = codes.map((code) => fromLog(plots, code));
    return { from: spans[i][0], to: spans[i][1], value, down, up, kind: codes[3] };
  });
}

function powerText(value) {
  const [digits, power] = value.toExponential(2).split("e").map(Number);
  if (power > -3 && power < 5) return String(Number(value.toPrecision(3)));
  return `${digits === 1 ? "" : `${digits}×`}10${raised(power)}`;
}

// An axis has its fraction(value), from 0 to 1, and its ticks as [value, label].
function logAxis(low, high, label) {
  const decades = Math.log10(high / low), named = decades > 2 ? [1] : decades > 1 ? [1, 3] : [1, 2, 3, 5], ticks = [];
  for (let power = Math.floor(Math.log10(low)); 10 ** power <= high; power++) {
    for (let digit = 1; digit < 10; digit++) {
      const value = digit * 10 ** power, isNamed = named.includes(digit) && power % Math.ceil(decades / 8) === 0;
      if (value >= low && value <= high) ticks.push([value, isNamed ? label(value) : ""]);
    }
  }
  return { fraction: (value) => Math.log10(Math.max(value, low / 10) / low) / decades, ticks };
}

function linearAxis(low, high, label) {
  const rough = (high - low) / 6, power = Math.floor(Math.log10(rough)), ticks = [];
  const step = [1, 2, 5, 10].map((digit) => digit * 10 ** power).find((size) => size >= rough);
  const decimals = Math.max(-Math.floor(Math.log10(step) + 1e-9), 0);
  for (let k = Math.ceil(low / step); k * step <= high; k++) ticks.push([k * step, label(k * step, decimals)]);
  return { fraction: (value) => (value - low) / (high - low), ticks };
}

// Draws the axes, and returns the clipped area within them and its coordinates.
function drawFrame(svg, fullHeight, across, upwards, labels) {
  const width = PLOT_WIDTH - MARGIN.left - MARGIN.right, height = fullHeight - MARGIN.top - MARGIN.bottom;
  const x = (value) => width * across.fraction(value), y = (value) => height * (1 - Math.min(upwards.fraction(value), 50));
  svg.setAttribute("viewBox", `${-MARGIN.left} ${-MARGIN.top} ${PLOT_WIDTH} ${fullHeight}`);
  let lines = `M0 0V${height}H${width}`;
  for (const [value, text] of across.ticks) {
    lines += `M${x(value)} ${height}v${text ? 5 : 2.5}`;
    if (text) addShape(svg, "text", { x: x(value), y: height + 18, class: "across" }, text);
  }
  for (const [value, text] of upwards.ticks) {
    lines += `M0 ${y(value)}h${text ? -5 : -2.5}`;
    if (text) addShape(svg, "text", { x: -7, y: y(value), class: "upwards" }, text);
  }
  addShape(svg, "path", { d: lines, class: "axes" });
  addShape(svg, "text", { x: width / 2, y: height + 36, class: "label" }, labels[0]);
  addShape(svg, "text", { x: -height / 2, y: 11 - MARGIN.left, transform: "rotate(-90)", class: "label" }, labels[1]);
  return { area: addShape(svg, "svg", { width, height }), x, y, width, height };
}

function drawPoints({ area, x, y, height }, points, spanText) {
  const size = points.length > MOST_MARKED ? 1.2 : 3;
  for (const { from, to, value, down, up, kind } of points) {
    if (kind === NOTHING) continue;
    const left = x(from), right = x(to), middle = (left + right) / 2, level = y(value);
    const mark = kind === LIMIT
      ? `v${4 * size}l${-size} ${-1.5 * size}h${2 * size}l${-size} ${1.5 * size}`
      : `m${-size} 0a${size} ${size} 0 1 0 0-.01M${middle} ${Math.min(y(value - down), height)}V${y(value + up)}`;
    const d = `M${left} ${level}H${right}M${middle} ${level}${mark}`;
    const shape = addShape(area, "path", { d, class: ["", "detection", "limit", "rough"][kind], "stroke-width": size / 2.5 });
    const text = kind === LIMIT ? `under ${powerText(value)}` : `${powerText(value)} +${powerText(up)} −${powerText(down)}`;
    addShape(shape, "title", {}, `${spanText(from, to)}: ${text}`);
  }
}

function drawSpectrum(svg, plots, [label, , edges, bands, fit]) {
  const spans = decodeRows(plots.texts[edges], Uint16Array, 2).map((pair) => pair.map((code) => fromLog(plots, code)));
  const points = decodePoints(plots, bands, spans), low = least(spans.flat()), high = most(spans.flat());
  const line = decodeRows(fit, Uint16Array, 2)
    .map(([value, error], i, all) => [low * (high / low) ** (i / (all.length - 1)), fromLog(plots, value), Math.exp(fromLog(plots, error))])
    .filter(([, value]) => value > 0);
  const seen = points.filter((p) => p.kind === DETECTION), limits = points.filter((p) => p.kind === LIMIT).map((p) => p.value);
  const heights = line.map(([, value]) => value);
  const top = seen.length ? most(seen.map((p) => p.value + p.up)) : median(limits) ?? most([1e-20, ...heights]);
  const shown = [top, ...seen.map((p) => Math.max(p.value - p.down, p.value / 3))];
  shown.push(...limits.filter((limit) => limit < plots.highestLimit * top));
  if (!seen.length && !limits.length) shown.push(Math.max(least([top, ...heights]), top / 300));
  const upwards = logAxis(least(shown) / 3, Math.max(most(shown) * 2, least(shown) * 5), powerText);
  const frame = drawFrame(svg, 330, logAxis(low / 1.15, high * 1.15, energyText), upwards, ["Energy", plots.texts[label]]);
  const trace = (side) => line.map(([energy, value, factor]) => `${frame.x(energy)},${frame.y(value * factor ** side)}`);
  addShape(frame.area, "polygon", { points: [...trace(1), ...trace(-1).reverse()].join(" "), class: "error" });
  addShape(frame.area, "polyline", { points: trace(0).join(" "), class: "fit" });
  drawPoints(frame, points, (from, to) => `${energyText(from)} to ${energyText(to)}`);
}

function drawLightCurve(svg, plots, [label, , times, bins, mean]) {
  const spans = decodeRows(plots.texts[times], Float64Array, 2), points = decodePoints(plots, bins, spans);
  const tops = points.filter((p) => p.kind !== LIMIT).map((p) => p.value + Math.min(p.up, p.value));
  // A bin with hardly any exposure has a huge limit, which must not flatten the rest.
  const top = 1.08 * most([...tops, 1.6 * (median(points.filter((p) => p.kind === LIMIT).map((p) => p.value)) ?? 0)]) || 1;
  const power = Math.floor(Math.log10(top)), first = least(spans.flat());
  const across = linearAxis(first, Math.max(most(spans.flat()), first + 1e-6), (mjd, decimals) => mjd.toFixed(decimals));
  const upwards = linearAxis(0, top, (value) => String(Number((value / 10 ** power).toPrecision(3))));
  const frame = drawFrame(svg, 230, across, upwards, ["MJD", plots.texts[label].replace("(", `(10${raised(power)} `)]);
  if (mean) addShape(frame.area, "path", { d: `M0 ${frame.y(mean)}h${frame.width}`, class: "mean" });
  drawPoints(frame, points, (from, to) => `MJD ${from.toFixed(3)} to ${to.toFixed(3)}`);
}

// Fills a figure with one source's plot, or with `absent`; with neither, it hides the figure.
function showPlot(figure, plots, entry, draw, absent = "") {
  const svg = figure.querySelector("svg");
  svg.replaceChildren();
  svg.style.display = entry ? "" : "none";
  if (entry) draw(svg, plots, entry);
  figure.querySelector("figcaption").textContent = entry ? plots.texts[entry[1]] : absent;
  figure.hidden = !entry && !absent;
}

