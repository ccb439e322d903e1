import { copyFileSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { PARTS } from '../../build/bench/parts/index.js';
import { blocksOf, withResults } from '../../build/scripts/report/tables.js';
import { ROOT, runNode } from './run.js';

const root = mkdtempSync(join(tmpdir(), 'bigcache-report-'));
mkdirSync(join(root, 'docs'));
for (const page of ['README.md', 'docs/benchmarks.md']) copyFileSync(join(ROOT, page), join(root, page));
afterAll(() => rmSync(root, { recursive: true }));

const read = (path) => readFileSync(join(root, path), 'utf8').replace(/ +/g, ' ');
const prose = (page) => page.replace(/<!-- results[\s\S]*?end of results -->/g, '');
const report = (...files) => runNode('build/scripts/report/main.js', '--root', root, ...files);

function speed(value, error) {
  const get = { measure: 'get', value, unit: 'ns', headline: true };
  const rows = [
    { ...get, peer: { name: 'lru-cache', value: 300 } },
    { ...get, peer: { name: 'baseline', value: 777 } },
    { ...get, peer: { name: 'a copy', value: 9 } },
    { measure: 'a trifle', value: 1, unit: '', detail: true },
  ];
  const panels = [{ title: 'get', unit: 'ns', bars: [{ name: 'bigcache', value }] }];
  return {
    name: 'speed',
    rows,
    charts: { speed: { kind: 'bars', title: 'Reads & writes', panels } },
    skipped: [],
    error,
  };
}

let files = 0;
function resultsFile(node, ...parts) {
  const path = join(root, `${files++}.json`);
  writeFileSync(path, JSON.stringify({ mode: 'full', node, hardware: { cpu: 'Some CPU' }, parts }));
  return path;
}

test('the pages have a place for each part, and for the headline figures', () => {
  expect(blocksOf(read('docs/benchmarks.md'))).toEqual(expect.arrayContaining(PARTS));
  expect(blocksOf(read('README.md'))).toContain('headline');
});

test('one command fills both pages and the charts, with the newest Node first, and a later file replaces an earlier one', () => {
  const before = prose(read('docs/benchmarks.md'));
  const inputs = [
    resultsFile('20.1.0', speed(400)),
    resultsFile('24.1.0', speed(111)),
    resultsFile('24.1.0', speed(200)),
  ];
  expect(report(...inputs).status).toBe(0);

  const page = read('docs/benchmarks.md');
  expect(page).toContain('| get | **200** / 400 ns | 300 / **300** ns | a copy: 9 / 9 ns |');
  expect(page).not.toMatch(/111|777|a trifle/);
  expect(prose(page)).toBe(before);
  expect(read('README.md')).toContain('| get | **200** ns | 300 ns |\n');
  expect(read('docs/charts/speed.svg')).toContain('>200 ns<');
  expect(read('docs/charts/speed.svg')).toContain('Reads &#38; writes');
});

test('a part that failed is left out aloud, until another file has it', () => {
  const tags = { name: 'tags', rows: [{ measure: 'invalidate', value: 2, unit: 'µs' }], charts: {}, skipped: [] };
  const failed = resultsFile('20.1.0', speed(123, 'a wrong value'), tags);
  expect(report(failed)).toMatchObject({ status: 1, stderr: expect.stringContaining('Left out speed') });
  expect(read('docs/benchmarks.md')).toContain('Not measured: speed.');
  expect(read('docs/benchmarks.md')).toContain('| invalidate | 2 µs |');

  expect(report(resultsFile('20.1.0', speed(250)), failed).status).toBe(0);
  expect(read('docs/benchmarks.md')).toContain('| get | **250** ns |');
});

test('what one version of Node skipped counts as measured if another measured it', () => {
  const older = resultsFile('20.1.0', { ...speed(200), skipped: ['SQLite', 'Go'] });
  expect(report(older, resultsFile('24.1.0', { ...speed(400), skipped: ['Go'] })).status).toBe(0);
  expect(read('docs/benchmarks.md')).toContain('Not measured: Go.');
});

test('a block of headlines can be limited to some parts', () => {
  const objects = { name: 'objects', rows: [{ measure: 'a hot object', value: 2, unit: 'ns', headline: true }] };
  const page = '<!-- results: headline objects -->\n<!-- end of results -->';
  const filled = withResults(page, [{ parts: [speed(200), objects] }]);
  expect([filled.includes('| a hot object | 2 ns'), filled.includes('200')]).toEqual([true, false]);
});
