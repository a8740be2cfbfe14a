// Steps through the table's subjects, and keeps a mark for each until they are saved.

const body = document.querySelector("#subjects tbody"), panel = document.querySelector("#review");
const part = name => panel.querySelector(`.${name}`);
const keyOf = row => JSON.stringify(["brainseg", location.pathname, row.dataset.cell, row.dataset.stamp]);
let current = null;

// A browser may refuse storage to a local file. The marks then last as long as the page.
function stored(action) {
  try { return action(localStorage); } catch { return null; }
}

function setMark(row, mark) {
  row.dataset.mark = row.querySelector(".mark").textContent = mark;
}

function select(row) {
  if (!row) return;
  current?.removeAttribute("aria-current");
  (current = row).ariaCurrent = "true";
  const link = row.querySelector("a"), picture = row.querySelector("img");
  const count = mark => body.querySelectorAll(`[data-mark=${mark}]`).length;
  part("name").textContent = row.cells[0].textContent;
  part("place").textContent = `${row.sectionRowIndex + 1} of ${body.rows.length}`;
  part("tally").textContent = `${count("pass")} passed, ${count("fail")} failed`;
  part("warnings").innerHTML = row.querySelector(".notes").innerHTML || "No warnings.";
  part("verdict").textContent = panel.dataset.mark = row.dataset.mark;
  part("picture").hidden = part("open").hidden = !link;
  if (link) {
    part("open").href = link.href;
    part("picture").src = picture.src;
  }
  const next = row.nextElementSibling?.querySelector("img");
  if (next) next.loading = "eager";
}

function mark(verdict) {
  setMark(current, verdict);
  stored(storage => (verdict ? storage.setItem(keyOf(current), verdict) : storage.removeItem(keyOf(current))));
  select((verdict && current.nextElementSibling) || current);
}

function save() {
  const quoted = cell => (/["\t\n]/.test(cell) ? `"${cell.replaceAll('"', '""')}"` : cell);
  const lines = [...body.rows].map(row => `${quoted(row.dataset.cell)}\t${row.dataset.mark || "n/a"}\n`);
  const table = new Blob(["subject\treview\n", ...lines.sort()], { type: "text/tab-separated-values" });
  Object.assign(document.createElement("a"), { href: URL.createObjectURL(table), download: "review.tsv" }).click();
}

const actions = {
  j: () => select(current.nextElementSibling),
  k: () => select(current.previousElementSibling),
  p: () => mark("pass"),
  f: () => mark("fail"),
  u: () => mark(""),
  o: () => part("open").hidden || part("open").click(),
  s: save,
};
const arrows = { ArrowRight: "j", ArrowDown: "j", ArrowLeft: "k", ArrowUp: "k" };

addEventListener("keydown", event => {
  const action = actions[arrows[event.key] ?? event.key.toLowerCase()];
  if (!action || event.ctrlKey || event.metaKey || event.altKey || event.target.matches("select")) return;
  event.preventDefault();
  action();
  panel.scrollIntoView({ block: "nearest" });
});
panel.querySelectorAll("button").forEach(button => button.addEventListener("click", actions[button.value]));
body.addEventListener("click", event => {
  if (event.target.closest("a") || !getSelection().isCollapsed) return;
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
  select(body.rows[0]);
}));

for (const row of body.rows) setMark(row, stored(storage => storage.getItem(keyOf(row))) ?? "");
select(body.querySelector('[data-mark=""]') ?? body.rows[0]);
