const $ = selector => document.querySelector(selector), all = selector => [...document.querySelectorAll(selector)];
const search = $("#search"), note = $("#note"), filters = all("nav button[value]"), cards = all("article");
const results = cards.filter(card => card.dataset.code);
const texts = cards.map(card => card.textContent.toLowerCase());
let wanted = "", current = null, isUnsaved = false;

// The browser keeps a verdict under its result's code, so a new result has none. It also keeps what
// review.csv said at the time, since a later change to that file takes precedence.
const filed = card => JSON.stringify([card.dataset.verdict, card.dataset.note]);
const memory = {
  get(key) { try { return JSON.parse(localStorage.getItem(`clinmorph ${key}`)); } catch { return null; } },
  set(key, value) {
    try { localStorage.setItem(`clinmorph ${key}`, JSON.stringify(value)); }
    catch { isUnsaved = true; $("#unkept").hidden = false; }
  },
};
function recall(card) {
  let kept = memory.get(card.dataset.code);
  if (kept && JSON.stringify([kept.verdict, kept.note]) === filed(card)) memory.set(card.dataset.code, kept = null);
  card.review = kept?.filed === filed(card) ? kept : {verdict: card.dataset.verdict, note: card.dataset.note, filed: filed(card)};
  mark(card);
}
function mark(card) {
  Object.assign(card.querySelector("em"), {textContent: card.review.verdict, className: card.review.verdict});
}
function record(change) {
  memory.set(current.dataset.code, Object.assign(current.review, change));
  mark(current);
  count();
}
function count() {
  const judged = results.filter(card => card.review.verdict).length;
  const waiting = results.filter(({review}) => JSON.stringify([review.verdict, review.note]) !== review.filed).length;
  $("#progress").textContent = `${judged} of ${results.length} judged` + (waiting ? `, ${waiting} not yet in the tables` : "");
}

const queue = () => results.filter(card => !card.hidden);
const overview = card => `./${card.dataset.folder}/overview.jpg`;
function show(card) {
  current?.removeAttribute("aria-current");
  current = card;
  $("#review").hidden = !card;
  if (!card) return;
  card.setAttribute("aria-current", "true");
  const shown = queue(), place = shown.indexOf(card);
  // A new element, so that the last scan's picture never stands beside this one's name.
  $("#picture").replaceChildren(Object.assign(new Image(), {src: overview(card), alt: `Slices of ${card.dataset.id}`}));
  $("#picture").href = card.querySelector("a").href;
  $("#about").replaceChildren(...[...card.children].slice(1).map(part => part.cloneNode(true)));
  $("#place").textContent = `${place + 1} of ${shown.length}`;
  note.value = card.review.note;
  memory.set(location.pathname, card.dataset.code);
  shown.slice(place + 1, place + 3).forEach(next => new Image().src = overview(next));
}
function step(by) {
  const shown = queue();
  show(shown[shown.indexOf(current) + by] || current);
}
function judge(verdict) {
  record({verdict});
  step(verdict ? 1 : 0);
}
function save() {
  // An apostrophe keeps a spreadsheet from running a cell as a formula.
  const cell = text => `"${text.replace(/^('*\s*[=+\-@])/, "'$1").replaceAll('"', '""')}"`;
  const judged = results.filter(({review}) => review.verdict || review.note);
  const rows = [...judged.map(({dataset, review}) => [dataset.id, review.verdict, review.note, dataset.code]), ...otherVerdicts];
  const text = ["id,verdict,note,result", ...rows.map(row => row.map(cell).join(",")), ""].join("\r\n");
  const file = new Blob([/[^\0-~]/.test(text) ? "\ufeff" : "", text], {type: "text/csv"});
  Object.assign(document.createElement("a"), {href: URL.createObjectURL(file), download: "review.csv"}).click();
  isUnsaved = false;
  $("#saved").hidden = false;
}
function filter() {
  const words = search.value.trim().toLowerCase();
  cards.forEach((card, index) => {
    const groups = ["", card.className, card.review && (card.review.verdict || "unjudged")];
    const fits = groups.includes(wanted) && texts[index].includes(words);
    if (card.hidden === fits) card.hidden = !fits;
  });
  filters.forEach(button => button.setAttribute("aria-pressed", button.value === wanted));
  $("nav output").textContent = `${cards.filter(card => !card.hidden).length.toLocaleString("en")} shown`;
  show(current && !current.hidden ? current : queue()[0]);
}

const actions = {
  next: () => step(1), back: () => step(-1), accept: () => judge("accept"), reject: () => judge("reject"),
  clear: () => judge(""), note: () => note.focus(), open: () => $("#picture").click(), save,
};
const keys = {arrowright: "next", j: "next", arrowleft: "back", k: "back", a: "accept", r: "reject", u: "clear", n: "note", o: "open", s: "save"};
addEventListener("keydown", event => {
  if (event.target.matches("input")) return void (["Enter", "Escape"].includes(event.key) && event.target.blur());
  const action = keys[event.key.toLowerCase()];
  if (!action || !current || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  // A key that is held down, or a picture that is out of sight, must not judge a scan.
  const isJudging = ["accept", "reject", "clear"].includes(action), isAway = $("#picture").getBoundingClientRect().bottom < 200;
  if (isAway) scrollTo(0, 0);
  if (!isJudging || !(event.repeat || isAway)) actions[action]();
});
all("[data-action]").forEach(button => button.addEventListener("click", () => actions[button.dataset.action]()));
results.forEach(card => card.querySelector("h2").addEventListener("click", () => { show(card); scrollTo(0, 0); }));
note.addEventListener("input", () => record({note: note.value.trim()}));
search.addEventListener("input", filter);
filters.forEach(button => button.addEventListener("click", () => { wanted = button.value; current?.removeAttribute("aria-current"); current = null; filter(); scrollTo(0, 0); }));
addEventListener("beforeunload", event => isUnsaved && event.preventDefault());
// Another tab of this page may judge too.
addEventListener("storage", ({key}) => { results.filter(card => key === `clinmorph ${card.dataset.code}`).forEach(recall); count(); });
addEventListener("pageshow", filter);
results.forEach(recall);
const last = memory.get(location.pathname);
current = results.find(card => card.dataset.code === last);
count();
