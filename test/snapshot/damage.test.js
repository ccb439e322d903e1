import { spawnSync } from 'node:child_process';
import { readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { xxh64 } from '@node-rs/xxhash';
import { BigCacheError } from 'bigcache';
import { loadSnapshot, saveSnapshot } from 'bigcache/snapshot';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { bySet } from '../support/sets.js';
import { encodeFile, encodeRecords, fileOf, HEADER_BYTES, splitBlocks, u32, u64 } from './spec.js';
import { fill, MIB, newCache, newPath, valueFor, wrongKeys } from './support.js';

const DAMAGED = 'ERR_SNAPSHOT_DAMAGED';
const VALUE_BYTES = 9;
const record = (key, terms) => ({ key, value: valueFor(key, VALUE_BYTES), ...terms });
const BLOCKS = [
  [record('a'), record('é', { deadline: 5000, grace: 1, cost: 2 })],
  [record('\udc00', { tags: ['t', '\ud800'] })],
  [record('b'), record('c')],
].map(encodeRecords);
const SOUND = encodeFile(BLOCKS);

/** With a clock of its own a cache loads on this thread, so thousands of files take no thousands of pools. */
function loader() {
  const [cache, path] = [newCache({ clock: () => 0, shards: 1, hardMaxCacheSize: 4 }), newPath()];
  const load = (file) => {
    cache.reset();
    writeFileSync(path, file);
    return loadSnapshot(cache, path).catch((error) => error);
  };
  const expectRefusal = async (file, code) => {
    const error = await load(file);
    expect(error).toBeInstanceOf(BigCacheError);
    expect(error.code).toMatch(code);
    expect(error.message).toContain(path);
    expect(wrongKeys(cache, VALUE_BYTES)).toEqual([]);
  };
  return { cache, path, load, expectRefusal };
}

function flipped(file, at, mask = 1) {
  const copy = Buffer.from(file);
  copy[at] ^= mask;
  return copy;
}

describe('a damaged file', () => {
  test('loads while it is sound', async () => {
    expect(await loader().load(SOUND)).toEqual({ entries: 5, bytes: SOUND.length });
  });

  test('is refused, wherever it is cut', async () => {
    const { expectRefusal } = loader();
    for (let length = 0; length < SOUND.length; length++) await expectRefusal(SOUND.subarray(0, length), DAMAGED);
  });

  test('is refused, whichever byte is flipped', async () => {
    const { expectRefusal } = loader();
    for (let at = 0; at < SOUND.length; at++) {
      await expectRefusal(flipped(SOUND, at, 1 << (at % 8)), at < 12 ? /^ERR_SNAPSHOT/ : DAMAGED);
    }
  });

  // The blocks have one size, so that only their checksums can tell them apart.
  const alike = (id) =>
    encodeFile(
      ['a', 'b', 'c'].map((key) => encodeRecords([record(key)])),
      { id },
    );
  const [a, b, c] = splitBlocks(alike(1n));
  test.each([
    ['dropped', [a, c]],
    ['added', [a, b, c, c]],
    ['repeated in the place of another', [a, a, c]],
    ['swapped', [b, a, c]],
    ['zeroed', [a, Buffer.alloc(b.length), c]],
    ['from another save', [a, splitBlocks(alike(2n))[1], c]],
  ])('is refused with a block %s', async (_, blocks) => {
    await loader().expectRefusal(Buffer.concat([alike(1n).subarray(0, HEADER_BYTES), ...blocks]), DAMAGED);
  });

  test.each([
    ['cut short', (file) => file.subarray(0, -1)],
    ['flipped early', (file) => flipped(file, 1000)],
    ['flipped late', (file) => flipped(file, file.length - 1)],
  ])('of many blocks, %s, leaves right values and a usable cache', async (_, damage) => {
    const [path, cache] = [newPath(), newCache()];
    const count = bySet(500, 2000);
    await saveSnapshot(fill(newCache(), count, 10_000), path);
    writeFileSync(path, damage(readFileSync(path)));
    const error = await loadSnapshot(cache, path).catch((error) => error);
    expect(error).toBeInstanceOf(BigCacheError);
    expect(error.code).toBe(DAMAGED);
    expect(wrongKeys(cache, 10_000)).toEqual([]);
    expect([fill(cache, count, 10_000).len(), cache.stats().recoveries]).toEqual([count, 0]);
  });

  test('is refused if it is cut while it loads', async () => {
    const path = newPath();
    writeFileSync(path, SOUND);
    const onProgress = () => truncateSync(path, 100);
    await expect(loadSnapshot(newCache(), path, { onProgress })).rejects.toMatchObject({ code: DAMAGED });
  });

  test('is refused with a flip in a long block, even one that the cache has no room for', async () => {
    const { expectRefusal } = loader();
    for (const bytes of [2 * MIB, 5 * MIB]) {
      await expectRefusal(flipped(fileOf([{ key: 'long', value: Buffer.alloc(bytes) }]), bytes), DAMAGED);
    }
  });

  test('gets no memory for a length that it claims', async () => {
    const { cache, path } = loader();
    const size = 64 * MIB;
    const header = Buffer.concat([SOUND.subarray(0, 24), u64(size), u64(1)]);
    const { body } = encodeRecords([{ key: 'long', valueLength: size - 88 }]);
    writeFileSync(path, Buffer.concat([header, u64(xxh64(header)), u64(0), u64(size - HEADER_BYTES), u64(1), body]));
    truncateSync(path, size);
    const allocate = vi.spyOn(Buffer, 'allocUnsafeSlow');
    onTestFinished(() => allocate.mockRestore());
    await expect(loadSnapshot(cache, path)).rejects.toThrow(/block at byte 48 fails its checksum/);
    expect(Math.max(...allocate.mock.calls.flat())).toBe(MIB);
  });
});

describe('right checksums over wrong contents', () => {
  const one = (terms) => fileOf([record('a', terms)]);
  const long = { key: 'a', value: Buffer.alloc(2 * MIB) };
  test.each([
    ['unknown flags', one({ flags: 128 })],
    ['a value past the block', one({ valueLength: 2 ** 32 - 1 })],
    ['a key past the block', one({ key: u32(2 ** 31 - 1) })],
    ['a key that is not UTF-8', one({ key: Buffer.concat([u32(1), Buffer.of(0xff)]) })],
    ['half a UTF-16 unit', one({ key: Buffer.concat([u32(2 ** 31 + 1), Buffer.of(97)]) })],
    ['a deadline of NaN', one({ deadline: Number.NaN })],
    ['a negative grace', one({ deadline: 5000, grace: -1 })],
    ['a negative stale period', one({ deadline: 5000, staleIfError: -1 })],
    ['a negative cost', one({ cost: -1 })],
    ['an infinite cost', one({ cost: Number.POSITIVE_INFINITY })],
    ['more records than bytes', encodeFile([{ ...BLOCKS[0], entries: 2 ** 32 - 1 }])],
    ['more bytes than records', encodeFile([{ ...BLOCKS[0], entries: 1 }])],
    ['an empty block', fileOf([])],
    ['a wrong total', encodeFile(BLOCKS, { entries: 6 })],
    ['two records in a long block', fileOf([long, record('b')])],
    ['a long block for a short value', fileOf([{ ...long, valueLength: 5 }])],
    ['version 0', encodeFile(BLOCKS, { version: 0 })],
  ])('%s', async (_, file) => {
    await loader().expectRefusal(file, DAMAGED);
  });

  test.each([
    ['key', { key: 'k'.repeat(70_000) }],
    ['tag', { key: 'k', tags: ['t'.repeat(2000)] }],
    ['list of tags', { key: 'k', tags: Array.from({ length: 300 }, (_, index) => `${index}`) }],
  ])("a %s beyond this release's limit is skipped", async (_, beyond) => {
    const { cache, load } = loader();
    expect(await load(fileOf([beyond, record('a')]))).toMatchObject({ entries: 1 });
    expect([...cache.keys()]).toEqual(['a']);
  });
});

describe('fuzzing', () => {
  const bytes = fc.oneof(fc.uint8Array({ maxLength: 9 }), fc.constantFrom(u32(2 ** 32 - 1), u32(2 ** 31), u64(0)));
  const edits = fc.array(fc.record({ at: fc.nat(), cut: fc.nat(9), bytes, keepLength: fc.boolean() }), {
    minLength: 1,
    maxLength: 3,
  });
  const edited = (original, list) =>
    list.reduce((file, { at, cut, bytes, keepLength }) => {
      const start = at % (file.length + 1);
      return Buffer.concat([file.subarray(0, start), bytes, file.subarray(start + (keepLength ? bytes.length : cut))]);
    }, original);
  const RUNS = { seed: 5, numRuns: bySet(150, 600) };

  test('any change to a file is refused', async () => {
    const { expectRefusal } = loader();
    const property = fc.asyncProperty(edits, async (list) => {
      const file = edited(SOUND, list);
      fc.pre(!file.equals(SOUND));
      await expectRefusal(file, /^ERR_SNAPSHOT/);
    });
    await fc.assert(property, RUNS);
  });

  test('any records under right checksums load or are refused, and the cache stays sound', async () => {
    const { cache, load } = loader();
    const outcomes = new Set();
    const property = fc.asyncProperty(fc.constantFrom(...BLOCKS), edits, async ({ body, entries }, list) => {
      const result = await load(encodeFile([{ body: edited(body, list), entries }]));
      outcomes.add(result instanceof Error ? result.code : 'loaded');
      if (!(result instanceof Error)) expect(cache.len()).toBe(result.entries);
      for (const [key, value] of cache) expect(cache.get(key)).toEqual(value);
    });
    await fc.assert(property, RUNS);
    expect(outcomes).toEqual(new Set(['loaded', DAMAGED]));
  });
});

describe('other files', () => {
  test('a newer version is named', async () => {
    const error = await loader().load(encodeFile(BLOCKS, { version: 3 }));
    expect(error).toMatchObject({ code: 'ERR_SNAPSHOT_VERSION', message: expect.stringContaining('version 3') });
  });

  test.each(['{}', 'REDIS0011'.repeat(100)])('another format is foreign', async (contents) => {
    await loader().expectRefusal(contents, 'ERR_SNAPSHOT_FOREIGN');
  });

  test('a folder is foreign', async () => {
    await expect(loadSnapshot(newCache(), dirname(newPath()))).rejects.toMatchObject({ code: 'ERR_SNAPSHOT_FOREIGN' });
  });

  test.skipIf(process.platform === 'win32')('a named pipe is refused, not waited for or replaced', async () => {
    const path = newPath();
    spawnSync('mkfifo', [path]);
    await expect(loadSnapshot(newCache(), path)).rejects.toMatchObject({ code: 'ERR_SNAPSHOT_FOREIGN' });
    await expect(saveSnapshot(newCache(), path)).rejects.toMatchObject({ code: 'ERR_INVALID_ARGUMENT' });
  });

  test('a missing file is ENOENT', async () => {
    await expect(loadSnapshot(newCache(), newPath())).rejects.toMatchObject({ code: 'ENOENT' });
  });
});
