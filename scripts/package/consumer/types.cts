// Compiled, never run: the declarations also serve CommonJS.
import bigcache = require('bigcache');

bigcache.BigCache.create().getString('key') satisfies string | undefined;
