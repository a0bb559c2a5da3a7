// Elements and controls. Text only ever enters the page as text nodes, so no name can become markup.

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value !== undefined && value !== false) node.setAttribute(name, value);
  }
  return fill(node, children);
}

function fill(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  return node;
}

const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const sentences = (...texts) => texts.filter(Boolean).join(" ");
const lead = (...texts) => html("p", { class: "lead" }, sentences(...texts));
const controls = (...children) => html("div", { class: "controls" }, children);
const key = (colour, label) => html("span", { class: "key" }, html("i", { style: `background:${colour}` }), label);

// A value that several parts of the page follow.
function shared(value) {
  const followers = [];
  return {
    get value() {
      return value;
    },
    set(next) {
      value = next;
      for (const follower of followers) follower();
    },
    follow: (follower) => followers.push(follower),
  };
}

function follow(values, draw) {
  for (const value of values) value.follow(draw);
  draw();
}

// Sets `chosen` to one of `options`. There is no control where there is no choice.
function menu(label, options, chosen, name = String) {
  if (options.length < 2) return null;
  const select = html("select", { "aria-label": label, onchange: () => chosen.set(options[select.selectedIndex]) });
  for (const option of options) select.append(html("option", {}, name(option)));
  follow([chosen], () => {
    select.selectedIndex = options.indexOf(chosen.value);
  });
  return html("label", {}, label, select);
}

function tabs(label, options, chosen, name) {
  if (options.length < 2) return null;
  const buttons = options.map((option) => html("button", { onclick: () => chosen.set(option) }, name(option)));
  follow([chosen], () => buttons.forEach((button, i) => button.setAttribute("aria-pressed", options[i] === chosen.value)));
  return html("div", { class: "tabs", role: "group", "aria-label": label }, buttons);
}

function yearSlider(years, year, canPlay = false) {
  if (years.length < 2) return null;
  const oninput = () => year.set(Number(slider.value));
  const slider = html("input", { type: "range", min: 0, max: years.length - 1, "aria-label": say("Year"), oninput });
  const shown = html("output");
  follow([year], () => {
    slider.value = year.value;
    slider.setAttribute("aria-valuetext", years[year.value]);
    shown.textContent = years[year.value];
  });
  return html("div", { class: "year" }, canPlay && playButton(years.length - 1, year), slider, shown);
}

function playButton(last, year) {
  let timer = null;
  const button = html("button", { onclick: () => (timer ? stop() : start()) }, say("Play"));
  function stop() {
    clearInterval(timer);
    [timer, button.textContent] = [null, say("Play")];
  }
  function start() {
    if (year.value === last) year.set(0);
    timer = setInterval(() => (year.value < last ? year.set(year.value + 1) : stop()), 700);
    button.textContent = say("Pause");
  }
  return button;
}

function searchBox(query) {
  const oninput = (event) => query.set(event.target.value);
  return html("input", {
    type: "search",
    placeholder: say("Find a name or id"),
    "aria-label": say("Find a name or id"),
    oninput,
  });
}

const folded = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase().trim();
const matches = (query, ...texts) => !query || texts.some((text) => folded(text).includes(folded(query)));

// The first items of a list, with a button for more.
function paged(holder, items, step, draw) {
  const show = (most) => {
    const more = html("button", { onclick: () => show(most + Math.min(3 * most, 500)) }, say("Show more"));
    const rest = html(
      "div",
      { class: "more" },
      html("span", { class: "count" }, say("{shown:,} of {total:,}", { shown: most, total: items.length })),
      more,
    );
    fill(holder, items.length ? draw(items.slice(0, most)) : lead(say("Nothing to show.")), most < items.length && rest);
  };
  show(step);
}

function showTip(event, ...lines) {
  const tip = fill(
    document.getElementById("tip"),
    lines.flat().map((line) => line && html("div", {}, line)),
  );
  tip.hidden = false;
  tip.style.left = `${clamp(event.clientX + 14, 4, document.documentElement.clientWidth - tip.offsetWidth - 4)}px`;
  tip.style.top = `${Math.max(event.clientY - tip.offsetHeight - 12, 4)}px`;
}

function hideTip() {
  document.getElementById("tip").hidden = true;
}

// Calls `draw` with the element's width, once it has one and whenever that changes.
function onWidth(node, draw) {
  let drawn = 0;
  const observer = new ResizeObserver(() => {
    if (!node.isConnected) return observer.disconnect();
    if (node.clientWidth && node.clientWidth !== drawn) draw((drawn = node.clientWidth));
  });
  observer.observe(node);
  return node;
}
