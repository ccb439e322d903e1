export { BigCacheStore, type BigCacheStoreOptions } from './store.js';
