// Building blocks. They never parse text as HTML, and they draw one page of a list at a time.

/** Spell out what is invisible or would reorder the text around it. */
const visible = (text) => text.replace(/(?! )[\p{C}\p{Z}\p{Default_Ignorable_Code_Point}\u2800]/gu, (char) => `\\u${char.codePointAt(0).toString(16).padStart(4, "0")}`);

function fill(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter(Boolean).map((child) => (child instanceof Node ? child : visible(child))));
  return node;
}
function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node[name] = value;
    else node.setAttribute(name, visible(String(value)));
  }
  return fill(node, children);
}
const html = (tag, attributes = {}, ...children) => build(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) => build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const number = (count) => count.toLocaleString("en");
const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
const when = (moment) => moment.replace("T", " ").replace(/:\d\dZ/, " UTC");
const mark = (good, text) => html("span", { class: `mark ${good ? "allow" : "deny"}` }, `${good ? "✓" : "✕"} ${text}`);
const tag = (text, kind = "note") => html("span", { class: `mark ${kind}` }, text);
const aside = (...children) => html("small", {}, children);
const say = (...children) => html("p", {}, children);
const addressOf = (place) => `#${new URLSearchParams(place)}`;
const link = (text, place) => html("a", { href: addressOf(place) }, text);
const card = (title, ...children) => html("section", { "aria-label": title }, html("h2", {}, title), children);

/** A row of links, of which one is the present view. Each option is its text, its place and whether it is that one. */
function choices(label, options) {
  const choice = ([text, place, current]) => html("a", { href: addressOf(place), ...(current && { "aria-current": "true" }) }, text);
  return html("p", { class: "choices" }, label, options.map(choice));
}

/** The first item that each pager of the view shows, in the order in which they were made. Back restores it. */
const paging = { starts: [], made: 0, onturn() {} };

/** Controls that hand `draw` one page of the items at a time. */
function pager(noun, items, size, draw) {
  const place = paging.made++;
  let start = paging.starts[place] < items.length ? paging.starts[place] : 0;
  const status = html("span", { role: "status" });
  const button = (text, word, by) => html("button", { "aria-label": `${word} ${noun}`, onclick: () => turn(by) }, text);
  const [back, next] = [button("‹", "Previous", -size), button("›", "Next", size)];
  function turn(by) {
    if (by && !items[start + by]) return;
    start += by;
    paging.starts[place] = start;
    if (by) paging.onturn();
    const page = items.slice(start, start + size);
    fill(status, `${number(start + 1)}–${number(start + page.length)} of ${number(items.length)}`);
    back.setAttribute("aria-disabled", !start);
    next.setAttribute("aria-disabled", !items[start + size]);
    draw(page);
  }
  turn(0);
  return items.length > size && html("div", { class: "pager" }, status, back, next);
}

/** A table. Each column is a function that gives a row's cell. On a narrow screen, each row becomes a block. */
function listing(title, rows, columns, size = 25) {
  if (!rows.length) return null;
  const body = html("tbody"), names = Object.keys(columns);
  const line = (row) => html("tr", {}, names.map((name) => html("td", { "data-label": name }, columns[name](row))));
  const head = html("thead", {}, html("tr", {}, names.map((name) => html("th", { scope: "col" }, name))));
  const pages = pager(title.toLowerCase(), rows, size, (page) => fill(body, page.map(line)));
  return [pages, html("table", { class: "list", "aria-label": title }, head, body)];
}
