// The page's language: its messages by id, and the words that the run's tables hold in English.

const PACKED = document.getElementById("packed");
const LOCALE = PACKED.dataset.locale;
const CATALOGUE = JSON.parse(PACKED.dataset.catalogue);
const PLURALS = new Intl.PluralRules(LOCALE);

// As a Message of Python: the id, any plural, and the arguments. Only `{name:,}` is written as a number.
function say(id, ...rest) {
  const [plural, given = {}] = typeof rest[0] === "string" ? rest : [undefined, ...rest];
  const entry = CATALOGUE[id] ?? (plural ? [id, plural] : id);
  const template = plural ? entry[PLURALS.select(given.count) === "one" ? 0 : 1] : entry;
  return template.replace(/\{(\w+)(:,)?\}/g, (_, name, isNumber) => {
    if (!(name in given)) throw new Error(`"${id}" is not given ${name}.`);
    return isNumber ? whole(given[name]) : given[name];
  });
}

const labelled = (subject, message) => say("{subject}: {message}", { subject, message });
const fromTo = (low, high) => say("{low} to {high}", { low, high });

// From vocabulary.py, once the data are unpacked. A value that it lacks is the user's.
let vocabulary, headings;
const word = (column, value) => (Object.hasOwn(vocabulary[column] ?? {}, value) ? vocabulary[column][value] : value);
