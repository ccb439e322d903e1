// The `cacheHandler` that withBigCache names. Next.js also bundles this file into middleware, a proxy and Edge routes.
// Those copies cache nothing: Edge code reaches the cache through the server that runs it, and a proxy has no cache.
class NoCache {
  async get() {
    return null;
  }
  async set() {}
  async revalidateTag() {}
  resetRequestCache() {}
}

// The bundler drops the second branch for the Edge runtime, where the library cannot load.
if (process.env.NEXT_RUNTIME === 'edge') {
  module.exports = NoCache;
} else {
  const { newCacheHandler } = require('./configured.js');
  // Next.js calls this with `new`, which gives the object that the function returns.
  module.exports = function CacheHandler(context = {}) {
    const isInProxy = context._requestHeaders !== undefined && context.serverDistDir === undefined;
    return isInProxy ? new NoCache() : newCacheHandler(context);
  };
}
