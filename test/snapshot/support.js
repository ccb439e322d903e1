import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { BigCache } from 'bigcache';
import { onTestFinished } from 'vitest';

export const MIB = 2 ** 20;

/** The path of a file in fixtures/. */
export const fixture = (name) => fileURLToPath(new URL(`fixtures/${name}`, import.meta.url));

/** A cache that is closed when the test ends. */
export function newCache(config) {
  const cache = BigCache.create({ cleanWindow: 0, ...config });
  onTestFinished(() => cache.close());
  return cache;
}

/** A path in an empty folder that is removed when the test ends. */
export function newPath() {
  const folder = mkdtempSync(join(tmpdir(), 'bigcache-snapshot-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return join(folder, 'cache.snap');
}

/** The value that {@link fill} gives a key. */
export const valueFor = (key, bytes) => Buffer.alloc(bytes, `${key};`);

/** Sets `key0`, `key1` and so on. */
export function fill(cache, count, bytes = 100) {
  for (let id = 0; id < count; id++) cache.set(`key${id}`, valueFor(`key${id}`, bytes));
  return cache;
}

/** The keys whose values are not those of {@link fill}. */
export function wrongKeys(cache, bytes = 100) {
  return [...cache.keys()].filter((key) => !cache.get(key).equals(valueFor(key, bytes)));
}

/** All of a small cache, for comparing. */
export const contentsOf = (cache) => new Map([...cache].map(([key, value]) => [key, value.toString('base64')]));
