// Scenarios of the transmission model, what each averts, and when it ends malaria.

function scenariosSection(data) {
  const { transmission, transmission_averted: averted, transmission_elimination: elimination } = data.tables;
  const all = rowsOf(transmission);
  const names = new Map([["total", "All together"], ...all.map((row) => [row.unit_id, row.name ?? row.unit_id])]);
  const last = largest(transmission.columns.year);
  return [
    lead(
      "What the transmission model expects under each set of assumptions. These are comparisons, not forecasts. Bands are 95% intervals, and rings are the cases that it was calibrated to.",
    ),
    data.tables.transmission_held_out && heldOutYears(rowsOf(data.tables.transmission_held_out)),
    scenarioCharts(data, all, names),
    averted &&
      scenarioTable(`Averted by ${last}, against the baseline`, averted, names, (rows) =>
        avertedColumns(averted, rows),
      ),
    elimination && scenarioTable("Elimination", elimination, names, () => eliminationColumns(last)),
  ];
}

// The model is tuned to every past figure, so only years that it did not see can test it.
function heldOutYears(rows) {
  const factor = (column) => {
    const errors = rows.map((row) => Math.abs(Math.log1p(row[column]) - Math.log1p(row.observed)));
    const [sorted, middle] = [errors.sort((a, b) => a - b), (errors.length - 1) / 2];
    return Math.exp((sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2).toFixed(2);
  };
  const years = distinct(rows.map((row) => row.year)).sort((a, b) => a - b);
  const inside = rows.filter((row) => row.inside === "yes").length;
  return html(
    "p",
    {},
    `As a check, the model foretold ${years.join(", ")} from the earlier years alone. Its intervals held ${inside} of ${rows.length} figures. Its median error was a factor of ${factor("predicted")}, against ${factor("last_value")} for carrying the last value forward.`,
  );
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
      return { name, value, lower, upper, colour, dashes: i > data.colours.length && "5 3" };
    });
    // Bands that overlap cannot be told apart, so each has a chart of its own.
    const lines = series.map((curve) => ({ ...curve, lower: undefined, upper: undefined }));
    const observed = { cases: "observed", reported: "observed_reported" }[measure.value];
    const points = observed && yearly(calibration.filter(isChosen), observed);
    const title = `${words(measure.value)} a year, P. ${species.value}`;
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
  const place = menu("Place", units, unit, (id) => names.get(id));
  return [controls(tabs("Measure", measures, measure, words), place, menu("Species", kinds, species)), holder];
}

function avertedColumns(frame, rows) {
  const others = plainColumns(frame, rows, ["scenario", "unit_id", "name", "species", "cases_averted"]);
  return [
    estimateColumns("Cases averted", "cases_averted", count, rows),
    !frame.columns.cost && barColumn("cases_averted", rows),
    others,
  ];
}

function eliminationColumns(last) {
  const when = (year) => (known(year) ? yearName(year) : `after ${last}`);
  const bounds = (row) => (known(row.year_lower) ? `${when(row.year_lower)} to ${when(row.year_upper)}` : "");
  return [
    { title: `Chance by ${last}`, format: chance, value: (row) => row.share_eliminated },
    {
      title: "Median year",
      format: (year) => (known(year) ? yearName(year) : `not by ${last}`),
      value: (row) => row.year,
    },
    { title: "95% interval", kind: "soft", cell: bounds, value: (row) => row.year_lower },
  ];
}

// A row for each scenario, for one place and species.
function scenarioTable(title, frame, names, columnsOf) {
  const all = rowsOf(frame);
  const starting = (column, first) =>
    distinct(all.map((row) => row[column])).sort((a, b) => (b === first) - (a === first));
  const [units, kinds] = [starting("unit_id", "total"), starting("species", "both")];
  const [unit, species, table] = [shared(units[0]), shared(kinds[0]), sortableTable("Cases averted")];
  follow([unit, species], () => {
    const rows = all.filter((row) => row.unit_id === unit.value && row.species === species.value);
    table.show([textColumn("Scenario", (row) => row.scenario), columnsOf(rows)], rows);
  });
  const place = menu("Place", units, unit, (id) => names.get(id) ?? id);
  return [html("h3", {}, title), controls(place, kinds.length > 2 && menu("Species", kinds, species)), table.node];
}
