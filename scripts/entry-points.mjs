// @ts-check
import { readFileSync } from 'node:fs';

const { exports } = JSON.parse(readFileSync('package.json', 'utf8'));

/** The source of each entry point under "exports" in package.json, without its extension. dist/ mirrors these paths. */
export const ENTRY_POINTS = Object.values(exports)
  .filter((target) => typeof target === 'object')
  .map((target) => String(target.default).replace(/^\.\/dist\/|\.js$/g, ''));

/** The two files through which the rest of lib/ reaches the core. */
export const CORE_EXPORTS = ['lib/index.ts', 'lib/internal.ts'];

/** @param {string} path From the project's root. */
export function isCore(path) {
  const file = path.replaceAll('\\', '/');
  return file.startsWith('lib/core/') || CORE_EXPORTS.includes(file);
}
