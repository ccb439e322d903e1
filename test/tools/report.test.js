import { copyFileSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { ROOT, runNode } from './run.js';

const docs = mkdtempSync(join(tmpdir(), 'bigcache-report-'));
const page = join(docs, 'benchmarks.md');
copyFileSync(join(ROOT, 'docs/benchmarks.md'), page);
afterAll(() => rmSync(docs, { recursive: true }));

function resultsFile(node, value, error) {
  const rows = [{ measure: 'get', value, unit: 'ns', peer: { name: 'other', value: 600 }, target: { times: 2 } }];
  const panels = [{ title: 'get', unit: 'ns', bars: [{ name: 'bigcache', value }] }];
  const charts = { speed: { kind: 'bars', title: 'Reads & writes', panels } };
  const parts = [{ name: 'speed', title: 'Speed', rows, charts, skipped: [], error }];
  const path = join(docs, `${node}-${value}.json`);
  writeFileSync(path, JSON.stringify({ mode: 'full', node, hardware: { cpu: 'Some CPU' }, parts }));
  return path;
}

const report = (...files) => runNode('build/scripts/report/main.js', '--docs', docs, ...files);

test('the results of two Nodes stand side by side, and a later file replaces an earlier one', () => {
  const method = readFileSync(page, 'utf8').split('<!-- end of results -->')[1];
  expect(report(resultsFile('20.1.0', 111)).status).toBe(0);
  expect(report(resultsFile('20.1.0', 111), resultsFile('24.1.0', 400), resultsFile('20.1.0', 200)).status).toBe(0);

  const [results, rest] = readFileSync(page, 'utf8').split('<!-- end of results -->');
  expect(results.replace(/\s+/g, ' ')).toContain(
    '| get | other | ≥ 2x | 200 ns / 600 ns | 3x, met | 400 ns / 600 ns | 1.5x, **missed** |',
  );
  expect(results).not.toContain('111');
  expect(rest).toBe(method);
  const chart = readFileSync(join(docs, 'charts/speed.svg'), 'utf8');
  expect(chart).toContain('>200 ns<');
  expect(chart).toContain('Reads &#38; writes');
});

test('a run in which a part failed is not published', () => {
  const before = readFileSync(page, 'utf8');
  expect(report(resultsFile('20.1.0', 1, 'a wrong value'))).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('speed failed'),
  });
  expect(readFileSync(page, 'utf8')).toBe(before);
});
