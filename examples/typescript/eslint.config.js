import typescript from "typescript-eslint";

export default [
  { ignores: ["generated", "eslint.config.js"] },
  ...typescript.configs.recommendedTypeChecked,
  { languageOptions: { parserOptions: { projectService: true } } },
];
