/** A view's loads after a miss. Its loaders know values and keys without the prefix; the cache's know bytes. */
import { isMap } from 'node:util/types';
import { toBuffer, type Value, wrongType } from '../arguments.js';
import type { Engine } from '../cache/engine.js';
import { isError } from '../clone-error.js';
import { throttledWarning } from '../load/layer.js';
import { whenReady } from '../load/loader.js';
import type { Loads } from '../load/loads.js';
import { type BatchLoader, type LoadContext, type Loader, type LoadOptions, withStale } from '../load/request.js';
import type { Coder } from './coder.js';
import { MISSING } from './kept.js';
import { joinTags, type ViewSettings } from './options.js';

/** How often a call asks for a key whose answers cannot be decoded. Loads by another codec may keep answering. */
const MOST_TRIES = 3;

/** By engine, since a view may be made for each request. */
const warnings = new WeakMap<Engine, (message: string) => void>();

/** One call of `getOrLoad` or `getOrLoadMany` that has missed. Its keys have the prefix. */
export class TypedLoad<T> {
  readonly #engine: Engine;
  readonly #loads: () => Loads;
  readonly #settings: ViewSettings;
  readonly #coder: Coder<T>;
  /** For each key, stored bytes that the codec has refused. To the load, an entry with these counts as none. */
  readonly #undecodable = new Map<string, Buffer>();
  /** What this call's own loader has given. If that cannot be decoded, asking again will not help. */
  readonly #encoded = new Map<string, Value>();

  constructor(engine: Engine, loads: () => Loads, settings: ViewSettings, coder: Coder<T>) {
    this.#engine = engine;
    this.#loads = loads;
    this.#settings = settings;
    this.#coder = coder;
  }

  async one(key: string, typedLoader: Loader<T, T>, options: LoadOptions): Promise<T | undefined> {
    const loader: Loader = (_, context) => {
      const stale = context.stale && this.#decodeStale(key, context.stale);
      return whenReady(typedLoader(this.#ownKey(key), withStale(context, stale)), (value) => {
        this.#restoreTags(context);
        return value === undefined ? undefined : this.#encode(key, value);
      });
    };
    const values: unknown[] = [MISSING];
    await this.#fill([key], values, async () => [
      await this.#loads().wait({ engine: this.#engine, key, loader, options, undecodable: this.#undecodable }),
    ]);
    return values[0] as T | undefined;
  }

  /** Replaces each MISSING among `values`, which belong to the keys by position. */
  many(keys: string[], values: unknown[], typedLoader: BatchLoader<T, T>, options: LoadOptions): Promise<void> {
    const loader: BatchLoader = (wanted, context) => {
      const stale = new Map<string, T>();
      for (const [key, bytes] of context.stale) {
        const value = this.#decodeStale(key, bytes);
        if (value !== undefined) stale.set(this.#ownKey(key), value);
      }
      const ownKeys = wanted.map((key) => this.#ownKey(key));
      return whenReady(typedLoader(ownKeys, withStale(context, stale)), (results) => {
        this.#restoreTags(context);
        return this.#encodeResults(new Set(wanted), results);
      });
    };
    return this.#fill(keys, values, (asked) =>
      this.#loads().waitForMany<never>(
        { engine: this.#engine, keys: asked, loader, options, undecodable: this.#undecodable },
        asked.map(() => undefined),
      ),
    );
  }

  /** Asks the cache for the missing keys, and again for those whose answer cannot be decoded. */
  async #fill(
    keys: string[],
    values: unknown[],
    ask: (keys: string[]) => Promise<(Buffer | undefined)[]>,
  ): Promise<void> {
    let left = [...keys.keys()].filter((index) => values[index] === MISSING);
    for (let tries = 1; left.length > 0; tries++) {
      const answers = await ask(left.map((index) => keys[index]!));
      left = left.filter((index, position) => {
        const [key, bytes] = [keys[index]!, answers[position]];
        try {
          values[index] = bytes && this.#decode(key, bytes);
          return false;
        } catch (error) {
          const own = this.#encoded.get(key);
          if (tries === MOST_TRIES || (own !== undefined && toBuffer(own).equals(bytes!))) throw error;
          this.#warn(error as Error);
          return true;
        }
      });
    }
  }

  /** A batch loader's Map for the cache. An Error in place of a value fails that key alone. */
  #encodeResults(wanted: ReadonlySet<string>, results: unknown): Map<string, Value> {
    if (!isMap(results)) throw wrongType("a loader's result", 'a Map', results);
    const encoded = new Map();
    for (const [ownKey, result] of results) {
      const key = this.#settings.prefix + String(ownKey);
      const encode = (value: unknown): unknown => {
        if (value === undefined || !wanted.has(key)) return undefined;
        try {
          return isError(value) ? value : this.#encode(key, value as T);
        } catch (error) {
          return error;
        }
      };
      encoded.set(key, whenReady(result, encode));
    }
    return encoded;
  }

  #encode(key: string, value: T): Value {
    const encoded = this.#coder.encode(key, value);
    this.#encoded.set(key, encoded);
    return encoded;
  }

  #decode(key: string, bytes: Buffer): T {
    try {
      return this.#coder.decodeCopy(key, bytes);
    } catch (error) {
      this.#undecodable.set(key, bytes);
      throw error;
    }
  }

  /** An old value that cannot be decoded counts as none. */
  #decodeStale(key: string, bytes: Buffer): T | undefined {
    try {
      return this.#decode(key, bytes);
    } catch {
      return undefined;
    }
  }

  #ownKey(key: string): string {
    return key.slice(this.#settings.prefix.length);
  }

  /** A loader that sets tags of its own does not take the entry out of the view's. */
  #restoreTags({ options }: LoadContext<unknown>): void {
    const tags = this.#settings.setDefaults?.tags;
    if (tags !== undefined && typeof options === 'object' && options !== null) {
      Reflect.set(options, 'tags', joinTags(tags, options.tags));
    }
  }

  #warn(error: Error): void {
    const warn = warnings.get(this.#engine) ?? throttledWarning(this.#engine.logger);
    warnings.set(this.#engine, warn);
    warn(`${error.message}; it is loaded anew`);
  }
}
