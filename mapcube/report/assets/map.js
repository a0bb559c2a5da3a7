// The map's section: its controls, its legend, and the panel with a unit's figures.

const HINT = say("Point at a place for its figures. Click or tap to keep them, and again to let go.");

function mapSection(data, page) {
  const { map, years } = data;
  const areas = map.levels.filter((places) => !places.isPoints);
  const layer = shared(map.layers[0]);
  const level = shared(areas.findLast((places) => places.ids.length <= 3000) ?? areas[0] ?? map.levels[0]);
  const byPixel = shared(true);
  const [picked, pointed] = [shared(-1), shared(-1)];
  const [legend, panel, note] = [
    html("div", { class: "legend" }),
    html("aside", { class: "panel" }),
    html("p", { class: "small" }),
  ];
  let scene;

  const className = (index) => layer.value.labels[index] ?? (index === map.none.class ? layer.value.none : say("Not modelled"));
  const canvas = mapCanvas(map, {
    onPoint(unit, cell, event) {
      if (unit !== pointed.value) pointed.set(unit);
      tell(unit, cell, event);
    },
    onPick(unit, cell, event) {
      picked.set(unit === picked.value ? -1 : unit);
      tell(unit, cell, event);
    },
  });

  function tell(unit, cell, event) {
    if (unit < 0 && cell < 0) return hideTip();
    const estimates = unit >= 0 && estimatesOf(data, level.value);
    const of = (column) => figure(estimates, column, page.year.value, estimates.ids.indexOf(level.value.ids[unit]));
    const burden =
      estimates &&
      known(of("cases")) &&
      say("{cases} cases, {rate} per 1,000", { cases: count(of("cases")), rate: number(of("incidence")) });
    const isUnit = scene.classes && unit >= 0;
    const here = isUnit ? className(scene.classes[unit]) : scene.picture && className(scene.pixels[cell]);
    const subject = isUnit ? layer.value.title : say("{layer} in this pixel", { layer: layer.value.title });
    showTip(event, level.value?.names[unit], burden, here && labelled(subject, here));
  }

  function showScene() {
    const { name, yearly } = layer.value;
    const colours = Object.assign([...layer.value.colours], { [map.none.class]: map.none.colour });
    const stored = map.pictures.find((candidate) => name in candidate.classes);
    const ofUnits = level.value?.classes[name];
    const picture = byPixel.value || !ofUnits || level.value.isPoints ? stored : null;
    const pixels = picture && classesIn(picture.classes[name], picture.steps.length, page.year.value);
    const classes =
      ofUnits && (!picture || level.value.isPoints) && classesIn(ofUnits, level.value.ids.length, page.year.value);
    if (picture) paint(picture, pixels, colours);
    canvas.show((scene = { level: level.value, colours, picture, pixels, classes }));
    const year = page.yearNames[page.year.value];
    fill(legend, legendOf(layer.value, map, yearly && (name === "change" ? fromTo(years[0], year) : year)));
    if (slider) slider.hidden = !yearly;
    if (detail) detail.hidden = !stored || !ofUnits || level.value.isPoints;
    note.textContent = sentences(
      picture?.stride > 1 &&
        say("One pixel in {count} is shown; the tables count them all.", { count: picture.stride ** 2 }),
      picture && !classes && yearly && say("Detail within a unit comes from the model, not from data there."),
      yearly && !stored && say("Each unit has one figure, with no detail within it."),
      name === "change" &&
        (data.rises
          ? say("Colour shows a rise or a fall that is at least 97.5% probable. Grey places may have changed too.")
          : say("Change is between central estimates, and may lie within their uncertainty.")),
      name === "uncertainty" && !picture &&
        say("A unit that is raked to a plain count has an interval of no width."),
    );
  }

  const slider = yearSlider(page.yearNames, page.year, true);
  const detail = tabs(say("Detail"), [true, false], byPixel, (isByPixel) => (isByPixel ? say("Pixels") : say("Units")));
  level.follow(() => [picked, pointed].forEach((unit) => unit.set(-1)));
  layer.follow(() => {
    const has = (places) => layer.value.name in places.classes;
    if (!map.pictures.some(has) && !has(level.value)) level.set(map.levels.findLast(has));
  });
  layer.set(layer.value);
  follow([layer, level, byPixel, page.year], showScene);
  follow([picked, pointed, page.year], () => {
    canvas.mark(distinct([picked.value, pointed.value]));
    fill(panel, panelOf(data, page, level.value, pointed.value >= 0 ? pointed.value : picked.value));
  });

  page.show = (name, id) => {
    level.set(map.levels.find((places) => places.name === name));
    picked.set(level.value.ids.indexOf(id));
    if (picked.value >= 0) canvas.reveal(picked.value);
  };

  const isWide = map.size[0] > 2.2 * map.size[1];
  return [
    controls(tabs(say("Layer"), map.layers, layer, (option) => option.title)),
    controls(
      slider,
      levelMenu(map.levels, level),
      detail,
    ),
    html("div", { class: isWide ? "atlas wide" : "atlas" }, html("div", {}, canvas.node, legend, note), panel),
  ];
}

function legendOf(layer, map, when) {
  const { colours, labels, ticks } = layer;
  const step = (colour, i) =>
    html("i", { style: `background:${colour}`, title: labels[i] }, html("span", {}, (ticks ?? labels)[i]));
  const scale =
    ticks || layer.name === "season"
      ? html("div", { class: ticks ? "ramp" : "ramp named" }, colours.map(step))
      : colours.map((colour, i) => key(colour, labels[i]));
  const absent = html("span", { class: "key" }, html("i", { class: "hatched" }), say("Not modelled"));
  return [
    html("b", {}, layer.caption, when && `, ${when}`),
    html("div", {}, scale, key(map.none.colour, layer.none), absent),
  ];
}

const estimatesOf = (data, places) => data.levels.slice(0, data.principal).find((level) => level.name === places.name);
const panelRow = (name, value, detail) =>
  html("div", {}, html("dt", {}, name), html("dd", {}, html("b", {}, value), html("small", {}, detail)));

// The figures of the unit at this position in the map's level, or of everywhere.
function panelOf(data, page, places, position) {
  const id = places?.ids[position];
  const level = id === undefined ? data.total : estimatesOf(data, places);
  const unit = id === undefined ? 0 : level?.ids.indexOf(id);
  const season = id !== undefined && page.seasons.get(places.name)?.get(id);
  const year = page.year.value;
  const hasBurden = level && unit >= 0;
  const name = places?.names[position] ?? level?.names[0] ?? say("No place chosen");
  const about = id === undefined ? [] : [word("level", places.name), id !== name && id];
  const rows = hasBurden ? burdenRows(level, year, unit) : [];
  const heading = [
    html("h3", {}, name),
    html("p", { class: "small" }, [...about, hasBurden && page.yearNames[year]].filter(Boolean).join(" \u00b7 ")),
  ];
  const trend =
    hasBurden &&
    data.years.length > 1 &&
    trendChart(data, level, unit, "incidence", { height: 120, marked: data.years[year] });
  return [
    html("div", {}, heading, html("dl", {}, rows)),
    trend && captioned(MEASURES.incidence.label, "", trend),
    season &&
      captioned(say("Share of the year's cases"), seasonText(data, season), seasonChart(data, season, { height: 110 })),
    id === undefined &&
      places &&
      html("div", {}, highestUnits(data, page, places), html("p", { class: "small" }, HINT)),
  ];
}

function highestUnits(data, page, places) {
  const level = estimatesOf(data, places);
  if (!level || level.ids.length < 2) return null;
  const incidence = (unit) => figure(level, "incidence", page.year.value, unit);
  const units = range(level.ids.length)
    .filter((unit) => incidence(unit) > 0)
    .sort((a, b) => compareFigures(incidence(b), incidence(a)));
  const rows = units.slice(0, 5).map((unit) => panelRow(placeLink(level, unit, page), number(incidence(unit))));
  return units.length > 0 && captioned(say("Highest incidence"), "", html("dl", {}, rows));
}

function burdenRows(level, year, unit) {
  const of = (column) => figure(level, column, year, unit);
  if (!known(of("cases")))
    return [panelRow(say("Cases"), say("Not modelled")), known(of("population")) && panelRow(say("People"), count(of("population")))];
  const estimates = measuresOf(level).map((name) => {
    const { label, format } = MEASURES[name];
    const bounds = interval(of(`${name}_lower`), of(`${name}_upper`), format);
    return panelRow(label, format(of(name)), bounds && labelled(inPercent(95), bounds));
  });
  return [
    estimates,
    known(of("reported")) && panelRow(say("Count given"), count(of("reported"))),
    panelRow(
      say("People at risk"),
      count(of("population_at_risk")),
      hasWidth(of("population_at_risk"), of("population")) && say("of {total}", { total: count(of("population")) }),
    ),
  ];
}
