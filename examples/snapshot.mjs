import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { BigCache } from 'bigcache';
import { loadSnapshot, saveSnapshot } from 'bigcache/snapshot';

const path = process.argv[2] ?? join(tmpdir(), 'bigcache-example.snap');
const cache = BigCache.create({ hardMaxCacheSize: 64 });

try {
  const { entries } = await loadSnapshot(cache, path);
  console.log(`warm start; entries: ${entries}`);
} catch (error) {
  if (error.code !== 'ENOENT') throw error;
  console.log('cold start');
}

cache.set(`run:${Date.now()}`, 'was here', { ttl: 60_000 });

const { entries, bytes } = await saveSnapshot(cache, path, { signal: AbortSignal.timeout(25_000) });
console.log(`saved; entries: ${entries}, bytes: ${bytes}`);
cache.close();
