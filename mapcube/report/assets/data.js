// The data that packing.py packed, and how numbers are written.

async function unpack(text) {
  const binary = atob(text);
  const deflated = new Uint8Array(binary.length);
  for (let i = 0; i < binary.length; i++) deflated[i] = binary.charCodeAt(i);
  const reader = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate")).getReader();
  const chunks = [];
  for (let part = await reader.read(); !part.done; part = await reader.read()) chunks.push(part.value);
  const bytes = new Uint8Array(chunks.reduce((sum, chunk) => sum + chunk.length, 0));
  chunks.reduce((place, chunk) => (bytes.set(chunk, place), place + chunk.length), 0);

  const end = bytes.indexOf(0);
  let next = end + 1;
  return JSON.parse(new TextDecoder().decode(bytes.subarray(0, end)), (_, value) => {
    if (!value?.$array) return value;
    const Type = { f: Float64Array, i: Int32Array, u: Uint8Array }[value.$array];
    const size = Type.BYTES_PER_ELEMENT;
    const joined = new Uint8Array(value.length * size);
    for (let byte = 0; byte < size; byte++) {
      for (let i = byte; i < joined.length; i += size) joined[i] = bytes[next++];
    }
    return new Type(joined.buffer);
  });
}

const range = (length) => Array.from({ length }, (_, i) => i);
const distinct = (values) => [...new Set(values)];
const largest = (values) => values.reduce((most, value) => (value > most ? value : most), -Infinity);
const smallest = (values) => values.reduce((least, value) => (value < least ? value : least), Infinity);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const known = Number.isFinite;

function rowsOf(frame) {
  const columns = Object.entries(frame?.columns ?? {});
  return range(frame?.$rows ?? 0).map((i) => Object.fromEntries(columns.map(([name, values]) => [name, values[i]])));
}

function groupBy(rows, key) {
  const groups = new Map();
  for (const row of rows) {
    if (!groups.has(key(row))) groups.set(key(row), []);
    groups.get(key(row)).push(row);
  }
  return groups;
}

const ABSENT = "\u2013";
const numbers = (options) => new Intl.NumberFormat(LOCALE, { useGrouping: "always", ...options }).format;
const decimals = (digits) => numbers({ minimumFractionDigits: digits, maximumFractionDigits: digits });
const [whole, oneDecimal, twoDecimals] = [0, 1, 2].map(decimals);
const threeDigits = numbers({ minimumSignificantDigits: 3, maximumSignificantDigits: 3 });
const scientific = numbers({ notation: "scientific", minimumSignificantDigits: 2, maximumSignificantDigits: 2 });
const [brief, plain] = ["compact", "standard"].map((notation) => numbers({ notation, maximumSignificantDigits: 3 }));
const compact = (value) => (value < 1e4 ? plain : brief)(value);

// Three significant digits, but every digit before the point.
function number(value) {
  if (!known(value)) return ABSENT;
  if (value !== 0 && Math.abs(value) < 1e-4) return scientific(value).toLowerCase();
  return value === 0 || Math.abs(value) >= 100 ? whole(value) : threeDigits(value);
}
const count = (value) =>
  Math.abs(value) >= 10 ? whole(value) : Math.abs(value) >= 0.01 ? plain(value) : number(value);
const inPercent = (number) => say("{number}%", { number });
const percent = (value) => (known(value) ? inPercent(number(100 * value)) : ABSENT);
const chance = (share) => (known(share) ? inPercent(whole(100 * share)) : ABSENT);
const yearName = (year) => (known(year) ? String(Math.round(year)) : ABSENT);

// Raking leaves intervals as narrow as rounding error.
const hasWidth = (lower, upper) => upper - lower > 1e-4 * Math.abs(upper);
const interval = (lower, upper, format) => (hasWidth(lower, upper) ? fromTo(format(lower), format(upper)) : "");

const MEASURES = {
  incidence: { title: say("Incidence"), label: say("Cases per 1,000 at risk"), format: number, tick: compact },
  cases: { title: say("Cases"), label: say("Cases"), format: count, tick: compact },
  prevalence: {
    title: say("Prevalence"),
    label: say("Prevalence"),
    format: percent,
    tick: (value) => inPercent(compact(100 * value)),
  },
};

// A level's figure for one unit, by the position of the year.
const figure = (level, column, year, unit) => level.columns[column]?.[year * level.ids.length + unit] ?? NaN;
const measuresOf = (level) => Object.keys(MEASURES).filter((name) => name in level.columns);

// For sorting. Figures that differ only by rounding are equal, as in ranking.py.
function compareFigures(a, b) {
  return Math.abs(a - b) <= 1e-6 * Math.min(Math.abs(a), Math.abs(b)) ? 0 : a - b;
}
