import { randomUUID } from 'node:crypto';
import { Writable } from 'node:stream';
import type { BigCache } from '../../index.js';
import { checkOptions, hasCode, numberRule, STRING } from '../../internal.js';
import { type AdapterOptions, checkedPrefix, Namespace } from '../namespace.js';
import { bodyOf, type Headers, headOf, RecordWriter, type ResponseHead, type VariantIndex } from './record.js';
import { WriteGuard } from './write-guard.js';

const DEFAULT_MAX_ENTRY_SIZE = 8 * 1024 * 1024;
const RULES = { prefix: STRING, maxEntrySize: numberRule('a number of bytes', (bytes) => bytes >= 0) };
/** The methods whose responses undici can cache. */
const SAFE_METHODS = ['GET', 'HEAD', 'OPTIONS', 'TRACE'];
/** A read may try each list of a URL, so an origin that sends ever new `Vary` headers must not make them many. */
const MAX_VARY_LISTS = 8;
/** Each failed attempt means that another writer got ahead, or that the cache refuses the index. */
const INDEX_ATTEMPTS = 8;

export interface BigCacheStoreOptions extends AdapterOptions {
  /** A body of more bytes than this passes through uncached, and no more of it is held. Default: 8 MiB. */
  maxEntrySize?: number | undefined;
}

/** A request, as undici describes it to a store. */
interface Request {
  origin: string;
  method: string;
  path: string;
  headers?: Headers | undefined;
}

type Response = ResponseHead & { cacheControlDirectives: object; body: Buffer[] };

/**
 * A store for undici's `interceptors.cache({ store })`. A response without `Vary` is one entry, under its method and
 * URL. With `Vary`, that entry is an index, and each variant has an entry of its own.
 */
export class BigCacheStore {
  readonly #cache: BigCache;
  readonly #urls: Namespace;
  readonly #variants: Namespace;
  readonly #maxEntrySize: number;
  readonly #guard: WriteGuard;
  /** The guard's token from before each request was sent. undici passes one object to all its calls for a request. */
  readonly #tokens = new WeakMap<Request, string>();

  /** The cache stays the caller's: the store never closes it. */
  constructor(cache: BigCache, options: BigCacheStoreOptions = {}) {
    const { maxEntrySize = DEFAULT_MAX_ENTRY_SIZE, ...common } = checkOptions('the options', options, RULES);
    const prefix = checkedPrefix(cache, common);
    this.#cache = cache;
    this.#urls = new Namespace(prefix, 'undici');
    this.#variants = new Namespace(prefix, 'undici-variant');
    this.#guard = new WriteGuard(cache, prefix);
    this.#maxEntrySize = maxEntrySize;
  }

  /** The stored response that fits the request, fresh or stale. */
  get(request: Request): Response | undefined {
    const response = this.#find(request);
    // After a 304, undici asks again for the response that it has revalidated. The first token still counts then.
    if (response === undefined || !this.#tokens.has(request)) this.#tokens.set(request, this.#guard.token(request));
    return response;
  }

  /**
   * A stream for the response's body. The response is stored when the stream ends, unless its URL has been written to
   * since the request was sent. Nothing is stored if the stream is destroyed.
   */
  createWriteStream(request: Request, head: ResponseHead): Writable {
    const key = this.#urlKey(request);
    if (typeof head?.deleteAt !== 'number') throw new TypeError('the response must be an object with a deleteAt');
    const token = this.#tokens.get(request) ?? this.#guard.token(request);
    this.#tokens.delete(request);
    let record: RecordWriter | undefined = new RecordWriter(head);
    let room = this.#maxEntrySize;
    return new Writable({
      // undici resumes the download at each 'drain' and at 'close', even if the reader of the body has paused it. So
      // this stream never asks for a pause, and it stays open when the body turns out too large.
      highWaterMark: Number.MAX_SAFE_INTEGER,
      write: (piece: Buffer, _encoding, done) => {
        room -= piece.length;
        if (room < 0) record = undefined;
        record?.add(piece);
        done();
      },
      final: (done) => {
        unlessClosed(() => {
          if (!this.#guard.holds(request, token)) return;
          this.#replace(key, request, head, record?.bytes);
          // Another process may have handled a write between the check and the store.
          if (!this.#guard.holds(request, token)) this.#replace(key, request, head, undefined);
        });
        done();
      },
    });
  }

  /** Removes the URL's responses, for every method and variant. */
  delete(request: Request): void {
    unlessClosed(() => {
      // The token goes first: a response that is stored after the removals below then finds it gone.
      this.#guard.revoke(request);
      for (const method of new Set([request.method, ...SAFE_METHODS])) {
        const index = indexIn(this.#cache.getAndDelete(this.#urlKey({ ...request, method })));
        // Nothing leads to the variants any more. This only frees their room.
        if (index !== undefined) this.#cache.invalidateTags([index.id]);
      }
      // undici also deletes a response that it finds unusable, and then sends the same request again.
      if (this.#tokens.has(request)) this.#tokens.set(request, this.#guard.token(request));
    });
  }

  #find(request: Request): Response | undefined {
    const record = this.#cache.get(this.#urlKey(request));
    const head = headOf(record);
    if (head === undefined || !('varyLists' in head)) return responseOf(record, head);
    for (const names of head.varyLists) {
      const variant = this.#cache.get(this.#variantKey(head, names, request.headers));
      if (variant !== undefined) return responseOf(variant, headOf(variant) as ResponseHead | undefined);
    }
    return undefined;
  }

  /** Removes what the request would have been answered with until now, and stores the new response if it can. */
  #replace(urlKey: string, request: Request, head: ResponseHead, record: Buffer | undefined): void {
    const old = indexIn(this.#cache.peek(urlKey));
    if (old === undefined) this.#cache.delete(urlKey);
    else for (const names of old.varyLists) this.#cache.delete(this.#variantKey(old, names, request.headers));

    const ttl = head.deleteAt - Date.now();
    if (record === undefined || !(ttl > 0)) return;
    const names = Object.keys(head.vary ?? {}).sort();
    try {
      if (names.length === 0) this.#cache.set(urlKey, record, { ttl });
      else {
        const index = this.#joinIndex(urlKey, names, head.deleteAt);
        if (index) this.#cache.set(this.#variantKey(index, names, head.vary), record, { ttl, tags: [index.id] });
      }
    } catch (error) {
      if (!hasCode(error, 'ERR_ENTRY_TOO_BIG')) throw error;
    }
  }

  /** Makes the URL's index lead to variants by these headers until `deleteAt`, keeping what others have added. */
  #joinIndex(urlKey: string, names: string[], deleteAt: number): VariantIndex | undefined {
    for (let attempt = 0; attempt < INDEX_ATTEMPTS; attempt++) {
      const held = this.#cache.peek(urlKey);
      const old = indexIn(held) ?? { id: randomUUID(), varyLists: [], deleteAt };
      const others = old.varyLists.filter((list) => list.join() !== names.join());
      const index = {
        id: old.id,
        varyLists: [names, ...others].slice(0, MAX_VARY_LISTS),
        deleteAt: Math.max(old.deleteAt, deleteAt),
      };
      const { bytes } = new RecordWriter(index);
      const options = { ttl: Math.max(1, index.deleteAt - Date.now()) };
      if (
        held ? this.#cache.compareAndSet(urlKey, held, bytes, options) : this.#cache.setIfAbsent(urlKey, bytes, options)
      ) {
        return index;
      }
    }
    return undefined;
  }

  #urlKey({ method, origin, path }: Request): string {
    if (typeof method !== 'string' || typeof origin !== 'string' || typeof path !== 'string') {
      throw new TypeError('the key must have a method, an origin and a path, as strings');
    }
    return this.#urls.key(`${method} ${origin} ${path}`);
  }

  #variantKey({ id }: VariantIndex, names: string[], headers: ResponseHead['vary']): string {
    // JSON writes a missing header as null, as undici does in `vary`.
    return this.#variants.key(id + JSON.stringify(names.map((name) => [name, headers?.[name]])));
  }
}

function responseOf(record: Buffer | undefined, head: ResponseHead | undefined): Response | undefined {
  if (record === undefined || head === undefined) return undefined;
  const response = head as Response;
  // undici iterates over the body, which for a bare Buffer would give single bytes.
  response.body = [bodyOf(record)];
  return response;
}

function indexIn(record: Buffer | undefined): VariantIndex | undefined {
  const head = headOf(record);
  return head && 'varyLists' in head ? head : undefined;
}

/** A response may end or fail after the cache was closed. undici then calls from where a throw ends the process. */
function unlessClosed(write: () => void): void {
  try {
    write();
  } catch (error) {
    if (!hasCode(error, 'ERR_CLOSED')) throw error;
  }
}
