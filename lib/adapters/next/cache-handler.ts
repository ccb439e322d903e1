import { resolve } from 'node:path';
import type { BigCache } from '../../index.js';
import { type AdapterOptions, checkedPrefix } from '../namespace.js';
import { type Build, identifyBuild, isDevServer } from './build.js';
import { BuildOutput } from './build-output.js';
import { localNow, sharedNow, toLocal } from './clock.js';
import { Entries, type Found, STALE } from './entries.js';
import { ALWAYS_STALE, type Internals, isBefore16, loadInternals, versionIn } from './internals.js';
import { type Durations, deadlineOf } from './revalidations.js';
import { coverRemoteCache } from './use-cache-handler.js';
import {
  type CacheControl,
  type GetContext,
  type Hit,
  type PackedValue,
  pack,
  type SetContext,
  TAGS_HEADER,
  tagsOf,
  unpack,
  type Value,
} from './value.js';

/** Most handlers serve one request. This bounds what the few that live on remember of renders that stored nothing. */
const MAX_RENDERS = 1024;
/** As a page's `lastModified`, it makes Next.js render the page before it answers. */
const RENDER_FIRST = -1;

/** What Next.js asks of the class in its `cacheHandler` file. */
export interface CacheHandler {
  get(key: string, context?: GetContext): Promise<Hit | null>;
  set(key: string, value: Value | null, context?: SetContext): Promise<void>;
  revalidateTag(tags: string | string[], durations?: Durations): Promise<void>;
  resetRequestCache(): void;
}

export type CacheHandlerClass = new (context?: { serverDistDir?: string | undefined }) => CacheHandler;

interface Content {
  storedAt: number;
  value: PackedValue;
  cacheControl: CacheControl | undefined;
  /** Only in a copy of the build's output. Any revalidation after this time applies to it. */
  builtAt?: number;
}

/** What the handlers of one folder share. Something other than Next.js may call them, and then it is the build alone. */
interface App {
  build: Build;
  version?: string | undefined;
  next?: Internals | undefined;
  output?: BuildOutput | undefined;
}

/** Gives the class to export from Next.js's `cacheHandler` file. It holds pages, routes, images and cached fetches. */
export function createCacheHandler(cache: BigCache, options: AdapterOptions = {}): CacheHandlerClass {
  const prefix = checkedPrefix(cache, options);
  const entries = new Entries<Content>(cache, prefix, 'next');
  // A folder is looked at once, since a new build may replace it while this process still runs the old one.
  const apps = new Map<string | undefined, App>();

  function appIn(distDir: string | undefined): App {
    const build = identifyBuild(distDir);
    const version = distDir && versionIn(distDir);
    if (!distDir || !version) return { build };
    const next = loadInternals(distDir, version);
    const scope = `${cache.info().name ?? ''} ${prefix}`;
    const output = next && !isDevServer() ? new BuildOutput(distDir, build, next, scope) : undefined;
    return { build, version, next, output };
  }

  return class BigCacheHandler extends Handler {
    constructor({ serverDistDir }: { serverDistDir?: string | undefined } = {}) {
      const distDir = serverDistDir && resolve(serverDistDir, '..');
      const app = apps.get(distDir) ?? entries.outsideRequest(() => appIn(distDir));
      apps.set(distDir, app);
      super(entries, app);
      coverRemoteCache();
    }
  };
}

class Handler implements CacheHandler {
  readonly #entries: Entries<Content>;
  readonly #app: App;
  /**
   * When each render began that may follow from an answer of this handler. Next.js does not tell `set` that time.
   * Without it, a page that read its data before a revalidation, and was stored after it, would pass for new.
   */
  readonly #renders = new Map<string, number>();
  /** Each value that `get` returned, with the value as it was stored. After a failed render, Next.js sets it again. */
  readonly #served = new WeakMap<Value, Value>();

  constructor(entries: Entries<Content>, app: App) {
    this.#entries = entries;
    this.#app = app;
  }

  get(key: string, context: GetContext = {}): Promise<Hit | null> {
    return this.#entries.outsideRequest(async () => {
      const found = this.#entries.get(this.#key(key), tagsOfReader(context));
      const hit = isUsable(found) ? this.#fromCache(found, context) : await this.#fromBuild(key, context, found);
      if (hit && context.kind !== 'FETCH' && context.kind !== 'IMAGE')
        this.#app.next?.setLifetime(key, hit.cacheControl);
      // A page of the build may have a lifetime that only Next.js knows.
      const isSurelyFresh = isUsable(found) && !found.isStale && found.entry.content.builtAt === undefined;
      if (hit === null || !isSurelyFresh || localNow() > hit.lastModified + secondsFresh(hit, context) * 1000) {
        if (this.#renders.size >= MAX_RENDERS) this.#renders.delete(this.#renders.keys().next().value!);
        this.#renders.set(key, this.#entries.revalidations.begin());
      }
      return hit;
    });
  }

  set(key: string, given: Value | null, context: SetContext = {}): Promise<void> {
    return this.#entries.outsideRequest(async () => {
      const { tags = [], cacheControl } = context;
      const old = given && this.#served.get(given);
      const value = old ?? given;
      const begunAt = this.#renders.get(key) ?? this.#entries.revalidations.begin();
      this.#renders.delete(key);
      const content = { storedAt: sharedNow(), value: pack(value), cacheControl };
      // Next.js checks `expire` itself, and it answers differently for an expired page than for a missing one.
      const ttl = this.#app.next ? Infinity : (cacheControl?.expire ?? Infinity) * 1000;
      this.#entries.set(this.#key(key), { begunAt, tags: [...tagsOf(value), ...tags], content }, ttl);
      if (!old) await this.#app.output?.replace(key, value, context);
    });
  }

  async revalidateTag(tags: string | string[], durations?: Durations): Promise<void> {
    this.#entries.outsideRequest(() => {
      const list = [tags].flat();
      // The note comes first, so that the cache's records can be lost from the moment they are written.
      this.#app.output?.revalidate(list, deadlineOf(sharedNow(), durations));
      this.#entries.revalidations.revalidate(list, durations);
    });
  }

  /** Nothing is kept for a request that would have to be forgotten. */
  resetRequestCache(): void {}

  #key(key: string): string {
    return `${this.#app.build.id} ${key}`;
  }

  #fromCache({ entry, isStale }: Found<Content>, context: GetContext): Hit | null {
    const { storedAt, value, cacheControl } = entry.content;
    return this.#serve({ lastModified: toLocal(storedAt), value: unpack(value), cacheControl }, isStale, context);
  }

  /** Answers a miss from the build's output. `unusable` is what the cache had for the key, if anything. */
  async #fromBuild(key: string, context: GetContext, unusable: Found<Content> | undefined): Promise<Hit | null> {
    const { output, build } = this.#app;
    if (output === undefined) return null;
    const { revalidations } = this.#entries;
    const rendered = unusable?.entry.content.builtAt === undefined ? unusable?.entry : undefined;
    if (rendered && hasPassed(revalidations.deadlinesSince(rendered.begunAt, rendered.tags))) return null;

    const built = await output.read(key, context);
    const renderFirst = { lastModified: RENDER_FIRST, value: built?.value ?? null };
    if (built === null) return context.kind === 'PAGES' && output.isReplaced(key) ? renderFirst : null;
    const begunAt = revalidations.begin();
    const builtAt = Math.min(Math.max(built.lastModified, build.installedAt), begunAt);
    const tags = [...tagsOf(built.value), ...tagsOfReader(context)];
    const deadlines = [...revalidations.deadlinesSince(builtAt, tags), ...output.deadlines(tags)];
    if (hasPassed(deadlines)) return null;
    // A newer value was lost. For a page, a plain miss would not do: with `dynamicParams = false`, 16.3 answers 404.
    if (rendered || output.isReplaced(key)) {
      return context.kind === 'FETCH' ? null : this.#serve(renderFirst, false, context);
    }

    if (deadlines.length === 0 && !output.isRebuilt()) {
      const { lastModified: storedAt, value, cacheControl } = built;
      const content = { storedAt, value: pack(value), cacheControl, builtAt };
      this.#entries.setIfUnchanged(this.#key(key), { begunAt, tags: tagsOf(value), content }, unusable);
    }
    return this.#serve(built, deadlines.length > 0, context);
  }

  #serve(hit: Hit, isStale: boolean, context: GetContext): Hit | null {
    const served = isStale ? this.#asStale(hit, context) : hit;
    if (served?.value && hit.value) this.#served.set(served.value, hit.value);
    return served;
  }

  /** A handler has no way to say that an entry is stale, so each kind is changed until Next.js finds that itself. */
  #asStale(hit: Hit, context: GetContext): Hit | null {
    const { value, cacheControl } = hit;
    if (value?.kind === 'FETCH') {
      // Next.js reads the lifetime from the context once `get` returns. An earlier `lastModified` would not do: Next.js
      // compares it with the tags that this process has expired before, and would make a miss of it.
      context.revalidate = STALE;
      return { ...hit, value: { ...value, revalidate: STALE } };
    }
    if (value && this.#app.next) {
      const headers = { ...value.headers, [TAGS_HEADER]: [...tagsOf(value), ALWAYS_STALE].join() };
      return { ...hit, value: { ...value, headers } };
    }
    // Without the help of Next.js, the page must look older than its lifetime, and one that has none is given one.
    const seconds = secondsFresh(hit, context);
    if (seconds < Infinity)
      return { ...hit, lastModified: Math.min(hit.lastModified, localNow() - seconds * 1000 - 1) };
    if (isBefore16(4, this.#app.version)) return null;
    return this.#asStale({ ...hit, cacheControl: { revalidate: 1, expire: cacheControl?.expire } }, context);
  }
}

const tagsOfReader = ({ tags = [], softTags = [] }: GetContext): string[] => [...tags, ...softTags];
const hasPassed = (deadlines: number[]): boolean => deadlines.some((deadline) => deadline <= sharedNow());

/** A copy of the build's output is used only while none of its tags has been revalidated since the build. */
function isUsable(found: Found<Content> | undefined): found is Found<Content> & { isExpired: false } {
  return found !== undefined && !found.isExpired && found.revalidatedAt <= (found.entry.content.builtAt ?? Infinity);
}

/** For how long after `lastModified` Next.js serves this answer without rendering anew. */
function secondsFresh({ value, cacheControl }: Hit, context: GetContext): number {
  const seconds = value?.kind === 'FETCH' ? context.revalidate || value.revalidate : cacheControl?.revalidate;
  return typeof seconds === 'number' ? seconds : Infinity;
}
