import { createHash } from 'node:crypto';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { BigCache } from '../index.js';
import { checkOptions, STRING, wrongType } from '../internal.js';

/** A key longer than this is cut, and a digest of the whole takes the place of the rest. */
const LONGEST_PLAIN_KEY = 1024;
/** How many of the cache's keys a walk looks at before it lets the event loop run. */
const KEYS_PER_TURN = 2048;

/** The options that every adapter takes. */
export interface AdapterOptions {
  /** What the adapter's keys start with. Adapters with different prefixes see nothing of each other. Default: none. */
  prefix?: string | undefined;
}

/** Checks the arguments of an adapter, and gives its prefix. `texts` names its other options, which are strings. */
export function checkedPrefix(cache: BigCache, options: AdapterOptions, texts: readonly string[] = []): string {
  if (!(cache instanceof BigCache)) throw wrongType('cache', 'a BigCache, from BigCache.open or create', cache);
  const rules = Object.fromEntries(['prefix', ...texts].map((name) => [name, STRING]));
  return checkOptions('the options', options, rules).prefix ?? '';
}

/** Yields the cache's keys that start with `start`, in batches. It walks all keys, letting the event loop run. */
export async function* keysUnder(cache: BigCache, start: string): AsyncGenerator<string[], void> {
  let batch: string[] = [];
  let seen = 0;
  for (const key of cache.keys()) {
    if (key.startsWith(start)) batch.push(key);
    if (++seen % KEYS_PER_TURN !== 0) continue;
    yield batch;
    batch = [];
    await nextTurn();
  }
  yield batch;
}

/**
 * The keys of one kind of record for one adapter: the prefix, the kind, `|`, then the framework's key.
 * The kind keeps the prefix `api:` apart from `api:login:`, and an adapter without a prefix apart from all other keys.
 */
export class Namespace {
  readonly #start: string;

  constructor(prefix: string, kind: string) {
    this.#start = `${prefix}${kind}|`;
  }

  /** The cache's key for a framework's key of any length. A key that was cut is longer than all that were not. */
  key(name: string): string {
    if (name.length <= LONGEST_PLAIN_KEY) return this.#start + name;
    // UTF-8 would turn all lone surrogates into one character.
    const digest = createHash('sha256').update(name, 'utf16le').digest('base64url');
    return this.#start + name.slice(0, LONGEST_PLAIN_KEY) + digest;
  }

  /** Calls `visit` for each key of this namespace. It walks all the cache's keys, letting the event loop run. */
  async forEach(cache: BigCache, visit: (key: string, name: string) => void): Promise<void> {
    for await (const batch of keysUnder(cache, this.#start)) {
      for (const key of batch) visit(key, key.slice(this.#start.length));
    }
  }
}
