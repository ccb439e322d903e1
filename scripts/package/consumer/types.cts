// Compiled, never run: the declarations also serve CommonJS.
import bigcache = require('bigcache');
import unstorage = require('bigcache/unstorage');

bigcache.BigCache.create().getString('key') satisfies string | undefined;
unstorage.default({ cache: bigcache.BigCache.create() });
