// The map's section: its controls, its legend, and the panel with a unit's figures.

const HINT = "Point at a place for its figures. Click or tap to keep them, and again to let go.";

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

  const className = (index) => layer.value.labels[index] ?? (index === map.none.class ? layer.value.none : "Not modelled");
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
      estimates && known(of("cases")) && `${count(of("cases"))} cases, ${number(of("incidence"))} per 1,000`;
    const isUnit = scene.classes && unit >= 0;
    const here = isUnit ? className(scene.classes[unit]) : scene.picture && className(scene.pixels[cell]);
    showTip(
      event,
      level.value?.names[unit],
      burden,
      here && `${layer.value.title}${isUnit ? "" : " in this pixel"}: ${here}`,
    );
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
    fill(
      legend,
      legendOf(layer.value, map, yearly && (name === "change" ? `${years[0]} to ` : "") + page.yearNames[page.year.value]),
    );
    if (slider) slider.hidden = !yearly;
    if (detail) detail.hidden = !stored || !ofUnits || level.value.isPoints;
    note.textContent = [
      picture?.stride > 1 && `One pixel in ${picture.stride ** 2} is shown; the tables count them all.`,
      picture && !classes && yearly && "Detail within a unit comes from the model, not from data there.",
      yearly && !stored && "Each unit has one figure, with no detail within it.",
      name === "change" &&
        (data.rises
          ? "Colour shows a rise or a fall that is at least 97.5% probable. Grey places may have changed too."
          : "Change is between central estimates, and may lie within their uncertainty."),
      name === "uncertainty" && !picture && "A unit that is raked to a plain count has an interval of no width.",
    ]
      .filter(Boolean)
      .map(said)
      .join(" ");
  }

  const slider = yearSlider(page.yearNames, page.year, true);
  const detail = tabs("Detail", [true, false], byPixel, (isByPixel) => (isByPixel ? "Pixels" : "Units"));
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
    controls(tabs("Layer", map.layers, layer, (option) => option.title)),
    controls(
      slider,
      menu("Level", map.levels, level, (option) => option.name),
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
    ticks || labels.every((text) => text.length <= 3)
      ? html("div", { class: ticks ? "ramp" : "ramp named" }, colours.map(step))
      : colours.map((colour, i) => key(colour, labels[i]));
  const absent = html("span", { class: "key" }, html("i", { class: "hatched" }), "Not modelled");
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
  const name = places?.names[position] ?? level?.names[0] ?? "No place chosen";
  const about = id === undefined ? [] : [places.name, id !== name && id];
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
      captioned("Share of the year's cases", seasonText(data, season), seasonChart(data, season, { height: 110 })),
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
  return units.length > 0 && captioned("Highest incidence", "", html("dl", {}, rows));
}

function burdenRows(level, year, unit) {
  const of = (column) => figure(level, column, year, unit);
  if (!known(of("cases")))
    return [panelRow("Cases", "Not modelled"), known(of("population")) && panelRow("People", count(of("population")))];
  const estimates = measuresOf(level).map((name) => {
    const { label, format } = MEASURES[name];
    const bounds = interval(of(`${name}_lower`), of(`${name}_upper`), format);
    return panelRow(label, format(of(name)), bounds && `95%: ${bounds}`);
  });
  return [
    estimates,
    known(of("reported")) && panelRow("Count given", count(of("reported"))),
    panelRow(
      "People at risk",
      count(of("population_at_risk")),
      hasWidth(of("population_at_risk"), of("population")) && `of ${count(of("population"))}`,
    ),
  ];
}
