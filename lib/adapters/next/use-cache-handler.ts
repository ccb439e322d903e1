import type { BigCache } from '../../index.js';
import { ownCopy } from '../../internal.js';
import { type AdapterOptions, checkedPrefix } from '../namespace.js';
import { identifyBuild, isDevServer } from './build.js';
import { sharedNow, toLocal, toShared } from './clock.js';
import { Entries, STALE } from './entries.js';
import type { Durations } from './revalidations.js';

export interface UseCacheOptions extends AdapterOptions {
  /** The folder of the build, which Next.js does not tell this handler. Default: `.next` in the working directory. */
  distDir?: string | undefined;
}

/** The result of a `'use cache'` call. `timestamp` is when it began, in milliseconds; lifetimes are seconds. */
interface Result {
  value: ReadableStream<Uint8Array>;
  tags: string[];
  timestamp: number;
  stale: number;
  revalidate: number;
  expire: number;
}

/** What Next.js asks of the object in a `cacheHandlers` file. */
export interface UseCacheHandler {
  get(key: string, softTags?: string[]): Promise<Result | undefined>;
  set(key: string, pending: Promise<Result>): Promise<void>;
  refreshTags(): Promise<void>;
  getExpiration(tags: string[]): Promise<number>;
  updateTags(tags: string[], durations?: Durations): Promise<void>;
}

type Content = Omit<Result, 'value' | 'tags'> & { body: Buffer };

const ourHandlers = new WeakSet<object>();

/** Gives the object to export from a file in Next.js's `cacheHandlers`. It holds the results of `'use cache'`. */
export function createUseCacheHandler(cache: BigCache, options: UseCacheOptions = {}): UseCacheHandler {
  const prefix = checkedPrefix(cache, options, ['distDir']);
  const { distDir = '.next' } = options;
  const entries = new Entries<Content>(cache, prefix, 'next-use-cache');
  const build = identifyBuild(distDir).id;
  const { revalidations, outsideRequest } = entries;
  const createdAt = revalidations.begin();
  /** The latest unfinished `set` of each key, which a `get` must wait for. These promises never reject. */
  const writes = new Map<string, Promise<void>>();

  function read(key: string, softTags: string[]): Result | undefined {
    const found = entries.get(`${build} ${key}`, softTags);
    if (found === undefined || found.isExpired) {
      revalidations.begin();
      return undefined;
    }
    const { body, timestamp, stale, revalidate, expire } = found.entry.content;
    return {
      value: streamOf(body),
      tags: [...found.entry.tags],
      timestamp: toLocal(timestamp),
      stale,
      revalidate: found.isStale ? STALE : revalidate,
      expire,
    };
  }

  async function write(key: string, pending: Promise<Result>): Promise<void> {
    const whole = await collect(pending);
    if (whole === undefined) return;
    const { tags, stale, revalidate, expire } = whole.result;
    const now = sharedNow();
    const timestamp = toShared(whole.result.timestamp);
    const content = { body: whole.body, timestamp, stale, revalidate, expire };
    // The call began between these two times, however coarse the clock that gave its timestamp.
    const begunAt = Math.min(Math.max(timestamp, createdAt), now);
    // As in Next.js's own cache, only the dev server gets a result after its `revalidate` time.
    const lifetime = isDevServer() ? expire : Math.min(revalidate, expire);
    entries.set(`${build} ${key}`, { begunAt, tags, content }, timestamp + lifetime * 1000 - now);
  }

  const handler: UseCacheHandler = {
    async get(key, softTags = []) {
      if (writes.has(key)) await writes.get(key);
      return outsideRequest(() => read(key, softTags));
    },

    set(key, pending) {
      const written = outsideRequest(() => write(key, pending));
      const settled: Promise<void> = Promise.allSettled([written]).then(() => {
        if (writes.get(key) === settled) writes.delete(key);
      });
      writes.set(key, settled);
      return written;
    },

    // There is no copy of the tags to refresh: each `get` reads them from the cache.
    async refreshTags() {},

    // Infinity asks Next.js to leave the soft tags to `get`. The dev server answers from copies of its own before it
    // calls `get`, so it needs the time.
    async getExpiration(tags) {
      return isDevServer() ? outsideRequest(() => toLocal(revalidations.cutoffs(tags).expiredAt)) : Infinity;
    },

    async updateTags(tags, durations) {
      outsideRequest(() => revalidations.revalidate(tags, durations));
    },
  };
  ourHandlers.add(handler);
  return handler;
}

/**
 * Where a config names one of our handlers as `default`, and none as `remote`, this makes it serve both. Next.js would
 * keep the results of `'use cache: remote'` in each process, where the revalidations of other processes miss them.
 */
export function coverRemoteCache(): void {
  const byKind: Map<string, object> | undefined = Reflect.get(globalThis, Symbol.for('@next/cache-handlers-map'));
  const [builtIn] = Reflect.get(globalThis, Symbol.for('@next/cache-handlers-set')) ?? [];
  const handler = byKind?.get('default');
  if (handler && ourHandlers.has(handler) && byKind?.get('remote') === builtIn) byKind?.set('remote', handler);
}

/** The result with all its bytes, or `undefined` if it failed. Next.js reports that failure itself. */
async function collect(pending: Promise<Result>): Promise<{ result: Result; body: Buffer } | undefined> {
  try {
    const result = await pending;
    const pieces: Uint8Array[] = [];
    // Each piece is copied at once, since the stream may use its memory again for the next.
    for await (const piece of result.value) pieces.push(Buffer.from(piece));
    return { result, body: Buffer.concat(pieces) };
  } catch {
    return undefined;
  }
}

function streamOf(body: Buffer): ReadableStream<Uint8Array> {
  return new ReadableStream({
    start(controller) {
      // The reader gets memory of its own, which it may keep or transfer.
      controller.enqueue(ownCopy(body));
      controller.close();
    },
  });
}
