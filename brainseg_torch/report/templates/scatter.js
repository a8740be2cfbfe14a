// Plots one column against another. It follows review.js, whose table it leads into.

const data = JSON.parse(document.querySelector("#columns").textContent);
const scatter = document.querySelector("#scatter svg"), menus = document.querySelectorAll("#scatter select");
const choices = [data.measures, [...data.covariates, ...data.measures]];
const [LEFT, RIGHT, TOP, BOTTOM, MOST_LABELS] = [70, 880, 15, 330, 12];
const MOST_POINTS = 2000, NEAR = 8;

// One region's name heads a column in several tables.
const QUANTITIES = new Map([
  ["thickness", "thickness, mm"], ["area", "area, mm²"],
  ["cortex", "volume, ml"], ["structures", "volume, ml"], ["atlas", "GM volume, ml"],
]);
const axisTitle = (table, name) => (QUANTITIES.has(table) ? `${name} (${QUANTITIES.get(table)})` : name);

// A measure comes as 16-bit steps from its least value, of which the last means that it has none.
function unpacked(cells) {
  if (Array.isArray(cells)) return cells;
  const bytes = atob(cells.steps);
  return data.subjects.map((_, n) => {
    const steps = bytes.charCodeAt(2 * n) + 256 * bytes.charCodeAt(2 * n + 1);
    return steps === 65535 ? null : cells.low + steps * cells.step;
  });
}

const shown = value => (typeof value === "number" && !Number.isInteger(value) ? +value.toPrecision(4) : value);

function shape(name, attributes, ...children) {
  const element = document.createElementNS(scatter.namespaceURI, name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.append(...children);
  return element;
}

// An axis has `ticks` as [place, label], and gives the `place` of the nth point's value.
function numberAxis(values, from, to) {
  const low = values.reduce((a, b) => Math.min(a, b)), high = values.reduce((a, b) => Math.max(a, b));
  const span = high - low || Math.abs(high) || 1, power = 10 ** Math.floor(Math.log10(span / 6));
  const step = [1, 2, 5, 10].map(times => times * power).find(size => span / size <= 7);
  const place = value => from + (to - from) * (0.5 + (value - (low + high) / 2) / (1.1 * span));
  const ticks = [];
  for (let n = Math.ceil(low / step); n * step <= high && ticks.length < 9; n++) {
    ticks.push([place(n * step), +(n * step).toPrecision(8)]);
  }
  return { place, ticks: ticks.length ? ticks : [[place(low), low]] };
}

function groupAxis(values, from, to) {
  const groups = [...new Set(values)].sort(collator.compare), width = (to - from) / groups.length;
  const middles = new Map(groups.map((group, n) => [group, from + (n + 0.5) * width]));
  const labelled = groups.filter((_, n) => n % Math.ceil(groups.length / MOST_LABELS) === 0);
  const letters = Math.floor((to - from) / labelled.length / 7);
  return {
    place: (value, n) => middles.get(value) + ((n * 0.618034) % 1 - 0.5) * 0.5 * width,
    ticks: labelled.map(group => [middles.get(group), group.slice(0, letters)]),
  };
}

function point(subject, x, y, words) {
  const row = rowOf.get(subject), link = row.querySelector("a");
  const dot = shape("circle", { cx: x, cy: y, r: 4.5, class: row.className }, shape("title", {}, words));
  dot.addEventListener("click", () => {
    leaveFor(row);
    if (!link) panel.scrollIntoView({ block: "nearest" });
  });
  return link ? shape("a", { href: link.getAttribute("href"), tabindex: -1 }, dot) : dot;
}

// Thousands of elements are slow. Then only flagged points, and the one by the pointer, are their own.
function points(all) {
  scatter.onpointermove = scatter.onpointerdown = null;
  if (all.length <= MOST_POINTS) return all.map(each => point(...each));
  const flagged = all.filter(([subject]) => rowOf.get(subject).className).slice(0, MOST_POINTS), holder = shape("g", {});
  let held = null;
  scatter.onpointermove = scatter.onpointerdown = event => {
    const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(scatter.getScreenCTM().inverse());
    const distance = ([, x, y]) => Math.hypot(x - at.x, y - at.y);
    const nearest = all.reduce((best, each) => (distance(each) < distance(best) ? each : best));
    if (nearest !== held && distance(nearest) < NEAR) holder.replaceChildren(point(...(held = nearest)));
  };
  const cloud = shape("path", { class: "cloud", d: all.map(([, x, y]) => `M${x.toFixed(1)} ${y.toFixed(1)}h0`).join("") });
  return [cloud, ...flagged.map(each => point(...each)), holder];
}

function draw() {
  const [[yTable, yName, ys], [xTable, xName, xs]] = choices.map((columns, n) => {
    const [table, name, cells] = columns[menus[n].value];
    return [table, name, unpacked(cells)];
  });
  const known = [...data.subjects.keys()].filter(n => xs[n] !== null && ys[n] !== null);
  document.querySelector("#scatter output").textContent = `${known.length} of ${ys.length} have both values.`;
  scatter.replaceChildren();
  if (!known.length) return;
  const x = (typeof xs[known[0]] === "number" ? numberAxis : groupAxis)(known.map(n => xs[n]), LEFT, RIGHT);
  const y = numberAxis(known.map(n => ys[n]), BOTTOM, TOP);
  scatter.append(
    shape("path", { d: y.ticks.map(([at]) => `M${LEFT} ${at}H${RIGHT}`).join(""), stroke: "#ddd" }),
    shape("path", { d: `M${LEFT} ${TOP}V${BOTTOM}H${RIGHT}`, stroke: "#333", fill: "none" }),
    ...y.ticks.map(([at, label]) => shape("text", { x: LEFT - 6, y: at + 4, "text-anchor": "end" }, label)),
    ...x.ticks.map(([at, label]) => shape("text", { x: at, y: BOTTOM + 18 }, label)),
    shape("text", { x: (LEFT + RIGHT) / 2, y: BOTTOM + 40 }, axisTitle(xTable, xName)),
    shape("text", { transform: `translate(14 ${(TOP + BOTTOM) / 2}) rotate(-90)` }, axisTitle(yTable, yName)),
    ...points(known.map(n => [
      data.subjects[n], x.place(xs[n], n), y.place(ys[n]), `${data.subjects[n]}: ${shown(ys[n])} at ${shown(xs[n])}`,
    ])),
  );
}

menus.forEach((menu, axis) => {
  choices[axis].forEach(([table, name], number) => {
    if (menu.lastElementChild?.label !== table) menu.append(Object.assign(document.createElement("optgroup"), { label: table }));
    menu.lastElementChild.append(new Option(name, number));
  });
  const titles = choices[axis].map(([table, name]) => `${table}/${name}`), key = `menu${axis}`;
  const usual = choices[axis].findIndex(([, name]) => [/^gm_ml$/, /^age/i][axis].test(name));
  menu.value = [titles.indexOf(history.state?.[key]), usual, 0].find(number => number >= 0);
  menu.addEventListener("change", () => {
    remember({ [key]: titles[menu.value] });
    draw();
  });
});
draw();
