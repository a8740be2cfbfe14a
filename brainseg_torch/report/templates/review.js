// Steps through the table's subjects, and keeps a mark for each until they are saved.

const body = document.querySelector("#subjects tbody"), panel = document.querySelector("#review");
const part = name => panel.querySelector(`.${name}`);
const keyOf = row => JSON.stringify(["brainseg", location.pathname, row.dataset.cell, row.dataset.stamp]);
const rowOf = new Map([...body.rows].map(row => [row.dataset.subject, row]));
let current = null, justMarked = null;

// What this tab shows, kept for the browser's Back button.
const remember = changes => history.replaceState({ ...history.state, ...changes }, "");

// A browser may refuse storage to a local file. The marks then last as long as the page.
function stored(action) {
  try { return action(localStorage); } catch { return null; }
}

function setMark(row, mark) {
  row.dataset.mark = row.querySelector(".mark").textContent = mark;
}

function showMarks() {
  const count = mark => body.querySelectorAll(`[data-mark=${mark}]`).length;
  part("tally").textContent = `${count("pass")} passed, ${count("fail")} failed`;
  part("verdict").textContent = panel.dataset.mark = current.dataset.mark;
}

// Another tab may have set marks since.
function loadMarks() {
  const marks = stored(storage => new Map(Object.entries(storage)));
  for (const row of marks ? rowOf.values() : []) {
    const mark = (marks.size && marks.get(keyOf(row))) || "";
    if (mark !== row.dataset.mark) setMark(row, mark);
  }
  if (current) showMarks();
}

// A row gets its picture when it is first shown, since thousands would delay the page.
function pictureOf(row) {
  const link = row?.querySelector("a");
  if (link && !row.cells[1].firstChild) {
    const src = link.getAttribute("href").replace(/report\.html$/, "thumbnail.jpg");
    row.cells[1].append(Object.assign(new Image(120, 80), { loading: "lazy", alt: "", src }));
  }
  return row?.querySelector("img");
}

function addPictures() {
  const table = body.parentElement, count = table.classList.contains("whole") ? Infinity : +table.dataset.firstRows;
  [...body.rows].slice(0, count).forEach(pictureOf);
}

function select(row) {
  if (!row) return;
  justMarked = null;
  const link = row.querySelector("a");
  if (row !== current) {
    // A new element, because a browser shows an element's old picture until its next has loaded.
    const picture = Object.assign(new Image(), { className: "picture", alt: part("picture").alt, hidden: !link });
    if (link) picture.src = pictureOf(row).src;
    part("picture").replaceWith(picture);
  }
  current?.removeAttribute("aria-current");
  (current = row).ariaCurrent = "true";
  part("name").textContent = row.cells[0].textContent;
  part("place").textContent = `${row.sectionRowIndex + 1} of ${body.rows.length}`;
  part("warnings").innerHTML = row.querySelector(".notes").innerHTML || "No warnings.";
  part("open").hidden = !link;
  if (link) part("open").href = link.href;
  showMarks();
  const next = pictureOf(row.nextElementSibling);
  if (next) next.loading = "eager";
}

// A link to a scan's own page makes it the one under review, also after Back.
function leaveFor(row) {
  select(row);
  remember({ subject: row.dataset.subject });
}

// Whether the scan's picture, or without one its name, has loaded and is mostly on the screen.
function isSeen() {
  const picture = part("picture");
  const { top, bottom, height } = (picture.hidden ? part("name") : picture).getBoundingClientRect();
  const shown = Math.min(bottom, innerHeight) - Math.max(top, 0);
  return picture.complete && shown > Math.min(height, innerHeight) / 2;
}

function store(row, verdict) {
  setMark(row, verdict);
  stored(storage => (verdict ? storage.setItem(keyOf(row), verdict) : storage.removeItem(keyOf(row))));
}

function mark(verdict) {
  if (!isSeen()) return;
  const row = current;
  store(row, verdict);
  select(row.nextElementSibling ?? row);
  justMarked = row;
}

// A mark moves on to the next scan, so straight after one this takes that mark back.
function unmark() {
  const row = justMarked ?? (isSeen() && current);
  if (!row) return;
  store(row, "");
  select(row);
}

function save() {
  loadMarks();
  const quoted = cell => (/["\t\n]/.test(cell) ? `"${cell.replaceAll('"', '""')}"` : cell);
  const marks = new Map([...document.querySelectorAll("#failures li")].map(item => [item.dataset.cell, "failed"]));
  for (const row of body.rows) marks.set(row.dataset.cell, row.dataset.mark || "n/a");
  const lines = [...marks].map(([cell, mark]) => `${quoted(cell)}\t${mark}\n`);
  const table = new Blob(["subject\treview\n", ...lines.sort()], { type: "text/tab-separated-values" });
  Object.assign(document.createElement("a"), { href: URL.createObjectURL(table), download: "review.tsv" }).click();
}

const actions = {
  j: () => select(current.nextElementSibling),
  k: () => select(current.previousElementSibling),
  p: () => mark("pass"),
  f: () => mark("fail"),
  u: unmark,
  o: () => part("open").hidden || part("open").click(),
  s: save,
};
const arrows = { ArrowRight: "j", ArrowDown: "j", ArrowLeft: "k", ArrowUp: "k" };

// A held key or a double click may step through the scans, but does nothing else twice.
function act(key, isRepeat) {
  if (!isRepeat || "jk".includes(key)) actions[key]();
  panel.scrollIntoView({ block: "nearest" });
}

addEventListener("keydown", event => {
  if (event.repeat && event.target.matches("#review button")) event.preventDefault();
  const key = arrows[event.key] ?? event.key.toLowerCase();
  if (!(key in actions) || event.ctrlKey || event.metaKey || event.altKey || event.target.matches("select")) return;
  event.preventDefault();
  act(key, event.repeat);
});
panel.querySelectorAll("button").forEach(button => button.addEventListener("click", event => {
  if (event.detail) button.blur(); // After a click of the mouse, Space must not press it again.
  act(button.value, event.detail > 1);
}));
body.addEventListener("click", event => {
  const isLink = event.target.closest("a");
  if (isLink) return leaveFor(event.target.closest("tr"));
  if (!getSelection().isCollapsed) return;
  select(event.target.closest("tr"));
  panel.scrollIntoView({ block: "nearest" });
});

const collator = new Intl.Collator(undefined, { numeric: true });
document.querySelectorAll("th button").forEach(button => button.addEventListener("click", () => {
  const head = button.parentElement, sign = head.ariaSort === "ascending" ? -1 : 1;
  document.querySelectorAll("th").forEach(other => other.removeAttribute("aria-sort"));
  head.ariaSort = sign > 0 ? "ascending" : "descending";
  const compare = head.classList.contains("number") ? (a, b) => a - b : collator.compare;
  const rows = [...body.rows].map(row => [row.cells[head.cellIndex].textContent, row]);
  body.replaceChildren();
  body.append(...rows.sort((a, b) => sign * compare(a[0], b[0])).map(pair => pair[1]));
  addPictures();
  select(body.rows[0]);
}));

document.querySelector("#all")?.addEventListener("click", () => {
  body.parentElement.classList.add("whole");
  addPictures();
});

for (const name of ["storage", "pageshow"]) addEventListener(name, loadMarks);
loadMarks();
addPictures();
// Back leads to the scan that was left, a scan's own page to that scan, and any other visit to the
// first without a mark.
const isBack = performance.getEntriesByType("navigation")[0]?.type === "back_forward";
const linked = rowOf.get(new URLSearchParams(location.hash.slice(1)).get("subject"));
select((isBack && rowOf.get(history.state?.subject)) || linked || body.querySelector('[data-mark=""]') || body.rows[0]);
