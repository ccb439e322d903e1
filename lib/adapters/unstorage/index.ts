import { BigCache, BigCacheError, type OpenConfig } from '../../index.js';
import { CacheAccess, checkAmount, checkObject, checkOptions, STRING, throttledWarning } from '../../internal.js';
import { type AdapterOptions, keysUnder } from '../namespace.js';
import { decodeValue, encodeValue } from '../value.js';

/** A cache that stays the caller's, or the name and config of one that the driver opens, and closes at `dispose`. */
export type DriverOptions = AdapterOptions & ({ cache: BigCache } | ({ name: string } & OpenConfig));

/** The options of a write. `ttl` is in seconds, as everywhere in unstorage. */
interface ItemOptions {
  ttl?: number | undefined;
}

/** The part of unstorage's `Driver` that this one has. */
interface Driver {
  name: string;
  flags: { ttl: boolean };
  getInstance(): BigCache;
  hasItem(key: string): boolean;
  getItem(key: string): string | null;
  getItemRaw(key: string): unknown;
  setItem(key: string, value: string, options?: ItemOptions): void;
  setItemRaw(key: string, value: unknown, options?: ItemOptions): void;
  removeItem(key: string): void;
  getKeys(base?: string): Promise<string[]>;
  clear(base?: string): Promise<void>;
  dispose(): void;
}

/** A driver for unstorage, and through it for Nitro and Nuxt. */
export default function driver(options: DriverOptions): Driver {
  checkObject('options', options);
  // Nitro passes a mount's whole config, in which `driver` is the name of this module.
  const {
    cache: given,
    prefix = '',
    driver: _,
    ...rest
  } = options as AdapterOptions & { cache?: BigCache; driver?: string };
  const { name, ...config } = rest as { name?: string };
  if (given === undefined && name === undefined) {
    throw new BigCacheError('ERR_CONFIG', 'the driver needs a cache, or the name of one to open');
  }
  // Beside `cache`, a name or a config would have no effect, so it is an unknown option there.
  checkOptions('the options', given === undefined ? { prefix } : { prefix, ...rest }, { prefix: STRING });
  const cache = given === undefined ? BigCache.open(name!, config) : given;
  const start = `${prefix}unstorage|`;
  const warn = throttledWarning(new CacheAccess(cache).logger);

  const get = (key: string): unknown => decodeValue(cache.get(start + key), warn) ?? null;
  const set = (key: string, value: unknown, { ttl }: ItemOptions = {}): void => {
    // As in unstorage's other drivers, 0 is the same as none.
    cache.set(start + key, encodeValue(value), { ttl: checkAmount('ttl', ttl ?? 0) * 1000 || undefined });
  };

  return {
    name: 'bigcache',
    flags: { ttl: true },
    getInstance: () => cache,
    hasItem: (key) => cache.has(start + key),
    getItem: get as Driver['getItem'],
    getItemRaw: get,
    setItem: set,
    setItemRaw: set,
    removeItem: (key) => void cache.delete(start + key),
    async getKeys(base = '') {
      const keys: string[] = [];
      for await (const batch of keysUnder(cache, start + base))
        keys.push(...batch.map((key) => key.slice(start.length)));
      return keys;
    },
    async clear(base = '') {
      for await (const batch of keysUnder(cache, start + base)) cache.deleteMany(batch);
    },
    dispose() {
      if (given === undefined) cache.close();
    },
  };
}
