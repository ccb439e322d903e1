// `npm run check:docs [-- PAGE...]`: type-checks the code blocks of the README and docs/, and follows their links.
import { readdirSync, readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { ROOT } from '../../bench/harness/tools.js';
import { brokenLinks } from './links.js';
import { parsePage } from './page.js';
import { typeErrors } from './types.js';

function pagesIn(folder: string): string[] {
  return readdirSync(folder).flatMap((name) => (name.endsWith('.md') ? join(folder, name) : []));
}

const named = process.argv.slice(2).map((path) => resolve(process.env.INIT_CWD ?? '', path));
const paths = named.length > 0 ? named : [...pagesIn(ROOT), ...pagesIn(join(ROOT, 'docs'))];
const pages = new Map(paths.map((path) => [path, parsePage(readFileSync(path, 'utf8'))]));

const { problems, checked } = await typeErrors(pages);
problems.push(...brokenLinks(pages));
for (const problem of problems) console.log(problem.replace(ROOT, ''));
console.log(`Pages: ${pages.size}. Code blocks: ${checked}. Problems: ${problems.length}.`);
if (problems.length > 0) process.exitCode = 1;
