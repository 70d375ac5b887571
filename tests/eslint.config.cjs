// `make lint` runs this. A script names what it shares with another in /* global */ and /* exported */.
const { configs } = require("@eslint/js");
const globals = require("globals");

module.exports = [
  configs.recommended,
  {
    languageOptions: { sourceType: "script", globals: globals.browser },
    rules: { eqeqeq: "error", "no-var": "error", "prefer-const": ["error", { destructuring: "all" }] },
  },
  { files: ["**/*.worklet.js"], languageOptions: { globals: globals.audioWorklet } },
];
