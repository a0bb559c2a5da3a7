// Model checks: observed against fitted, coefficients, cross-validation and convergence.

const NOT_SLOPES = {
  intercept: "Intercept",
  field_range_km: "Range of the spatial field, km",
  field_sd: "Sd of the spatial field",
  field_persistence_years: "Persistence of the field, years",
  iid_sd: "Sd of the units' own effects",
  trend_sd: "Sd of the trend that all places share",
  trend_persistence_years: "Persistence of that trend, years",
  change_range_km: "Range of the changing field, km",
  change_sd: "Sd of the changing field",
  change_persistence_years: "Persistence of the changing field, years",
  iid_change_sd: "Sd of the units' changing effects",
  iid_persistence_years: "Persistence of the units' changing effects, years",
  year_sd: "Sd of the years' own effects",
  slope_sd: "Sd of the slopes",
  survey_sd: "Sd of the surveys' own effects",
  overdispersion: "Overdispersion",
};

const summarised = (comparison, modelled) => [
  scatterChart(comparison, modelled),
  html("p", { class: "small" }, comparison.summary),
];

function fittedPart(comparisons) {
  if (!comparisons.length) return null;
  const [chosen, holder] = [shared(comparisons[0]), html("div")];
  follow([chosen], () => fill(holder, lead(chosen.value.note), summarised(chosen.value, "Fitted")));
  const choice = menu("Data", comparisons, chosen, (comparison) => comparison.title) ?? comparisons[0].title;
  return html("div", {}, html("h3", {}, "Observed against fitted"), controls(choice), holder);
}

function coefficientsPart(frame) {
  const hasRegions = distinct(frame.columns.region).length > 1;
  const fits = groupBy(
    rowsOf(frame),
    (row) => `${hasRegions ? `${row.region}, ` : ""}${known(row.year) ? row.year : "surveys"}`,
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
    const twoPlaces = (value) => (known(value) ? value.toFixed(2) : ABSENT);
    const ofSlopes = [
      textColumn("Covariate", (row) => row.term),
      estimateColumns("Slope", "estimate", twoPlaces, slopes),
      barColumn("estimate", slopes),
    ];
    const ofOthers = [
      textColumn("Other terms", (row) => NOT_SLOPES[row.term]),
      ...["estimate", "sd"].map((name) => ({ title: words(name), format: number, value: (row) => row[name] })),
    ];
    fill(
      holder,
      lead(
        slopes.length
          ? "Each slope is per standard deviation of its covariate, on the model's link scale. They are associations, not causes."
          : "This fit has no covariates.",
      ),
      slopes.length > 0 && [sortableTable(null, 10).show(ofSlopes, slopes), html("br")],
      sortableTable().show(ofOthers, others),
    );
  });
  return html(
    "div",
    {},
    html("h3", {}, "Coefficients"),
    controls(menu("Fit", names, fit) ?? `The fit to ${names[0]}`),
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
  const text = (name) => textColumn(words(name), (row) => row[name]);
  const columns = [
    ["model", "scheme", "data"].map(text),
    score("Points", "points", count),
    score("RMSE", "rmse"),
    score("RMSE of logs", "log_rmse"),
    score("Bias", "bias"),
    score("Correlation", "correlation"),
    score("Coverage", "coverage", percent),
    rows.some((row) => row.converged === "no") && text("converged"),
  ];
  return [
    lead(
      "Data were held out and then predicted, by the map and by simple baselines that it should beat. Errors are in cases per 1,000 for counts, and in prevalence as a fraction for surveys. Coverage is the share inside their 95% intervals.",
    ),
    sortableTable().show(columns, rows),
  ];
}

function checksSection(data) {
  const { coefficients, validation, seasonality_test: seasonalTest } = data.tables;
  const fits = {
    fits: "The map's fits",
    timeseries_fits: "The time series' fits",
    learners: "Learners",
    seasonality_model: "The seasonal model",
  };
  const shown = Object.keys(fits)
    .filter((name) => name in data.tables)
    .map((name) => fitsPart(fits[name], data.tables[name]));
  const unvalidated =
    "This run has no cross-validation, so nothing here shows how well the map predicts where it has no data. The command mapcube validate adds it.";
  return [
    html("div", { class: "pair" }, fittedPart(data.comparisons), coefficients && coefficientsPart(coefficients)),
    (validation || coefficients) && html("h3", {}, "Cross-validation"),
    validation ? validationPart(validation) : coefficients && lead(unvalidated),
    html(
      "div",
      { class: "pair" },
      data.heldOut.map((comparison) => html("div", {}, html("h3", {}, comparison.title), summarised(comparison, "Predicted"))),
    ),
    seasonalTest && [
      html("h3", {}, "Seasons at held-out sites"),
      lead("Errors in each month's share of cases, by the model and by simple baselines."),
      plainTable(seasonalTest),
    ],
    shown.length > 0 && [html("h3", {}, "Fits"), shown],
  ];
}
