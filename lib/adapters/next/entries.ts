import { AsyncLocalStorage } from 'node:async_hooks';
import { deserialize, serialize } from 'node:v8';
import type { BigCache, BigCacheError } from '../../index.js';
import { Namespace } from '../namespace.js';
import { Revalidations } from './revalidations.js';

/** As an entry's `revalidate`, it tells Next.js to serve the entry once more and to compute it anew meanwhile. */
export const STALE = -1;

/** What both handlers store. */
export interface Entry<Content> {
  /** When the computation began, by the shared clock. Any later revalidation of a tag applies to the entry. */
  begunAt: number;
  tags: readonly string[];
  content: Content;
}

/** The entries of one handler, for all builds, with the revalidations that apply to them. */
export class Entries<Content> {
  /**
   * Runs a function outside the async context of the current request. While it prerenders, Next.js takes any call of
   * `Date.now` or of a random source for the page's own, and fails the page. The cache calls both.
   */
  readonly outsideRequest: <Result>(work: () => Result) => Result = AsyncLocalStorage.snapshot();

  /** They reach the entries of both handlers, in every build. */
  readonly revalidations: Revalidations;

  readonly #cache: BigCache;
  readonly #keys: Namespace;
  #hasWarned = false;

  constructor(cache: BigCache, prefix: string, kind: string) {
    this.#cache = cache;
    this.#keys = new Namespace(prefix, kind);
    this.revalidations = new Revalidations(cache, prefix);
  }

  /** The entry, unless one of its tags or of the reader's has expired it. */
  get(key: string, readerTags: readonly string[]): { entry: Entry<Content>; isStale: boolean } | undefined {
    const bytes = this.#cache.get(this.#keys.key(key));
    if (bytes === undefined) {
      this.revalidations.track(readerTags);
      return undefined;
    }
    const entry: Entry<Content> = deserialize(bytes);
    const { expiredAt, staleAt } = this.revalidations.cutoffs([...entry.tags, ...readerTags]);
    return entry.begunAt < expiredAt ? undefined : { entry, isStale: entry.begunAt < staleAt };
  }

  /** Stores the entry for `ttl` milliseconds. If it cannot be stored, the old one is removed all the same. */
  set(key: string, entry: Entry<Content>, ttl: number): void {
    const cacheKey = this.#keys.key(key);
    if (!(ttl > 0)) {
      this.#cache.delete(cacheKey);
      return;
    }
    this.revalidations.track(entry.tags);
    try {
      // V8's format holds a Buffer as its bytes, also inside a Map.
      this.#cache.set(cacheKey, serialize(entry), { ttl });
    } catch (error) {
      if ((error as BigCacheError).code !== 'ERR_ENTRY_TOO_BIG') throw error;
      this.#cache.delete(cacheKey);
      if (!this.#hasWarned) process.emitWarning(`a Next.js entry is not cached: ${(error as Error).message}`);
      this.#hasWarned = true;
    }
    this.revalidations.renewSummary();
  }
}
