import { stripVTControlCharacters } from 'node:util';
import { jsonCodec } from 'bigcache';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { engineOf, Inspector } from '../../dist/lib/internal.js';
import { widthOf } from '../../lib/cli/text.ts';
import { SAMPLING } from '../../lib/core/threads/control.ts';
import { until } from '../processes/support.js';
import { POLICIES, range } from '../support/caches.js';
import { bySet, heavyTest } from '../support/sets.js';
import { HAS_TERMINAL, operated } from './support.js';

const isSampling = (cache) => engineOf(cache).store.control.words[SAMPLING] !== 0;

/** Keeps calling `read` in this process until the test ends. */
function keepReading(read) {
  const timer = setInterval(read, 2);
  onTestFinished(() => clearInterval(timer));
}

test.each(bySet(['tinylfu'], POLICIES))(
  'under %s it finds the hot keys of all processes, kept objects included',
  async (policy) => {
    const place = operated({ policy });
    const cache = place.open();
    for (const key of ['kept', 'bytes', 'elsewhere', ...range(500).map(String)]) cache.set(key, '{}');
    const peer = await place.join();
    const view = cache.withCodec(jsonCodec, { keepDecoded: 1 });
    keepReading(() => {
      for (const id of range(500)) {
        for (const _ of range(3)) view.get('kept');
        cache.get('bytes');
        cache.get(id % 2 === 0 ? 'absent' : `${Math.floor(Math.random() * 10)}`);
      }
    });
    await peer.run(({ cache }) => void setInterval(() => cache.getMany(Array(200).fill('elsewhere')), 1));
    const { hottest } = await place.json('top', 'test');
    const keys = hottest.map(({ key }) => key);
    expect(keys.filter((key) => key !== 'elsewhere').slice(0, 2)).toEqual(['kept', 'bytes']);
    expect(keys).toContain('elsewhere');
    expect(isSampling(cache)).toBe(false);
  },
);

describe('samples', () => {
  function watched() {
    const place = operated();
    const cache = place.open();
    const inspector = Inspector.open('test', place.directory);
    onTestFinished(() => inspector.cache.close());
    const now = vi.spyOn(Date, 'now').mockReturnValue(Date.now());
    onTestFinished(() => now.mockRestore());
    const sampler = inspector.sampleReads();
    const reads = {};
    const drain = () =>
      sampler.drain((hash, count) => {
        const key = inspector.keyOfHash(hash);
        reads[key] = (reads[key] ?? 0) + count;
      });
    drain();
    return { cache, now, reads, drain };
  }

  test('are exact for few reads, and add up to the reads of bursts and of keys that take turns', () => {
    const { cache, reads, drain } = watched();
    for (const key of ['rare', 'even', 'odd']) cache.set(key, '');
    cache.get('rare');
    drain();
    for (const round of range(100)) {
      for (const _ of range(round % 10 === 0 ? 20_000 : 3000)) cache.getMany(['even', 'odd']);
      drain();
    }
    expect(reads.rare).toBe(1);
    for (const key of ['even', 'odd']) expect(Math.abs(reads[key] / 470_000 - 1)).toBeLessThan(0.15);
  });

  test('end when the watcher has fallen silent', () => {
    const { cache, now } = watched();
    cache.get('key');
    expect(isSampling(cache)).toBe(true);
    now.mockReturnValue(Date.now() + 1001);
    cache.get('key');
    expect(isSampling(cache)).toBe(false);
  });
});

test('the biggest values and the prefixes of a small cache are exact', async () => {
  const place = operated();
  const cache = place.open();
  for (const id of range(3000)) cache.set(`user:${id}:name`, Buffer.alloc(id % 700));
  for (const [key, bytes] of Object.entries({ '/a/b:c': 90_000, '::x': 50_000, plain: 5000 })) {
    cache.set(key, Buffer.alloc(bytes));
  }
  const { hottest, biggest, prefixes } = await place.json('top', 'test', '--seconds', '0.01');
  expect(hottest).toEqual([]);
  expect(biggest.slice(0, 4)).toMatchObject([
    { key: '/a/b:c', bytes: 90_000 },
    { key: '::x' },
    { key: 'plain' },
    { bytes: 699 },
  ]);
  expect(prefixes.map(({ prefix, entries }) => `${entries} ${prefix}`)).toEqual(['3000 user:', '1 /a/', '1 ::', '1 ']);
  expect(prefixes.reduce((sum, { bytes }) => sum + bytes, 0)).toBe(cache.stats().usedBytes);
});

heavyTest('the prefixes of a large cache are close, and say that they are sampled', async () => {
  const place = operated({ hardMaxCacheSize: 64 });
  const cache = place.open();
  for (let id = 0; id < 300_000; id++) cache.set(`${id % 3 === 0 ? 'few' : 'many'}:${id}`, '');
  const { stdout, stderr } = await place.run('top', 'test', '--json');
  const [many, few] = JSON.parse(stdout).prefixes;
  expect([many.entries / 200_000, few.entries / 100_000]).toEqual([expect.closeTo(1, 0.7), expect.closeTo(1, 0.7)]);
  expect(stderr).toContain('sampled');
});

test.runIf(HAS_TERMINAL).each([
  [120, 30, undefined],
  [44, 20, '1'],
])('the live screen fits %d by %d, refreshes, and is left with q; NO_COLOR is %s', async (columns, rows, NO_COLOR) => {
  const place = operated();
  const cache = place.open();
  const keys = range(60).map((id) => `${id}:\x07\x1b]0;${'日'.repeat(200)}`);
  for (const key of keys) cache.set(key, 'value');
  keepReading(() => cache.getMany(keys));
  const { child, output, ended } = place.onTerminal(['top', 'test'], { columns, rows, NO_COLOR });
  const screens = () => output.stdout.split('\x1b[H').slice(1);
  await until(() => screens().length >= 2);
  child.stdin.write('q');
  const { code, stdout } = await ended;
  const lines = stripVTControlCharacters(screens()[1]).split(/\r+\n/);
  expect([code, lines.length, Math.max(...lines.map(widthOf))]).toEqual([0, rows, columns]);
  expect(lines.join('\n')).toMatch(/Hottest keys \(sampled\)\n.*\d:\\u0007\\u001b]0;日.*Biggest.*prefix/s);
  expect([stdout.includes('\x07'), stdout.includes('\x1b[1m')]).toEqual([false, NO_COLOR === undefined]);
  expect(stdout.endsWith('\x1b[?25h\x1b[?1049l')).toBe(true);
});
