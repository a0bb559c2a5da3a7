// Tables that sort by any column.

const collate = new Intl.Collator(LOCALE, { numeric: true }).compare;

// A column has a `title` and a `value` of each row, and may have a `format` or a whole `cell`, a `kind` and an `id`.
// The order outlasts `show`, so that it holds from year to year.
function sortableTable(sortedBy = null, step = 15) {
  const holder = html("div");
  let descending = true;
  let shown;

  function sorted(rows, column) {
    if (!column) return rows;
    const sign = descending ? -1 : 1;
    const keyed = rows.map((row) => [column.value(row), row]);
    const isEmpty = (value) => value === "" || value === undefined || Number.isNaN(value);
    const compare = (a, b) => (typeof a === "string" ? collate(a, b) : compareFigures(a, b));
    const order = ([a], [b]) => isEmpty(a) - isEmpty(b) || sign * compare(a, b) || 0;
    return keyed.sort(order).map(([, row]) => row);
  }

  function heading(column) {
    const id = column.id ?? column.title;
    const onclick = () => {
      [sortedBy, descending] = [id, sortedBy === id ? !descending : column.kind !== "text"];
      show(...shown);
      holder.querySelector("[aria-sort] button")?.focus();
    };
    const state = sortedBy === id && (descending ? "descending" : "ascending");
    return html(
      "th",
      { class: column.kind, scope: "col", "aria-sort": state },
      column.value && html("button", { onclick }, column.title),
    );
  }

  function cell(column, row) {
    const content = column.cell ? column.cell(row) : (column.format ?? String)(column.value(row));
    return html("td", { class: column.kind, title: column.kind === "text" && column.value(row) }, content);
  }

  function show(columns, rows) {
    shown = [columns, rows];
    const scrolled = holder.querySelector(".scroll")?.scrollLeft;
    const present = columns.flat(2).filter(Boolean);
    paged(
      holder,
      sorted(
        rows,
        present.find((column) => column.value && (column.id ?? column.title) === sortedBy),
      ),
      step,
      (some) => {
        const body = html("tbody");
        for (const row of some)
          body.append(
            html(
              "tr",
              {},
              present.map((column) => cell(column, row)),
            ),
          );
        return html(
          "div",
          { class: "scroll" },
          html("table", {}, html("thead", {}, html("tr", {}, present.map(heading))), body),
        );
      },
    );
    if (scrolled) holder.querySelector(".scroll")?.scrollTo(scrolled, 0);
    return holder;
  }

  return { node: holder, show };
}

const textColumn = (title, value) => ({ title, value, kind: "text" });
const wordColumn = (title, name) => textColumn(title, (row) => word(name, row[name]));

// An estimate and its interval. `get` takes a row and a column's name.
function estimateColumns(title, name, format, rows, get = (row, column) => row[column]) {
  const bounds = (row) => [get(row, `${name}_lower`), get(row, `${name}_upper`)];
  const cell = (row) => interval(...bounds(row), format);
  const isUncertain = rows.some((row) => hasWidth(...bounds(row)));
  return [
    { title, id: name, format, value: (row) => get(row, name) },
    isUncertain && {
      title: say("95% interval"),
      id: `${name} interval`,
      kind: "soft",
      cell,
      value: (row) => bounds(row)[1] - bounds(row)[0],
    },
  ];
}

function barColumn(name, rows, get = (row, column) => row[column]) {
  const ends = (row) => ["", "_lower", "_upper"].map((end) => get(row, name + end));
  const values = rows.flatMap(ends);
  const [low, high] = [Math.min(smallest(values), 0), Math.max(largest(values), 0)];
  return { cell: (row) => intervalBar(...ends(row), low, high) };
}

// A stage's table as it is, with each estimate beside its interval.
function plainColumns(frame, rows, without = []) {
  const names = Object.keys(frame.columns).filter((name) => !without.includes(name));
  const isBound = (name) => /_(lower|upper)$/.test(name) && name.replace(/_(lower|upper)$/, "") in frame.columns;
  return names
    .filter((name) => !isBound(name))
    .flatMap((name) => {
      const values = frame.columns[name];
      if (Array.isArray(values)) return values.some(Boolean) && wordColumn(headings[name], name);
      const isWhole = values.every((value) => Number.isInteger(value) || !known(value));
      const format = /(^|_)year$/.test(name) ? yearName : isWhole || /^(cases|deaths)/.test(name) ? count : number;
      return estimateColumns(name === "rmse" ? say("RMSE") : headings[name], name, format, rows);
    });
}

function plainTable(frame, rows = rowsOf(frame), without = []) {
  return sortableTable().show(plainColumns(frame, rows, without), rows);
}
