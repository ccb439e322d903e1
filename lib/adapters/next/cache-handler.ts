import { dirname } from 'node:path';
import type { BigCache } from '../../index.js';
import { type AdapterOptions, checkedPrefix } from '../namespace.js';
import { acceptsLifetimes, buildId } from './build.js';
import { localNow, sharedNow, toLocal } from './clock.js';
import { Entries, STALE } from './entries.js';
import { type PackedValue, pack, tagsOf, unpack, type Value } from './value.js';

/** Most handlers serve one request. This bounds what the few that live on remember of renders that stored nothing. */
const MAX_RENDERS = 1024;

/** A page's lifetime, in seconds. */
interface CacheControl {
  revalidate: number | false;
  expire?: number | undefined;
}

interface GetContext {
  kind?: string;
  revalidate?: number | false | undefined;
  tags?: string[] | undefined;
  softTags?: string[] | undefined;
}

interface SetContext {
  fetchCache?: boolean | undefined;
  tags?: string[] | undefined;
  cacheControl?: CacheControl | undefined;
}

interface Hit {
  lastModified: number;
  value: Value | null;
  cacheControl?: CacheControl | undefined;
}

/** What Next.js asks of the class in its `cacheHandler` file. */
export interface CacheHandler {
  get(key: string, context?: GetContext): Promise<Hit | null>;
  set(key: string, value: Value | null, context?: SetContext): Promise<void>;
  revalidateTag(tags: string | string[], durations?: { expire?: number | undefined }): Promise<void>;
  resetRequestCache(): void;
}

type CacheHandlerClass = new (context?: { serverDistDir?: string | undefined }) => CacheHandler;

interface Content {
  storedAt: number;
  value: PackedValue;
  cacheControl: CacheControl | undefined;
}

interface Build {
  id: string;
  acceptsLifetimes: boolean;
}

/** Gives the class to export from Next.js's `cacheHandler` file. It holds pages, routes, images and cached fetches. */
export function createCacheHandler(cache: BigCache, options: AdapterOptions = {}): CacheHandlerClass {
  const entries = new Entries<Content>(cache, checkedPrefix(cache, options), 'next');
  // A folder is looked at once, since a new build may replace it while this process still runs the old one.
  const builds = new Map<string | undefined, Build>();

  return class BigCacheHandler extends Handler {
    constructor({ serverDistDir }: { serverDistDir?: string | undefined } = {}) {
      if (!builds.has(serverDistDir)) {
        const distDir = serverDistDir && dirname(serverDistDir);
        const id = entries.outsideRequest(() => buildId(distDir));
        builds.set(serverDistDir, { id, acceptsLifetimes: acceptsLifetimes(distDir) });
      }
      super(entries, builds.get(serverDistDir)!);
    }
  };
}

class Handler implements CacheHandler {
  readonly #entries: Entries<Content>;
  readonly #build: Build;
  /**
   * When each render began that this handler's answers have called for. `set` is not told, and without it a page that
   * read its data before a revalidation, and was stored after it, would pass for new.
   */
  readonly #renders = new Map<string, number>();

  constructor(entries: Entries<Content>, build: Build) {
    this.#entries = entries;
    this.#build = build;
  }

  async get(key: string, context: GetContext = {}): Promise<Hit | null> {
    return this.#entries.outsideRequest(() => {
      const hit = this.#lookUp(key, context);
      if (hit === null || localNow() > hit.lastModified + secondsFresh(hit, context) * 1000) {
        if (this.#renders.size >= MAX_RENDERS) this.#renders.delete(this.#renders.keys().next().value!);
        this.#renders.set(key, this.#entries.revalidations.begin());
      }
      return hit;
    });
  }

  async set(key: string, value: Value | null, { tags = [], cacheControl }: SetContext = {}): Promise<void> {
    this.#entries.outsideRequest(() => {
      const begunAt = this.#renders.get(key) ?? this.#entries.revalidations.begin();
      this.#renders.delete(key);
      const content = { storedAt: sharedNow(), value: pack(value), cacheControl };
      const ttl = (cacheControl?.expire ?? Infinity) * 1000;
      this.#entries.set(`${this.#build.id} ${key}`, { begunAt, tags: [...tagsOf(value), ...tags], content }, ttl);
    });
  }

  async revalidateTag(tags: string | string[], durations?: { expire?: number | undefined }): Promise<void> {
    this.#entries.outsideRequest(() => this.#entries.revalidations.revalidate([tags].flat(), durations));
  }

  /** Nothing is kept for a request that would have to be forgotten. */
  resetRequestCache(): void {}

  #lookUp(key: string, context: GetContext): Hit | null {
    const found = this.#entries.get(`${this.#build.id} ${key}`, [...(context.tags ?? []), ...(context.softTags ?? [])]);
    if (found === undefined) return null;
    const { storedAt, value, cacheControl } = found.entry.content;
    const hit = { lastModified: toLocal(storedAt), value: unpack(value), cacheControl };
    if (!found.isStale) return hit;

    // A handler cannot call an entry stale. It can only make it look older than its lifetime.
    if (hit.value?.kind === 'FETCH') {
      // Next.js reads the lifetime from the context once this returns. An earlier `lastModified` would not do here:
      // Next.js holds it against the tags that this process has expired before, and would make a miss of it.
      context.revalidate = hit.value.revalidate = STALE;
      return hit;
    }
    if (secondsFresh(hit, context) === Infinity) {
      if (!this.#build.acceptsLifetimes) return null;
      hit.cacheControl = { revalidate: 1, expire: cacheControl?.expire };
    }
    hit.lastModified = Math.min(hit.lastModified, localNow() - secondsFresh(hit, context) * 1000 - 1);
    return hit;
  }
}

/** For how long after `lastModified` Next.js serves this answer without rendering anew. */
function secondsFresh({ value, cacheControl }: Hit, context: GetContext): number {
  const seconds = value?.kind === 'FETCH' ? context.revalidate || value.revalidate : cacheControl?.revalidate;
  return typeof seconds === 'number' ? seconds : Infinity;
}
