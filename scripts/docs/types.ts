// Type-checks the code blocks of the docs against the built package. A block may be a fragment: the package's exports
// and a `cache` are in scope without an import, and any other name that it does not declare is the reader's own.
import { spawnSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../../bench/harness/tools.js';
import type { Page } from './page.js';

const TSC = join(ROOT, 'node_modules/typescript/bin/tsc');

/** JavaScript's readers need not satisfy `strict`. */
const DIALECTS = [
  { languages: ['js', 'javascript', 'mjs', 'cjs'], extension: 'mjs', options: { checkJs: true, strict: false } },
  { languages: ['ts', 'typescript'], extension: 'mts', options: { strict: true, noImplicitAny: false } },
];
const OPTIONS = { target: 'esnext', lib: ['esnext'], module: 'nodenext', types: ['node'], skipLibCheck: true };

/** Variables that a fragment may use, with their classes. */
const INSTANCES = { cache: 'BigCache', group: 'Group', tier: 'RedisTier' };

const DIAGNOSTIC = /^(\d+)\.m[jt]s\((\d+),\d+\): error TS\d+: (.*)/s;
const READERS_OWN = /^(Cannot find name|No value exists in scope|Cannot find module '(?!bigcache))/;

/** The entry point of each name that the package exports. */
async function publicNames(): Promise<Map<string, string>> {
  const { name, exports } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  const names = new Map<string, string>();
  for (const path of Object.keys(exports).filter((path) => !path.endsWith('.json'))) {
    const entryPoint = name + path.slice(1);
    for (const exported of Object.keys(await import(entryPoint))) {
      // A block must import a default export, and a name that two entry points share means the first one's.
      if (exported !== 'default' && !names.has(exported)) names.set(exported, entryPoint);
    }
  }
  return names;
}

function declarationsOf(names: ReadonlyMap<string, string>): string {
  const typeOf = (name: string): string => `import('${names.get(name)}').${name}`;
  return [
    ...[...names.keys()].map((name) => `declare const ${name}: typeof ${typeOf(name)};`),
    ...Object.entries(INSTANCES).map(([name, type]) => `declare const ${name}: ${typeOf(type)};`),
  ].join('\n');
}

/** Compiles files by name; gives the compiler's complaints. */
function compile(files: Record<string, string>, options: object): string[] {
  // Inside the checkout, where the package and its dependencies resolve by name.
  const folder = mkdtempSync(join(ROOT, 'build/docs-'));
  try {
    const config = JSON.stringify({ compilerOptions: { ...OPTIONS, ...options }, files: Object.keys(files) });
    for (const [name, text] of Object.entries({ ...files, 'tsconfig.json': config }))
      writeFileSync(join(folder, name), text);
    const tsc = spawnSync(process.execPath, [TSC, '--noEmit', '--pretty', 'false'], { cwd: folder, encoding: 'utf8' });
    if (tsc.status !== 0 && !tsc.stdout) throw new Error(`tsc did not run: ${tsc.error ?? tsc.stderr}`);
    // The further lines of a complaint are indented.
    return tsc.stdout
      .trim()
      .split(/\r?\n(?! )/)
      .filter((complaint) => complaint !== '');
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** The type errors in the pages' JavaScript and TypeScript, and the number of blocks checked. */
export async function typeErrors(pages: ReadonlyMap<string, Page>): Promise<{ problems: string[]; checked: number }> {
  const names = await publicNames();
  const isMisspelling = (message: string): boolean => names.has(/Did you mean '(\w+)'/.exec(message)?.[1] ?? '');
  const problems: string[] = [];
  let checked = 0;
  for (const { languages, extension, options } of DIALECTS) {
    const blocks = [...pages]
      .flatMap(([path, page]) => page.blocks.map((block) => ({ ...block, path })))
      .filter(({ language }) => languages.includes(language));
    checked += blocks.length;
    const files = Object.fromEntries(blocks.map(({ code }, index) => [`${index}.${extension}`, code]));
    for (const complaint of compile({ ...files, 'scope.d.ts': declarationsOf(names) }, options)) {
      const [, index, line, message] = DIAGNOSTIC.exec(complaint) ?? [];
      const block = blocks[Number(index)];
      if (block === undefined || message === undefined) problems.push(complaint);
      else if (!READERS_OWN.test(message) || isMisspelling(message)) {
        problems.push(`${block.path}:${block.line + Number(line)}: ${message}`);
      }
    }
  }
  return { problems, checked };
}
