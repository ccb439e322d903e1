import keyvTestSuite, { keyvIteratorTests } from '@keyv/test-suite';
import { BigCache } from 'bigcache';
import { KeyvBigCache } from 'bigcache/keyv';
import Keyv from 'keyv';
import * as vitest from 'vitest';

// All stores share one cache, or the suite's namespace tests could not fail.
const cache = BigCache.create({ hardMaxCacheSize: 8 });
const store = () => new KeyvBigCache(cache);
vitest.afterAll(() => cache.close());

keyvTestSuite(vitest, Keyv, store);
keyvIteratorTests(vitest, Keyv, store);
