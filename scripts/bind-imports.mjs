// @ts-check
// The last step of the build. V8 folds a module's own constants into optimized code, but reads an imported or exported
// one from a cell at each use, and the core names every offset and bit. So this gives each such binding a local twin:
//
//     import { A } from './x.js';   becomes   import { A as A$ } from './x.js'; const A = A$;
//     export const B = 1;           becomes   const B = 1; … const B$ = B; export { B$ as B };
//
// The code means the same as long as no imports form a cycle, and one that does fails at once. Lines keep their numbers.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';

const LIB = new URL('../dist/lib/', import.meta.url);
/** The folders that get and set pass through. */
const FOLDERS = ['cache/', 'policy/', 'shard/', 'tags/', 'threads/'];

const IMPORT = /^import \{ ([\w, ]+?),? \} from ('\.[^']+');$/gm;
const NAMESPACE = /^import \* as (\w+) from ('\.[^']+');$/gm;
const EXPORT = /^export (const|function) (\w+)/gm;

/** @param {string} code What tsc has written. @returns {string} */
function bind(code) {
  /** @type {string[]} */
  const exported = [];
  const bound = code
    .replace(IMPORT, (_, /** @type {string} */ list, /** @type {string} */ path) => {
      const names = list.split(', ');
      const aliases = names.map((name) => `${name} as ${name}$`).join(', ');
      return `import { ${aliases} } from ${path}; const ${names.map((name) => `${name} = ${name}$`).join(', ')};`;
    })
    .replace(NAMESPACE, (_, name, path) => `import * as ${name}$ from ${path}; const ${name} = { ...${name}$ };`)
    .replace(EXPORT, (_, /** @type {string} */ kind, /** @type {string} */ name) => {
      exported.push(name);
      return `${kind} ${name}`;
    });
  return bound + exported.map((name) => `const ${name}$ = ${name}; export { ${name}$ as ${name} };\n`).join('');
}

for (const folder of FOLDERS) {
  for (const name of readdirSync(new URL(folder, LIB)).filter((each) => each.endsWith('.js'))) {
    const file = new URL(folder + name, LIB);
    writeFileSync(file, bind(readFileSync(file, 'utf8')));
  }
}
