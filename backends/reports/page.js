"use strict";
// Draws the page's data. Names from models reach the document only as text nodes.
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const short = (value, digits = 6) => {
  const size = Math.abs(value), rounded = Number(value.toPrecision(digits));
  return size && (size < 1e-3 || size >= 1e6) ? rounded.toExponential().replace("+", "") : `${rounded}`;
};

function append(parent, child, attributes = {}, text = "") {
  for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
  child.textContent = text;
  return parent.appendChild(child);
}
const html = (parent, tag, ...rest) => append(parent, document.createElement(tag), ...rest);
const svg = (parent, tag, ...rest) =>
  append(parent, document.createElementNS("http://www.w3.org/2000/svg", tag), ...rest);

// Charts

function ticks(low, high, finest = 0) {
  const rough = Math.max((high - low) / 5.5, finest), power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const first = Math.ceil(low / step - 1e-9), count = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length: clamp(count || 0, 0, 12) }, (_, k) => (first + k) * step);
}

function extent(values) {
  let low = Infinity, high = -Infinity;
  for (const value of values) if (value !== null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  if (low > high) return [-1, 1];
  const size = Math.max(Math.abs(low), Math.abs(high));
  const margin = high - low > 1e-6 * size ? (high - low) * 0.07 : size * 0.1 || 1;
  return [low - margin, high + margin];
}

function chart(parent, { title, remark, across, xs, curves, bounds = [], log = false }) {
  const [left, right, top, bottom] = [56, 366, 6, 176];
  const figure = html(parent, "figure"), caption = html(figure, "figcaption");
  html(html(caption, "div", { title }), "b", {}, title);
  const line = html(caption, "div", { class: "muted", title: remark }, remark);
  const picture = svg(figure, "svg", { viewBox: "0 0 384 208", role: "img", "aria-label": title });
  const level = (value) => (log ? (value > 0 ? Math.log10(value) : null) : value);
  let [low, high] = extent([...curves.flatMap((curve) => [...curve.values.map(level), ...(curve.dots?.[1] ?? [])]), ...bounds]);
  if (log) [low, high] = [Math.floor(low), Math.ceil(high)];
  const start = xs[0], end = xs.at(-1) > start ? xs.at(-1) : start + 1;
  const x = (value) => left + ((value - start) / (end - start)) * (right - left);
  const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - top);
  const rule = (value, kind) => svg(picture, "line", { class: kind, x1: left, x2: right, y1: y(value), y2: y(value) });
  const label = (x, y, anchor, text) => svg(picture, "text", { x, y, "text-anchor": anchor }, text);
  for (const tick of ticks(low, high, log ? 1 : 0)) {
    rule(tick, "grid");
    label(left - 6, y(tick) + 3.5, "end", log ? `1e${tick}` : short(tick, 7));
  }
  for (const tick of ticks(start, end, across === "iteration" ? 1 : 0)) {
    svg(picture, "line", { class: "grid", x1: x(tick), x2: x(tick), y1: top, y2: bottom });
    label(x(tick), bottom + 14, "middle", short(tick, 7));
  }
  label((left + right) / 2, bottom + 28, "middle", across === "time" ? `time [${data.timeUnit}]` : across);
  for (const bound of new Set(bounds)) rule(bound, "bound");
  curves.forEach((curve, k) => {
    const levels = curve.values.map(level);
    const step = (value, i) =>
      value === null ? "" : `${(levels[i - 1] ?? null) === null ? "M" : "L"}${x(xs[i]).toFixed(1)} ${y(value).toFixed(1)}`;
    const stroke = `hsl(${214 - (190 * k) / Math.max(curves.length - 1, 1)} 70% 42%)`;
    const shade = curves.length > 1 ? stroke : "#e07b1a", [times, samples] = curve.dots ?? [[], []];
    times.forEach((time, i) => svg(picture, "circle", { class: "sample", cx: x(time).toFixed(1), cy: y(samples[i]).toFixed(1), r: 1.7, fill: shade }));
    svg(picture, "path", { class: "curve", stroke, d: levels.map(step).join("") });
  });

  const marker = svg(picture, "circle", { r: 3, fill: "#1c2330", visibility: "hidden" });
  picture.onpointermove = (event) => {
    const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(picture.getScreenCTM().inverse());
    const nearest = (items, distance) => items.reduce((a, b) => (distance(b) < distance(a) ? b : a));
    const i = nearest([...xs.keys()], (k) => Math.abs(x(xs[k]) - at.x));
    const curve = nearest(curves, (each) => Math.abs(y(level(each.values[i])) - at.y));
    const value = curve.values[i];
    line.textContent = `${curve.name} = ${value === null ? "no value" : short(value)} at ${across} ${short(xs[i], 5)}${across === "time" ? ` ${data.timeUnit}` : ""}`;
    marker.setAttribute("cx", x(xs[i]));
    marker.setAttribute("cy", y(level(value)));
    marker.setAttribute("visibility", level(value) === null ? "hidden" : "visible");
  };
  picture.onpointerleave = () => {
    line.textContent = remark;
    marker.setAttribute("visibility", "hidden");
  };
  return figure;
}

function whenChosen(input, names, action) {
  const known = new Set(names);
  for (const value of names) html(input.list, "option", { value });
  input.onchange = () => {
    input.setCustomValidity(known.has(input.value) || !input.value ? "" : "Not among the names here");
    if (input.reportValidity() && input.value) action(input.value);
  };
}

function showTrajectories() {
  const signals = new Map(data.signals);
  function panel(name, members, boundsText) {
    const [, , unit, description, own] = signals.get(members[0]);
    const figure = chart(byId("panels"), {
      title: unit ? `${name} [${unit}]` : name,
      remark: [boundsText ?? own, description].filter(Boolean).join("; "),
      across: "time",
      xs: data.time,
      bounds: members.flatMap((member) => signals.get(member)[1]),
      curves: members.map((member) => {
        const series = data.series[signals.get(member)[0]];
        const values = series.length > 1 ? series : data.time.map(() => series[0]);
        return { name: member, values, dots: signals.get(member)[5] };
      }),
    });
    const close = append(figure, document.createElement("button"), { "aria-label": "Remove" }, "×");
    close.onclick = () => figure.remove();
    figure.firstChild.prepend(close);
    return figure;
  }
  for (const each of data.panels) panel(...each);
  byId("trajectory-note").textContent = data.note;
  whenChosen(byId("add"), [...signals.keys()], (name) => {
    byId("panels").prepend(panel(name, [name]));
    byId("add").value = "";
  });
}

function showMesh() {
  const [xs, errors] = data.mesh, lengths = xs.map((_, k) => xs[k | 1] - xs[k & ~1]);
  for (const [title, name, values] of [["Estimated error", "error", errors], ["Element length", "length", lengths]]) {
    const remark = `at most ${short(values.reduce((a, b) => Math.max(a, b)), 2)}`;
    chart(byId("mesh-charts"), { title, remark, across: "time", xs, curves: [{ name, values }], log: true });
  }
}

function showConvergence() {
  const titles = { obj: "Cost", inf_pr: "Primal infeasibility", inf_du: "Dual infeasibility" };
  for (const [name, title] of Object.entries(titles)) {
    const values = data.history[name], last = values.at(-1);
    chart(byId("history"), {
      title,
      remark: last === null ? "ends without a value" : `ends at ${short(last, 4)}`,
      across: "iteration",
      xs: [...values.keys()],
      curves: [{ name, values }],
      log: name !== "obj",
    });
  }
}

// The incidence matrix

const ROLES = { deferred: "solved afterwards", observable: "determines an observable variable" };

function showStructure() {
  const { pairs, entries, loops, kinds, treatments, loopColour } = data.incidence;
  const canvas = byId("matrix"), pen = canvas.getContext("2d"), size = pairs.length;
  const rows = pairs.map(() => new Map());
  for (const [row, column, kind] of entries) rows[row].set(column, kind);
  const view = { span: size, x: 0, y: 0 }; // in cells
  const LABELS = 110, SMALLEST_LABELLED = 11, REACH = 6; // in pixels
  let current = null, drag = null;
  const margin = () => ((canvas.clientWidth - LABELS) / view.span >= SMALLEST_LABELLED ? LABELS : 1);
  const cell = () => (canvas.clientWidth - margin() - 1) / view.span;

  function draw() {
    const width = canvas.clientWidth, edge = margin(), step = cell();
    canvas.width = canvas.height = Math.round(width * devicePixelRatio);
    pen.scale(devicePixelRatio, devicePixelRatio);
    const x = (column) => edge + (column - view.x) * step, y = (row) => edge + (row - view.y) * step;
    const fill = (colour, ...box) => { pen.fillStyle = colour; pen.fillRect(...box); };
    if (edge === LABELS) drawLabels(x, y, step);
    pen.strokeStyle = "#c6cbd4";
    pen.strokeRect(edge - 0.5, edge - 0.5, width - edge, width - edge);
    pen.beginPath();
    pen.rect(edge, edge, width - edge - 1, width - edge - 1);
    pen.clip();
    for (const [first, count] of loops) fill("#fbf1f0", x(first), y(first), count * step, count * step);
    if (current) {
      fill("#1f62b822", edge, y(current.row), width, Math.max(step, 1));
      fill("#1f62b822", x(current.column), edge, Math.max(step, 1), width);
    }
    const side = Math.max(step, 7), inset = (step - side) / 2;
    for (const eliminated of [true, false]) // where squares overlap, what is kept shows
      pairs.forEach((pair, k) => {
        if ((pair.treatment === "eliminated") === eliminated) fill(treatments[pair.treatment], x(k) + inset, y(k) + inset, side, side);
      });
    pen.strokeStyle = loopColour;
    for (const [first, count, solved] of loops) {
      pen.strokeRect(x(first), y(first), count * step, count * step);
      if (!solved) continue;
      fill(`${loopColour}88`, x(first), y(first + solved) - 0.5, count * step, 1);
      fill(`${loopColour}88`, x(first + solved) - 0.5, y(first), 1, count * step);
    }
    const radius = clamp(step * 0.27, 1.15, 9);
    for (const [row, column, kind] of entries) {
      const [across, down] = [x(column + 0.5), y(row + 0.5)];
      if (Math.min(across, down) < 0 || Math.max(across, down) > width + step) continue;
      pen.fillStyle = kinds[kind][1];
      pen.beginPath();
      pen.arc(across, down, radius, 0, 2 * Math.PI);
      pen.fill();
    }
    pen.strokeStyle = "#1f62b8";
    pen.lineWidth = 1.5;
    if (current) pen.strokeRect(x(current.column) + inset, y(current.row) + inset, side, side);
  }

  function drawLabels(x, y, step) {
    pen.font = `${clamp(step - 1, 10, 12)}px system-ui, sans-serif`;
    pen.textBaseline = "middle";
    pen.fillStyle = "#3b4252";
    const fitted = (text, cut) => {
      let kept = Math.min(text.length, 40);
      const shown = () => (kept === text.length ? text : cut(kept));
      while (kept > 1 && pen.measureText(shown()).width > LABELS - 8) kept--;
      return shown();
    };
    for (let k = Math.ceil(view.y - 0.5); k < Math.min(size, view.y + view.span); k++) {
      const text = pairs[k].equation;
      pen.fillText(fitted(text, (kept) => `${text.slice(0, kept)}…`), 0, y(k + 0.5));
    }
    pen.save();
    pen.rotate(-Math.PI / 2);
    for (let k = Math.ceil(view.x - 0.5); k < Math.min(size, view.x + view.span); k++) {
      const text = pairs[k].name;
      pen.fillText(fitted(text, (kept) => `…${text.slice(-kept)}`), 6 - LABELS, x(k + 0.5));
    }
    pen.restore();
  }

  function look(span, x, y) {
    view.span = span;
    [view.x, view.y] = [x, y].map((value) => clamp(value, 0, size - span));
    draw();
  }
  function zoom(factor, x = view.x + view.span / 2, y = view.y + view.span / 2) {
    const span = clamp(view.span / factor, Math.min(size, 8), size), ratio = span / view.span;
    look(span, x - (x - view.x) * ratio, y - (y - view.y) * ratio);
  }
  const place = (event) => [view.x + (event.offsetX - margin()) / cell(), view.y + (event.offsetY - margin()) / cell()];

  // Cells may be smaller than a pixel, so the nearest entry within reach counts.
  function nearest(x, y) {
    const reach = Math.max(0.71, REACH / cell());
    let found = null, least = reach;
    for (let row = Math.max(0, Math.floor(y - reach)); row < Math.min(size, y + reach); row++)
      for (const column of [row, ...rows[row].keys()]) {
        const distance = Math.hypot(column + 0.5 - x, row + 0.5 - y);
        if (distance <= least) [found, least] = [{ row, column }, distance];
      }
    return found;
  }

  function select(entry) {
    if (!entry || (entry.row === current?.row && entry.column === current?.column)) return;
    current = entry;
    const equation = pairs[entry.row], variable = pairs[entry.column];
    byId("entry").replaceChildren();
    const list = html(byId("entry"), "dl");
    const item = (term, text, tag = "span", attributes = {}) => {
      if (!text) return;
      if (term) html(list, "dt", {}, term);
      html(html(list, "dd"), tag, attributes, text);
    };
    const kind = kinds[rows[entry.row].get(entry.column)]?.[0] ?? "not in this equation";
    item(`Variable, block ${variable.block}`, variable.name, "b");
    item("", variable.description);
    item("What became of it", variable.reason, "span", { class: "treatment", style: `border-color:${treatments[variable.treatment]}` });
    item("Occurrence", kind);
    item(`Equation, block ${equation.block}`, equation.equation, "code");
    item("", equation.place, "span", { class: "muted" });
    item("After the passes", equation.current, "code");
    item("Role of the equation", equation.treatment === "eliminated" ? `solved for ${equation.name}` : ROLES[equation.treatment] ?? "stays as a residual");
    draw();
  }

  function goTo(row, column, span = view.span) {
    select({ row, column });
    look(span, column + 0.5 - span / 2, row + 0.5 - span / 2);
  }

  canvas.onpointerdown = (event) => {
    drag = place(event);
    canvas.setPointerCapture(event.pointerId);
    select(nearest(...drag));
  };
  canvas.onpointerup = canvas.onpointercancel = () => (drag = null);
  canvas.onpointermove = (event) => {
    const [x, y] = place(event);
    if (drag) look(view.span, view.x + drag[0] - x, view.y + drag[1] - y);
    else if (x >= view.x && y >= view.y) select(nearest(x, y));
  };
  canvas.ondblclick = (event) => zoom(event.shiftKey ? 1 / 3 : 3, ...place(event));
  canvas.onwheel = (event) => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    zoom(Math.exp(-clamp(event.deltaY, -40, 40) / 120), ...place(event));
  };
  canvas.onkeydown = (event) => {
    const [down, across] = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] }[event.key] ?? [];
    if (down === undefined) return;
    event.preventDefault();
    const row = current ? clamp(current.row + down, 0, size - 1) : 0;
    const columns = [...new Set([row, ...rows[row].keys()])].sort((a, b) => a - b);
    goTo(row, down || !current ? row : columns[columns.indexOf(current.column) + across] ?? current.column);
  };
  byId("zoom-in").onclick = () => zoom(2);
  byId("zoom-out").onclick = () => zoom(1 / 2);
  byId("zoom-all").onclick = () => look(size, 0, 0);
  const names = pairs.map((pair) => pair.name);
  whenChosen(byId("find"), names, (name) => goTo(names.indexOf(name), names.indexOf(name), Math.min(size, 36)));
  new ResizeObserver(draw).observe(canvas);
}

if (byId("panels")) showTrajectories();
if (byId("mesh-charts")) showMesh();
if (byId("history")) showConvergence();
if (byId("matrix")) showStructure();
