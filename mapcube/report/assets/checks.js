// Model checks: observed against fitted, coefficients, cross-validation and convergence.

const NOT_SLOPES = {
  intercept: say("Intercept"),
  field_range_km: say("Range of the spatial field, km"),
  field_sd: say("Sd of the spatial field"),
  field_persistence_years: say("Persistence of the field, years"),
  iid_sd: say("Sd of the units' own effects"),
  trend_sd: say("Sd of the trend that all places share"),
  trend_persistence_years: say("Persistence of that trend, years"),
  change_range_km: say("Range of the changing field, km"),
  change_sd: say("Sd of the changing field"),
  change_persistence_years: say("Persistence of the changing field, years"),
  iid_change_sd: say("Sd of the units' changing effects"),
  iid_persistence_years: say("Persistence of the units' changing effects, years"),
  year_sd: say("Sd of the years' own effects"),
  slope_sd: say("Sd of the slopes"),
  survey_sd: say("Sd of the surveys' own effects"),
  overdispersion: say("Overdispersion"),
};

const summarised = (comparison, modelled, months) => [
  scatterChart(comparison, modelled, months),
  html("p", { class: "small" }, comparison.summary),
];

function fittedPart({ comparisons, months }) {
  if (!comparisons.length) return null;
  const [chosen, holder] = [shared(comparisons[0]), html("div")];
  follow([chosen], () => fill(holder, lead(chosen.value.note), summarised(chosen.value, say("Fitted"), months)));
  const choice = menu(say("Data"), comparisons, chosen, (comparison) => comparison.title) ?? comparisons[0].title;
  return html("div", {}, html("h3", {}, say("Observed against fitted")), controls(choice), holder);
}

function coefficientsPart(frame) {
  const hasRegions = distinct(frame.columns.region).length > 1;
  const fits = groupBy(
    rowsOf(frame),
    (row) => `${hasRegions ? `${word("region", row.region)}, ` : ""}${known(row.year) ? row.year : say("surveys")}`,
  );
  const names = [...fits.keys()];
  const [fit, holder] = [shared(names[0]), html("div")];
  follow([fit], () => {
    const rows = fits.get(fit.value).map((row) => ({
      ...row,
      estimate_lower: row.estimate - 1.96 * row.sd,
      estimate_upper: row.estimate + 1.96 * row.sd,
    }));
    const isSlope = (row) => !Object.hasOwn(NOT_SLOPES, row.term);
    const [slopes, others] = [rows.filter(isSlope), rows.filter((row) => !isSlope(row))];
    const twoPlaces = (value) => (known(value) ? twoDecimals(value) : ABSENT);
    const ofSlopes = [
      textColumn(say("Covariate"), (row) => row.term),
      estimateColumns(say("Slope"), "estimate", twoPlaces, slopes),
      barColumn("estimate", slopes),
    ];
    const ofOthers = [
      textColumn(say("Other terms"), (row) => NOT_SLOPES[row.term]),
      ...["estimate", "sd"].map((name) => ({ title: headings[name], format: number, value: (row) => row[name] })),
    ];
    fill(
      holder,
      lead(
        slopes.length
          ? say("Each slope is per standard deviation of its covariate, on the model's link scale. They are associations, not causes.")
          : say("This fit has no covariates."),
      ),
      slopes.length > 0 && [sortableTable(null, 10).show(ofSlopes, slopes), html("br")],
      sortableTable().show(ofOthers, others),
    );
  });
  return html(
    "div",
    {},
    html("h3", {}, say("Coefficients")),
    controls(menu(say("Fit"), names, fit) ?? say("The fit to {data}", { data: names[0] })),
    holder,
  );
}

function fitsPart(title, frame) {
  const isBad = (row) => row.converged === "no" || row.members_not_converged > 0;
  const rows = rowsOf(frame).sort((a, b) => isBad(b) - isBad(a));
  return html(
    "details",
    { open: rows.some(isBad) },
    html("summary", {}, `${title} (${whole(rows.length)})`),
    plainTable(frame, rows),
  );
}

function validationPart(frame) {
  const rows = rowsOf(frame);
  const score = (title, name, format = number) => name in frame.columns && { title, format, value: (row) => row[name] };
  const text = (name) => wordColumn(headings[name], name);
  const columns = [
    ["model", "scheme", "data"].map(text),
    score(say("Points"), "points", count),
    score(say("RMSE"), "rmse"),
    score(say("RMSE of logs"), "log_rmse"),
    score(say("Bias"), "bias"),
    score(say("Correlation"), "correlation"),
    score(say("Coverage"), "coverage", percent),
    rows.some((row) => row.converged === "no") && text("converged"),
  ];
  return [
    lead(
      say("Data were held out and then predicted, by the map and by simple baselines that it should beat. Errors are in cases per 1,000 for counts, and in prevalence as a fraction for surveys. Coverage is the share inside their 95% intervals."),
    ),
    sortableTable().show(columns, rows),
  ];
}

function checksSection(data) {
  const { coefficients, validation, seasonality_test: seasonalTest } = data.tables;
  const fits = {
    fits: say("The map's fits"),
    timeseries_fits: say("The time series' fits"),
    learners: say("Learners"),
    seasonality_model: say("The seasonal model"),
  };
  const shown = Object.keys(fits)
    .filter((name) => name in data.tables)
    .map((name) => fitsPart(fits[name], data.tables[name]));
  const unvalidated =
    say("This run has no cross-validation, so nothing here shows how well the map predicts where it has no data. The command mapcube validate adds it.");
  return [
    html("div", { class: "pair" }, fittedPart(data), coefficients && coefficientsPart(coefficients)),
    (validation || coefficients) && html("h3", {}, say("Cross-validation")),
    validation ? validationPart(validation) : coefficients && lead(unvalidated),
    html(
      "div",
      { class: "pair" },
      data.heldOut.map((comparison) =>
        html("div", {}, html("h3", {}, comparison.title), summarised(comparison, say("Predicted"), data.months)),
      ),
    ),
    seasonalTest && [
      html("h3", {}, say("Seasons at held-out sites")),
      lead(say("Errors in each month's share of cases, by the model and by simple baselines.")),
      plainTable(seasonalTest),
    ],
    shown.length > 0 && [html("h3", {}, say("Fits")), shown],
  ];
}
