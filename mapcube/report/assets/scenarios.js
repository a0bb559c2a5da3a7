// Scenarios of the transmission model, and what each averts.

function scenariosSection(data) {
  const { transmission, transmission_averted: averted, transmission_elimination: elimination } = data.tables;
  const [all, allAverted] = [rowsOf(transmission), rowsOf(averted)];
  const byCases = (column) => {
    const sums = [...groupBy(all, (row) => row[column])].map(([own, rows]) => [own, rows.reduce((sum, row) => sum + (row.cases || 0), 0)]);
    return sums.sort((a, b) => b[1] - a[1]).map(([own]) => own);
  };
  const [units, kinds, scenarios] = [byCases("unit_id"), byCases("species"), distinct(all.map((row) => row.scenario))];
  const names = new Map([...allAverted, ...all].map((row) => [row.unit_id, row.unit_id === "total" ? "All units" : row.name ?? row.unit_id]));
  const measures = ["cases", "deaths"].filter((name) => name in transmission.columns);
  const [unit, species, measure, holder] = [shared(units[0]), shared(kinds[0]), shared("cases"), html("div")];
  const colour = (i) => (i ? data.colours[(i - 1) % data.colours.length] : "#1d2329");

  follow([unit, species, measure], () => {
    const rows = all.filter((row) => row.unit_id === unit.value && row.species === species.value);
    const xs = distinct(rows.map((row) => row.year)).sort((a, b) => a - b);
    const series = scenarios.map((name, i) => {
      const byYear = new Map(rows.filter((row) => row.scenario === name).map((row) => [row.year, row]));
      const [value, lower, upper] = ["", "_lower", "_upper"].map((end) => xs.map((year) => byYear.get(year)?.[measure.value + end] ?? NaN));
      return { name, value, lower, upper, colour: colour(i), dashes: i > data.colours.length && "5 3" };
    });
    const title = `${words(measure.value)} a year`;
    const lines = xs.length ? lineChart({ title, xs, series, format: count, tick: compact, height: 320 }) : lead("Nothing to show.");
    fill(holder, captioned(names.get(unit.value), title, html("div", { class: "keys" }, series.map((own) => key(own.colour, own.name))), lines));
  });

  return [
    lead("What the transmission model expects under each set of assumptions, with 95% intervals. These are comparisons, not forecasts."),
    controls(tabs("Measure", measures, measure, words), menu("Place", units, unit, (id) => names.get(id)), menu("Species", kinds, species)),
    holder,
    averted && comparisonTable("Averted over all years, against the baseline", averted, names),
    elimination && comparisonTable("Elimination", elimination, names),
  ];
}

function comparisonTable(title, frame, names) {
  const all = rowsOf(frame);
  const starting = (column, first) => distinct(all.map((row) => row[column])).sort((a, b) => (b === first) - (a === first));
  const [units, kinds] = [starting("unit_id", "total"), starting("species", "both")];
  const [unit, species, table] = [shared(units[0]), shared(kinds[0]), sortableTable("Cases averted")];
  follow([unit, species], () => {
    const rows = all.filter((row) => row.unit_id === unit.value && row.species === species.value);
    table.show([
      textColumn("Scenario", (row) => row.scenario),
      ...("cases_averted" in frame.columns ? [estimateColumns("Cases averted", "cases_averted", count, rows), barColumn("cases_averted", rows)] : []),
      plainColumns(frame, rows, ["scenario", "unit_id", "name", "species", "cases_averted"]),
    ], rows);
  });
  return [
    html("h3", {}, title),
    controls(menu("Place", units, unit, (id) => names.get(id) ?? id), menu("Species", kinds, species)),
    table.node,
  ];
}
