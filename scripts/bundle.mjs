// @ts-check
// `npm run bundle`: writes the JavaScript of dist/. `npm run build` also has tsc check the types and declare them.
//
// The output is CommonJS, which every tool can load. Each entry point also gets an ES module that re-exports it, so a
// process that both imports and requires the package has one copy. To add an entry point, list it under "exports" in
// package.json: dist/lib/name/index.js is built from lib/name/index.ts.
import { chmodSync, copyFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { builtinModules } from 'node:module';
import { isAbsolute, posix, relative } from 'node:path';
import { build } from 'rolldown';
import { ENTRY_POINTS, isCore } from './entry-points.mjs';

/** Where the command is built to. Service files name this path, so it does not follow the source. */
const COMMAND = 'lib/server/bin';
/** The files that threads and child processes start from. */
const WORKERS = readdirSync('workers').map((file) => `workers/${posix.basename(file, '.ts')}`);
/** Next.js loads the handlers by the paths of the .cjs files in this folder. They are copied as they are. */
const NEXT = 'lib/adapters/next';

/**
 * The one part of a package that is copied into dist/, so that it passes through `builtins` too. As a dependency it would
 * stop groups from working in an application that is bundled as an ES module.
 */
const UNDICI_CLIENT = 'undici/lib/dispatcher/client.js';

const BUILTIN = '\0builtin';
/** Unlike Node's own test, it also knows the modules of later versions. */
const isBuiltin = (/** @type {string} */ name) => name.startsWith('node:') || builtinModules.includes(name);

/**
 * Takes Node's own modules from `process.getBuiltinModule`. A `require` of one would throw in an application that
 * esbuild has bundled as an ES module.
 * @type {import('rolldown').Plugin}
 */
const builtins = {
  name: 'builtins',
  // Each importer gets a module of its own, so that a file loads only what it uses itself.
  resolveId: (name, importer, { kind }) =>
    isBuiltin(name) ? `${BUILTIN}|${name}|${kind}|${relative('.', importer ?? '')}` : null,
  load(id) {
    const [marker, name = '', kind] = id.split('|');
    if (marker !== BUILTIN) return null;
    if (kind === 'require-call') return `module.exports = process.getBuiltinModule('${name}');`;
    const pure = (/** @type {string} */ member) =>
      `/* @__PURE__ */ (() => process.getBuiltinModule('${name}')${member})()`;
    const members = Object.keys(process.getBuiltinModule(name) ?? {});
    const named = members.map(
      (member) => `const _${member} = ${pure(`.${member}`)}; export { _${member} as ${member} };`,
    );
    return [...named, `export default ${pure('')};`].join('\n');
  },
};

if (process.argv.includes('--clean')) rmSync('dist', { recursive: true, force: true });

const { output } = await build({
  input: {
    ...Object.fromEntries([...ENTRY_POINTS, 'lib/internal', ...WORKERS].map((name) => [name, `./${name}.ts`])),
    [COMMAND]: './lib/cli/bin.ts',
    [`${NEXT}/configured`]: `./${NEXT}/configured.ts`,
  },
  platform: 'node',
  external: (name) =>
    name !== UNDICI_CLIENT && !name.startsWith('.') && !name.startsWith('\0') && !isAbsolute(name) && !isBuiltin(name),
  plugins: [builtins],
  transform: { target: 'node20.19' },
  onLog: (level, log, report) => report(level === 'warn' ? 'error' : level, log),
  output: {
    dir: 'dist',
    format: 'cjs',
    strict: true,
    exports: 'named',
    sourcemap: true,
    // Jest cannot run `import()` without a flag.
    dynamicImportInCjs: false,
    chunkFileNames: 'lib/[name].js',
    // V8 folds a constant into optimized code only if it is a `const` of the same file, so the core is one file.
    codeSplitting: { groups: [{ name: 'core', test: (id) => isCore(relative('.', id)) }] },
  },
});

writeFileSync('dist/package.json', '{ "type": "commonjs" }\n');
copyFileSync('node_modules/undici/LICENSE', 'dist/lib/group/LICENSE-undici');
for (const file of readdirSync(NEXT))
  if (file.endsWith('.cjs')) copyFileSync(`${NEXT}/${file}`, `dist/${NEXT}/${file}`);
chmodSync(`dist/${COMMAND}.js`, 0o755);
for (const chunk of output) {
  if (chunk.type !== 'chunk' || !ENTRY_POINTS.includes(chunk.name)) continue;
  const names = chunk.exports.filter((name) => name !== 'default');
  const module = [`export { ${names.join(', ')} } from './index.js';`];
  const types = ["export * from './index.js';"];
  if (chunk.exports.includes('default')) {
    // The default import of a CommonJS file is all its exports in Node, and its `default` in some bundlers.
    module.push("import all from './index.js';", 'export default all.default ?? all;');
    types.push(
      "import all from './index.js';",
      'declare const main: typeof all extends { default: infer Default } ? Default : typeof all;',
      'export default main;',
    );
  }
  writeFileSync(`dist/${chunk.name}.mjs`, `${module.join('\n')}\n`);
  writeFileSync(`dist/${chunk.name}.d.mts`, `${types.join('\n')}\n`);
}
