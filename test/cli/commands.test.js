import fs from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { BigCache } from 'bigcache';
import { describe, expect, test } from 'vitest';
import { engineOf, Inspector } from '../../dist/lib/internal.js';
import { entryAt } from '../named/fixtures/contents.js';
import { IS_LINUX, until } from '../processes/support.js';
import { range } from '../support/caches.js';
import { heavyTest } from '../support/sets.js';
import { bigcache, HAS_TERMINAL, mistake, operated, stoppedInWrite } from './support.js';

const COMMANDS = ['ls', 'info', 'keys', 'get', 'del', 'top', 'resize', 'unlink'];
const ODD_KEYS = ['line\nbreak', '\x1b[31mred', 'nul\0', 'c1\x9b', 'bidi\u202e', 'half\ud800', '日本語', '-dash'];
const linesOf = (text) => text.split('\n').slice(0, -1);
const asJson = (value) => JSON.parse(JSON.stringify(value));
/** Most keys collide with others. */
const hasher = (key) => key.length;

heavyTest('each command has its help, and is in the general one and in the manual', async () => {
  const manual = fs.readFileSync(new URL('../../docs/operating.md', import.meta.url), 'utf8');
  const [general, ...helps] = await Promise.all([bigcache('--help'), ...COMMANDS.map((name) => bigcache(name, '-h'))]);
  for (const [index, name] of COMMANDS.entries()) {
    expect(helps[index]).toMatchObject({ code: 0, stdout: expect.stringContaining(`Usage: bigcache ${name} `) });
    expect(general.stdout).toContain(`\n  ${name} `);
    for (const [flag] of helps[index].stdout.matchAll(/--[a-z]+/g)) expect(manual).toContain(flag);
  }
});

test('ls and info show a cache and its living holders', async () => {
  const place = operated({ policy: 'tinylfu', lifeWindow: 5_400_000 });
  const cache = place.open();
  for (const id of range(1234)) cache.set(`${id}`, Buffer.alloc(4000));
  cache.getMany(['1', '2', '3', 'absent']);
  await (await place.join()).kill();
  const [list, text, listed, info] = await Promise.all([
    place.run('ls'),
    place.run('info', 'test'),
    place.json('ls'),
    place.json('info', 'test'),
  ]);
  expect(linesOf(list.stdout)[1].split(/ {2,}/)).toEqual(['test', '16 MiB', '30%', '1,234', `${process.pid}`]);
  expect(text.stdout).toMatch(/Policy +tinylfu\nLifetime +1h30m\n.*3 hits \(75.0%\), 1 misses/s);
  expect(listed).toEqual([asJson(cache.info())]);
  expect(info).toEqual(asJson({ ...cache.info(), entries: 1234, stats: cache.stats() }));
});

test('looking changes no byte of the entries, the policy or the statistics, whatever the clock', async () => {
  // By the system's clock, all these entries expired long ago.
  const place = operated({ policy: 'tinylfu', statsEnabled: true, shards: 1, cleanWindow: 0 });
  const cache = place.open({ clock: () => 1000, hasher });
  for (const id of range(300)) cache.set(`key:${id}`, 'value', { ttl: 5, tags: ['tag'] });
  const state = () => [
    cache.stats(),
    Buffer.from(engineOf(cache).store.shards[0].arena.words.slice().buffer).toString('hex'),
  ];
  const before = state();
  const lines = ['info test', 'keys test key:29', 'get test key:7', 'top test --seconds 0.1'];
  const results = await Promise.all(lines.map((line) => place.run(...line.split(' '))));
  expect(results.map(({ code }) => code)).toEqual([0, 0, 0, 0]);
  expect([linesOf(results[1].stdout).length, results[2].stdout]).toEqual([11, 'value']);
  const after = state();
  expect(after[0]).toEqual(before[0]);
  expect(after[1] === before[1]).toBe(true);
});

describe('keys', () => {
  test('gives the live keys as text, in a form that get and del take', async () => {
    const place = operated({ cleanWindow: 0 });
    const cache = place.open();
    for (const key of ODD_KEYS) cache.set(key, 'value');
    cache.set('invalidated', '', { tags: ['old'] });
    cache.set('expired', '', { ttl: 1 });
    cache.invalidateTags(['old']);
    const [text, json] = await Promise.all([place.run('keys', 'test'), place.run('keys', 'test', '--json')]);
    expect(text.stdout + json.stdout).toMatch(/^[\n -~日本語]+$/);
    expect(new Set(linesOf(json.stdout).map((line) => JSON.parse(line)))).toEqual(new Set(ODD_KEYS));
    expect((await place.run('get', 'test', 'nul\\u0000')).stdout).toBe('value');
    expect((await place.run('del', 'test', '--', ...linesOf(text.stdout))).stdout).toBe('Deleted 8 entries.\n');
    expect([...cache.keys()]).toEqual([]);
  });

  heavyTest('gives each key once during a resize, and ends quietly when its reader has had enough', async () => {
    const place = operated();
    const cache = place.open();
    const keys = range(40_000).map((id) => `a key of some length:${id}`);
    for (const key of keys) cache.set(key, '');
    const [whole, cutShort] = [place.start('keys', 'test'), place.start('keys', 'test')];
    cutShort.child.stdout.once('data', () => cutShort.child.stdout.destroy());
    whole.child.stdout.once('data', () => whole.child.stdout.pause());
    await until(() => whole.output.stdout);
    await cache.reconfigure({ hardMaxCacheSize: 512 });
    whole.child.stdout.resume();
    expect(linesOf((await whole.ended).stdout).sort()).toEqual(keys.sort());
    expect(await cutShort.ended).toMatchObject({ code: 0, stderr: '' });
  });
});

describe('get', () => {
  const BINARY = Buffer.from(range(200_000).map((index) => index * 7));

  test('gives a pipe the exact bytes, or with --json what inspect gives', async () => {
    const place = operated();
    const cache = place.open();
    cache.set('key', BINARY, { ttl: 600_000, cost: 3, tags: ['a', 'b'] });
    cache.set('', '');
    const [value, details, empty, miss] = await Promise.all([
      place.run('get', 'test', 'key'),
      place.json('get', 'test', 'key'),
      place.run('get', 'test', ''),
      place.run('get', 'test', 'no\x1bkey'),
    ]);
    expect(value.bytes.equals(BINARY)).toBe(true);
    expect(details).toEqual(cache.inspect('key'));
    expect(empty).toMatchObject({ code: 0, stdout: '' });
    expect(miss).toMatchObject(mistake(1, /has no key "no\\u001bkey"/));
  });

  test.runIf(HAS_TERMINAL)('gives a terminal text alone', async () => {
    const place = operated();
    place.open().setMany(Object.entries({ binary: BINARY, text: 'one\n\ttwo\x1b[2J\rthree' }));
    const [binary, text] = await Promise.all(
      ['binary', 'text'].map((key) => place.onTerminal(['get', 'test', key]).ended),
    );
    expect(binary.stdout).toMatch(/^bigcache: the value is binary \(195 KiB\)[ -~]*\r\n$/);
    expect(text.stdout).toBe('one\r\n\ttwo\\u001b[2J\\u000dthree\r\n');
  });
});

describe('del', () => {
  test.each([
    ['the built-in hasher', {}],
    ['a hasher', { hasher }],
  ])('removes keys, prefixes, tags or all under %s, and counts no deletes', async (_, config) => {
    const place = operated();
    const removed = [];
    const cache = place.open({ ...config, onRemove: (key) => removed.push(key) });
    for (const key of ['a', 'ab', 'b:1', 'b:2', 'c:1', 'd']) cache.set(key, '');
    for (const key of ['x', 'y', 'z']) cache.set(key, '', { tags: [`tag ${key}`] });
    const del = async (...args) => [(await place.run('del', 'test', ...args)).stdout, [...cache.keys()].sort().join()];
    expect(await del('a', 'absent')).toEqual(['Deleted 1 entry.\n', 'ab,b:1,b:2,c:1,d,x,y,z']);
    expect(await del('--prefix', 'b:', '--prefix=c')).toEqual(['Deleted 3 entries.\n', 'ab,d,x,y,z']);
    await cache.flush();
    expect(removed.sort()).toEqual(['a', 'b:1', 'b:2', 'c:1']);
    expect(await del('--tag', 'tag x', '--tag', 'tag y')).toEqual(['Deleted 2 entries.\n', 'ab,d,z']);
    expect((await del('--all'))[1]).toBe('');
    expect(cache.stats()).toMatchObject({ delHits: 0, delMisses: 0 });
  });

  test('keeps a load that is under way from storing its result', async () => {
    const place = operated();
    const cache = place.open();
    await cache.getOrLoad('key', () => place.run('del', 'test', 'key').then(() => 'outdated'));
    expect(cache.has('key')).toBe(false);
  });

  test('ends the loads of a prefix before it walks, so that none can store its result behind the walk', async () => {
    const place = operated({ shards: 1 });
    const cache = place.open();
    for (const id of range(10_000)) cache.set(`other:${id}`, '');
    const finish = [];
    const loads = range(100).map((id) => cache.getOrLoad(`user:${id}`, () => new Promise((end) => finish.push(end))));
    await until(() => finish.length === 100);
    const inspector = Inspector.open('test', place.directory);
    for (const { done } of inspector.removeWhere((key) => key.startsWith('user:'))) {
      if (done < 0.5) continue;
      for (const end of finish) end('outdated');
      await Promise.all(loads);
    }
    inspector.cache.close();
    expect(cache.len()).toBe(10_000);
  });
});

test('resize keeps the entries, and reminds of the config in the code', async () => {
  const place = operated();
  const cache = place.open();
  for (const id of range(2000)) cache.set(`${id}`, 'value');
  const { code, stdout } = await place.run('resize', 'test', '0.5g');
  expect([code, cache.info().config.hardMaxCacheSize, [...cache.keys()].length]).toEqual([0, 512, 2000]);
  expect(stdout).toMatch(/from 16 MiB to 512 MiB.*config in your code has not changed/s);
});

test('unlink removes a cache that nobody holds, and with --force one that is in use', async () => {
  const place = operated();
  const cache = place.open();
  BigCache.open('idle', { hardMaxCacheSize: 1, directory: place.directory }).close();
  const results = await Promise.all([place.run('unlink', 'idle'), place.run('unlink', 'test', '--force')]);
  expect(results).toMatchObject([{ code: 0 }, { code: 0, stdout: expect.stringContaining(`${process.pid}`) }]);
  expect([await place.json('ls'), cache.set('key', 'value')]).toEqual([[], true]);
});

test('a mistake gets one line, and loses nothing', async () => {
  const place = operated();
  const cache = place.open();
  cache.set('key', 'value');
  fs.writeFileSync(join(place.directory, 'bigcache-notes'), 'not a cache', { mode: 0o600 });
  const mistakes = [
    ['inof test', 2, /unknown command "inof"; did you mean info\?/],
    ['info tset', 1, /there is no cache "tset".*did you mean test\?/],
    ['unlink elsewhere', 1, /the caches are notes, test/],
    ['get test', 2, /KEY is missing/],
    ['unlink test other', 2, /unexpected argument "other"/],
    ['del test', 2, /nothing to delete/],
    ['del test --prefix=', 2, /pass --all/],
    ['del test key --all', 2, /only one of/],
    ['del test --tag none', 1, /nothing was deleted/],
    ['resize test 0', 2, /SIZE must be a size/],
    ['top test --seconds soon', 2, /--seconds must be/],
    ['unlink test', 1, new RegExp(`in use .*${process.pid}`)],
    ['unlink notes --force', 1, /not a cache/],
    [`ls --directory ${join(place.directory, 'absent')}`, 1, /cannot read the folder/],
  ];
  const [list, ...results] = await Promise.all([['ls'], ...mistakes].map(([line]) => place.run(...line.split(' '))));
  expect(results).toMatchObject(mistakes.map(([, code, words]) => mistake(code, words)));
  expect(list).toMatchObject({
    ...mistake(0, /bigcache-notes .*(not a cache|open to others)/),
    stdout: expect.stringContaining('test'),
  });
  expect(fs.readdirSync(place.directory).sort()).toEqual(['bigcache-notes', 'bigcache-test']);
  expect([cache.getString('key'), cache.info().config.hardMaxCacheSize]).toEqual(['value', 16]);
});

test.runIf(process.getuid?.() === 0)("another user's cache is named as such, and stays", async () => {
  const place = operated();
  const { path } = place.open().info();
  fs.chownSync(path, 12345, 12345);
  const results = await Promise.all([place.run('keys', 'test'), place.run('unlink', 'test', '--force')]);
  expect(results).toMatchObject(range(2).map(() => mistake(1, /another user .*run the command as that user/)));
  expect(fs.existsSync(path)).toBe(true);
});

test('a holder that is stopped in a write is named, and work that needs its lock waits for it', async () => {
  const place = operated({ cleanWindow: 0 });
  place.open().set('key', 'value');
  const peer = await stoppedInWrite(place, 'key');
  const notice = expect.stringContaining(`process ${peer.child.pid} is stopped`);
  const get = place.start('get', 'test', 'key');
  const results = await Promise.all([place.run('ls'), place.run('info', 'test', '--json'), place.run('top', 'test')]);
  expect(results).toMatchObject([{ stdout: notice }, { code: 0, stderr: notice }, { stdout: notice }]);
  await until(() => get.output.stderr);
  await peer.kill();
  expect(await get.ended).toMatchObject({ code: 0, stdout: 'value', stderr: notice });
});

// Only a folder in memory takes a file of another boot for a living cache.
test.runIf(IS_LINUX)(
  'the file of an older release can be looked into, and is neither migrated nor resized',
  async () => {
    const place = operated();
    const path = join(place.directory, 'bigcache-test');
    const start = gunzipSync(fs.readFileSync(new URL('../named/fixtures/version-1-fifo.gz', import.meta.url)));
    fs.writeFileSync(path, start, { mode: 0o600 });
    fs.truncateSync(path, 608_370_688);
    const { key, value } = entryAt(4);
    const [got, top, resized] = await Promise.all([
      place.run('get', 'test', key),
      place.run('top', 'test', '--seconds', '0.1'),
      place.run('resize', 'test', '64'),
    ]);
    expect([got.bytes, top.stdout]).toEqual([value, expect.stringContaining('of an older release')]);
    expect(resized).toMatchObject(mistake(1, /older release/));
    const [header] = await fs.createReadStream(path, { end: 16_383 }).toArray();
    expect(header.equals(start.subarray(0, 16_384))).toBe(true);
  },
);
