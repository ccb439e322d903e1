import { AsyncLocalStorage } from 'node:async_hooks';
import { deserialize, serialize } from 'node:v8';
import type { BigCache } from '../../index.js';
import { hasCode } from '../../internal.js';
import { Namespace } from '../namespace.js';
import { FOREVER, Revalidations } from './revalidations.js';

/** As an entry's `revalidate`, it tells Next.js to serve the entry once more and to compute it anew meanwhile. */
export const STALE = -1;

/** What both handlers store. */
export interface Entry<Content> {
  /** When the computation began, by the shared clock. Any later revalidation of a tag applies to the entry. */
  begunAt: number;
  tags: readonly string[];
  content: Content;
}

/** An entry, and what the revalidations of its tags and of the reader's mean for it. */
export interface Found<Content> {
  entry: Entry<Content>;
  /** The entry as it is stored. */
  bytes: Buffer;
  isExpired: boolean;
  isStale: boolean;
  /** When one of those tags was last revalidated, or 0. */
  revalidatedAt: number;
}

/** The entries of one handler, for all builds, with the revalidations that apply to them. */
export class Entries<Content> {
  /**
   * Runs a function outside the async context of the current request. While it prerenders, Next.js takes any call of
   * `Date.now` or of a random source for the page's own, and fails the page. The cache calls both.
   */
  readonly outsideRequest: <Result>(work: () => Result) => Result = AsyncLocalStorage.snapshot();

  /** Revalidations apply to the entries of both handlers, in every build. */
  readonly revalidations: Revalidations;

  readonly #cache: BigCache;
  readonly #keys: Namespace;
  #hasWarned = false;

  constructor(cache: BigCache, prefix: string, kind: string) {
    this.#cache = cache;
    this.#keys = new Namespace(prefix, kind);
    this.revalidations = new Revalidations(cache, prefix);
  }

  get(key: string, readerTags: readonly string[]): Found<Content> | undefined {
    const found = this.#find(this.#keys.key(key), readerTags);
    // The reader will compute the entry and store it, and `set` is not told all of the reader's tags.
    if (found === undefined || found.isExpired) this.revalidations.renew(readerTags);
    return found;
  }

  /** Stores the entry for `ttl` milliseconds. If it cannot be stored, the old one is removed all the same. */
  set(key: string, entry: Entry<Content>, ttl: number): void {
    const cacheKey = this.#keys.key(key);
    const isStored = ttl > 0 && this.#write(entry, (bytes) => this.#cache.set(cacheKey, bytes, { ttl }));
    if (!isStored) this.#cache.delete(cacheKey);
  }

  /** Stores the entry for good, unless another has been stored since `get` returned `found`. */
  setIfUnchanged(key: string, entry: Entry<Content>, found: Found<Content> | undefined): void {
    const cacheKey = this.#keys.key(key);
    this.#write(entry, (bytes) =>
      found
        ? this.#cache.compareAndSet(cacheKey, found.bytes, bytes, FOREVER)
        : this.#cache.setIfAbsent(cacheKey, bytes, FOREVER),
    );
  }

  #find(cacheKey: string, readerTags: readonly string[]): Found<Content> | undefined {
    const bytes = this.#cache.get(cacheKey);
    if (bytes === undefined) return undefined;
    const entry = decode<Content>(bytes);
    if (entry === undefined) {
      this.#cache.delete(cacheKey);
      return undefined;
    }
    const { expiredAt, staleAt } = this.revalidations.cutoffs([...entry.tags, ...readerTags]);
    const { begunAt } = entry;
    return { entry, bytes, isExpired: begunAt < expiredAt, isStale: begunAt < staleAt, revalidatedAt: staleAt };
  }

  /** Returns false if the entry is too large. */
  #write(entry: Entry<Content>, store: (bytes: Buffer) => unknown): boolean {
    try {
      // V8's format holds a Buffer as its bytes, also inside a Map.
      store(serialize(entry));
    } catch (error) {
      if (!hasCode(error, 'ERR_ENTRY_TOO_BIG')) throw error;
      if (!this.#hasWarned) process.emitWarning(`a Next.js entry is not cached: ${(error as Error).message}`);
      this.#hasWarned = true;
      return false;
    }
    this.revalidations.renew(entry.tags);
    this.revalidations.renewSummaries();
    return true;
  }
}

/** Returns `undefined` for bytes that are not an entry. */
function decode<Content>(bytes: Buffer): Entry<Content> | undefined {
  try {
    // The Buffers of the result are views of the input. A small input shares its memory with other values, and a
    // caller who sent on such a view's `buffer` would send those too.
    const entry = deserialize(bytes.length === bytes.buffer.byteLength ? bytes : new Uint8Array(bytes));
    return typeof entry.begunAt === 'number' && Array.isArray(entry.tags) && entry.content ? entry : undefined;
  } catch {
    return undefined;
  }
}
