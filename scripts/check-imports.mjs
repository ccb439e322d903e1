// @ts-check
// Part of `npm run lint`. Imports must point one way, and code outside the core may reach it only through lib/index.ts
// and lib/internal.ts. Files of one folder may import one another's types in a circle.
import { readdirSync, readFileSync } from 'node:fs';
import { posix } from 'node:path';
import { parseSync, Visitor } from 'rolldown/utils';
import { CORE_EXPORTS, isCore } from './entry-points.mjs';

/**
 * The source files that a file names, in any form of import or export, but for types from its own folder.
 * @param {string} file
 */
function importsOf(file) {
  /** @type {Set<string>} */
  const found = new Set();
  /** @param {{ type: string, source: object | null, importKind?: string, exportKind?: string }} node */
  const note = ({ type, source, importKind, exportKind }) => {
    const name = source && 'value' in source ? String(source.value) : '';
    if (!name.startsWith('.')) return;
    const imported = posix.join(posix.dirname(file), name).replace(/\.js$/, '.ts');
    const onlyTypes = type === 'TSImportType' || importKind === 'type' || exportKind === 'type';
    if (!onlyTypes || posix.dirname(imported) !== posix.dirname(file)) found.add(imported);
  };
  new Visitor({
    ImportDeclaration: note,
    ImportExpression: note,
    TSImportType: note,
    ExportAllDeclaration: note,
    ExportNamedDeclaration: note,
  }).visit(parseSync(file, readFileSync(file, 'utf8')).program);
  return found;
}

const files = ['lib', 'workers']
  .flatMap((top) => readdirSync(top, { recursive: true }).map((name) => `${top}/${name}`.replaceAll('\\', '/')))
  .filter((file) => file.endsWith('.ts'));
const graph = new Map(files.map((file) => [file, importsOf(file)]));
/** @type {string[]} */
const faults = [];

for (const [file, imports] of graph) {
  for (const imported of imports) {
    if (isCore(file) && !isCore(imported)) faults.push(`${file} is in the core, and imports ${imported}, which is not`);
    if (!isCore(file) && isCore(imported) && !CORE_EXPORTS.includes(imported)) {
      faults.push(`${file} imports ${imported}; take it from ${CORE_EXPORTS.join(' or ')}`);
    }
  }
}

const searched = new Set();
/** @param {string} file @param {string[]} trail The imports that have led here. */
function findCircles(file, trail) {
  if (trail.includes(file)) faults.push(`import circle: ${[...trail.slice(trail.indexOf(file)), file].join(' -> ')}`);
  if (searched.has(file)) return;
  searched.add(file);
  for (const imported of graph.get(file) ?? []) findCircles(imported, [...trail, file]);
}
for (const file of files) findCircles(file, []);

for (const fault of faults) console.error(fault);
if (faults.length > 0) process.exitCode = 1;
