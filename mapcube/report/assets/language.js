// Translates each text as it enters the page, by the rules of translation/catalogue.py.

let translate = (text) => text;

function speak({ exact, patterns, names, number, betweenSentences }) {
  const entire = (source) => new RegExp(`^(?:${source})$`);
  const found = new Map([...exact, ...names.map((name) => [name, name])]);
  const rules = patterns.map(([source, ...rest]) => [entire(source), ...rest]);
  const [isNumber, between] = [entire(number), new RegExp(betweenSentences)];
  const inFigures = (text) =>
    text
      .replaceAll(",", "\u202f")
      .replaceAll(".", ",")
      .replace(/[mb]illion/, (word) => found.get(word));

  function search(text) {
    if (isNumber.test(text)) return inFigures(text);
    const sentences = text.split(between);
    if (sentences.length > 1 && sentences.every(find)) return sentences.map(find).join(" ");
    for (const [pattern, slots, translation] of rules) {
      const given = pattern.exec(text)?.slice(1);
      const parts = given?.map((own, i) => ({ "{name}": String, "{n}": inFigures, "{text}": find })[slots[i]](own));
      if (parts?.every(Boolean)) return translation.replace(/\{(\d)\}/g, (_, i) => parts[i - 1]);
    }
    return /[\p{L}_]/u.test(text) ? null : text;
  }

  function find(text) {
    if (!found.has(text)) found.set(text, search(text));
    return found.get(text);
  }

  const bySentence = (text) => text.split(between).map((own) => find(own) ?? own);
  translate = (text) => find(text) ?? bySentence(text).join(" ");
}
