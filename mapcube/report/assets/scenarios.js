// Scenarios of the transmission model, what each averts, and when it ends malaria.

const speciesMenu = (kinds, species) => menu(say("Species"), kinds, species, (kind) => word("species", kind));

function scenariosSection(data) {
  const { transmission, transmission_averted: averted, transmission_elimination: elimination } = data.tables;
  const all = rowsOf(transmission);
  const names = new Map([["total", say("All together")], ...all.map((row) => [row.unit_id, row.name ?? row.unit_id])]);
  const last = largest(transmission.columns.year);
  return [
    lead(
      say("What the transmission model expects under each set of assumptions. These are comparisons, not forecasts. Bands are 95% intervals, and rings are the cases that it was calibrated to."),
    ),
    data.tables.transmission_held_out && heldOutYears(rowsOf(data.tables.transmission_held_out)),
    scenarioCharts(data, all, names),
    averted &&
      scenarioTable(say("Averted by {year}, against the baseline", { year: last }), averted, names, (rows) =>
        avertedColumns(averted, rows),
      ),
    elimination && scenarioTable(say("Elimination"), elimination, names, () => eliminationColumns(last)),
  ];
}

// The model is tuned to every past figure, so only years that it did not see can test it.
function heldOutYears(rows) {
  const factor = (column) => {
    const errors = rows.map((row) => Math.abs(Math.log1p(row[column]) - Math.log1p(row.observed)));
    const [sorted, middle] = [errors.sort((a, b) => a - b), (errors.length - 1) / 2];
    return twoDecimals(Math.exp((sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2));
  };
  const years = distinct(rows.map((row) => row.year)).sort((a, b) => a - b);
  const inside = rows.filter((row) => row.inside === "yes").length;
  const factors = { model: factor("predicted"), simple: factor("last_value") };
  const verdict = sentences(
    say("As a check, the model foretold {years} from the earlier years alone.", { years: years.join(", ") }),
    say("Its intervals held {inside} of {total} figures.", { inside, total: rows.length }),
    say("Its median error was a factor of {model}, against {simple} for carrying the last value forward.", factors),
  );
  return html("p", {}, verdict);
}

function scenarioCharts(data, all, names) {
  const total = (rows) => rows.reduce((sum, row) => sum + (row.cases || 0), 0);
  const byCases = (column) =>
    [...groupBy(all, (row) => row[column])]
      .sort(([, a], [, b]) => compareFigures(total(b), total(a)))
      .map(([value]) => value);
  const [units, kinds] = ["unit_id", "species"].map(byCases);
  const calibration = rowsOf(data.tables.transmission_fit);
  const hasReports = calibration.some((row) => known(row.observed_reported));
  const measures = ["cases", hasReports && "reported", "deaths"].filter((column) => column in data.tables.transmission.columns);
  const [unit, species, measure, holder] = [shared(units[0]), shared(kinds[0]), shared("cases"), html("div")];
  const xs = distinct(all.map((row) => row.year)).sort((a, b) => a - b);
  const yearly = (rows, column) => xs.map((year) => rows.find((row) => row.year === year)?.[column] ?? NaN);

  follow([unit, species, measure], () => {
    const isChosen = (row) => row.unit_id === unit.value && row.species === species.value;
    const series = [...groupBy(all.filter(isChosen), (row) => row.scenario)].map(([name, rows], i) => {
      const [value, lower, upper] = ["", "_lower", "_upper"].map((end) => yearly(rows, measure.value + end));
      const colour = i ? data.colours[(i - 1) % data.colours.length] : "#1d2329";
      return { name: word("scenario", name), value, lower, upper, colour, dashes: i > data.colours.length && "5 3" };
    });
    // Bands that overlap cannot be told apart, so each has a chart of its own.
    const lines = series.map((curve) => ({ ...curve, lower: undefined, upper: undefined }));
    const observed = { cases: "observed", reported: "observed_reported" }[measure.value];
    const points = observed && yearly(calibration.filter(isChosen), observed);
    const title = say("{measure} a year, P. {species}", { measure: headings[measure.value], species: species.value });
    const draw = (shown, options) => lineChart({ title, xs, series: shown, format: count, tick: compact, ...options });
    const top = largest(series.flatMap((curve) => curve.upper));
    const keys = html(
      "div",
      { class: "keys" },
      series.map((curve) => key(curve.colour, curve.name)),
    );
    fill(
      holder,
      captioned(
        names.get(unit.value),
        title,
        keys,
        draw(
          lines.map((curve, i) => (i ? curve : { ...curve, points })),
          { height: 280 },
        ),
      ),
      html(
        "div",
        { class: "multiples apart" },
        series.map((curve) => captioned(curve.name, "", draw([curve], { height: 130, top }))),
      ),
    );
  });
  const place = menu(say("Place"), units, unit, (id) => names.get(id));
  const choice = tabs(say("Measure"), measures, measure, (column) => headings[column]);
  return [controls(choice, place, speciesMenu(kinds, species)), holder];
}

function avertedColumns(frame, rows) {
  const others = plainColumns(frame, rows, ["scenario", "unit_id", "name", "species", "cases_averted"]);
  return [
    estimateColumns(say("Cases averted"), "cases_averted", count, rows),
    !frame.columns.cost && barColumn("cases_averted", rows),
    others,
  ];
}

function eliminationColumns(last) {
  const when = (year) => (known(year) ? yearName(year) : say("after {year}", { year: last }));
  const bounds = (row) => (known(row.year_lower) ? fromTo(when(row.year_lower), when(row.year_upper)) : "");
  return [
    { title: say("Chance by {year}", { year: last }), format: chance, value: (row) => row.share_eliminated },
    {
      title: say("Median year"),
      format: (year) => (known(year) ? yearName(year) : say("not by {year}", { year: last })),
      value: (row) => row.year,
    },
    { title: say("95% interval"), kind: "soft", cell: bounds, value: (row) => row.year_lower },
  ];
}

// A row for each scenario, for one place and species.
function scenarioTable(title, frame, names, columnsOf) {
  const all = rowsOf(frame);
  const starting = (column, first) =>
    distinct(all.map((row) => row[column])).sort((a, b) => (b === first) - (a === first));
  const [units, kinds] = [starting("unit_id", "total"), starting("species", "both")];
  const [unit, species, table] = [shared(units[0]), shared(kinds[0]), sortableTable("cases_averted")];
  follow([unit, species], () => {
    const rows = all.filter((row) => row.unit_id === unit.value && row.species === species.value);
    table.show([wordColumn(say("Scenario"), "scenario"), columnsOf(rows)], rows);
  });
  const place = menu(say("Place"), units, unit, (id) => names.get(id) ?? id);
  return [html("h3", {}, title), controls(place, kinds.length > 2 && speciesMenu(kinds, species)), table.node];
}
