// Tokenises queries with the engine that VS Code itself uses.
const assert = require("node:assert/strict");
const { readFileSync } = require("node:fs");
const { join } = require("node:path");
const { test } = require("node:test");
const oniguruma = require("vscode-oniguruma");
const textmate = require("vscode-textmate");

const manifest = require("../package.json");

async function loadGrammar() {
  const { scopeName, path } = manifest.contributes.grammars[0];
  await oniguruma.loadWASM(readFileSync(require.resolve("vscode-oniguruma/release/onig.wasm")));
  const registry = new textmate.Registry({
    onigLib: Promise.resolve(oniguruma),
    loadGrammar: async () =>
      textmate.parseRawGrammar(readFileSync(join(__dirname, "..", path), "utf8"), path),
  });
  return registry.loadGrammar(scopeName);
}

const grammar = loadGrammar();

/** Each scoped token of a text, as its text and its innermost scope. */
async function scopes(text) {
  const found = [];
  let state = textmate.INITIAL;
  for (const line of text.split("\n")) {
    const { tokens, ruleStack } = (await grammar).tokenizeLine(line, state);
    state = ruleStack;
    for (const token of tokens.filter((each) => each.scopes.length > 1)) {
      const scope = token.scopes.at(-1).replace(/\.crpq$/, "");
      found.push([line.slice(token.startIndex, token.endIndex), scope]);
    }
  }
  return found;
}

const LABEL = "entity.other.attribute-name.label";
const CASES = [
  ["Near(Y) :- knows+(X, Y).", { Near: "entity.name.function", knows: LABEL, X: "variable.other" }],
  ["Q(Y) :-(a | ^b){1,3}(X, Y)", { a: LABEL, b: LABEL, "^": "keyword.operator.path", Y: "variable.other" }],
  ["Q(Y) :- a{2}($who, Y), Y != Z.", { 2: "constant.numeric", $who: "variable.parameter", Y: "variable.other", Z: "variable.other" }],
  ["Q(Y) = _/ε(X, Y) ∧ b(Y, 7)", { Q: "entity.name.function", _: "constant.language", ε: "constant.language", "∧": "keyword.operator.rule" }],
  ["PREFIX ex: <http://x/#a> # c", { PREFIX: "keyword.other.prefix", "<http://x/#a>": "string.other.iri", "# c": "comment.line.number-sign" }],
  ["prefix(X) :- ex:part-of(X, Y)", { prefix: "entity.name.function", "ex:": "entity.name.namespace", "part-of": "string.unquoted.local" }],
  ['Q(X) :- a(X, "# \\n\\q")', { "# ": "string.quoted.double", "\\n": "constant.character.escape", "\\q": "invalid.illegal.escape" }],
  ['Q(X) :- "open(X, Y).\nR(Z) :- b(Z, _).', { R: "entity.name.function", b: LABEL }],
  ["Q(नाम) :-\n  जानता(नाम, # why\n  Y).", { जानता: LABEL, नाम: "variable.other", Y: "variable.other", "# why": "comment.line.number-sign" }],
  ["# graph: edges.tsv", { graph: "keyword.other.directive" }],
];

for (const [text, expected] of CASES) {
  test(JSON.stringify(text), async () => {
    const found = await scopes(text);
    for (const [word, scope] of Object.entries(expected)) {
      const given = new Set(found.filter(([each]) => each === word).map(([, each]) => each));
      assert.deepEqual([...given], [scope], word);
    }
  });
}
