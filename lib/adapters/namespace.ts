import { createHash } from 'node:crypto';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { BigCache, BigCacheError } from '../index.js';

/** A key longer than this is cut, and a digest of the whole takes the place of the rest. */
const LONGEST_PLAIN_KEY = 1024;
/** How many of the cache's keys a walk looks at before it lets the event loop run. */
const KEYS_PER_TURN = 2048;

/** The options that every adapter takes. */
export interface AdapterOptions {
  /** What the adapter's keys start with. Adapters with different prefixes see nothing of each other. Default: none. */
  prefix?: string | undefined;
}

/** Checks the arguments of an adapter, and gives its prefix. `ownOptions` names the options that it has beside that. */
export function checkedPrefix(cache: BigCache, options: AdapterOptions, ownOptions: readonly string[] = []): string {
  if (!(cache instanceof BigCache)) throw new TypeError('cache must be a BigCache, from BigCache.open or create');
  if (typeof options !== 'object' || options === null) throw new TypeError('options must be an object');
  const known = ['prefix', ...ownOptions];
  const unknown = Object.keys(options).find((name) => !known.includes(name));
  if (unknown !== undefined) {
    throw new BigCacheError('ERR_CONFIG', `there is no option ${unknown}; the options are: ${known.join(', ')}`);
  }
  const { prefix = '' } = options;
  if (typeof prefix !== 'string')
    throw new BigCacheError('ERR_CONFIG', `prefix must be a string, not ${typeof prefix}`);
  return prefix;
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
    let seen = 0;
    for (const key of cache.keys()) {
      if (key.startsWith(this.#start)) visit(key, key.slice(this.#start.length));
      if (++seen % KEYS_PER_TURN === 0) await nextTurn();
    }
  }
}
