import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { BigCache } from 'bigcache';
import type { Engine } from '../../../dist/lib/internal.js';
import { type Context, keyOf, ROOT } from '../../harness/index.js';
import type { Config } from './replay.js';

// No public member tells the sketch from the rest of the memory.
const { engineOf }: { engineOf(cache: BigCache): Engine } = await import(
  pathToFileURL(join(ROOT, 'dist/lib/internal.js')).href
);

const WRITES = 300_000;
const BYTES_TARGET = { atMost: 8 };

const CASES: readonly [string, Config][] = [
  ['1,000 entries', { maxCost: 1000 }],
  ['100,000 entries', { maxCost: 100_000 }],
  ['16 MiB of 100-byte values', { hardMaxCacheSize: 16 }],
];

/** The pages of the sketches, which are all the memory that the policy has, for each entry of a full cache. */
export function reportMemory(context: Context): void {
  const value = Buffer.alloc(100);
  for (const [name, config] of CASES) {
    const cache = BigCache.create({ ...config, policy: 'tinylfu' });
    for (let id = 0; id < WRITES; id++) cache.set(keyOf(id), value);
    const { shards, settings } = engineOf(cache).store;
    const pages = shards.reduce((sum, shard) => sum + shard.sketch.pageCount, 0);
    context.report({
      measure: `the policy's memory for each entry, ${name}`,
      value: (pages * settings.pageBytes) / cache.len(),
      unit: 'B',
      target: BYTES_TARGET,
    });
    cache.close();
  }
}
