// The file that withBigCache names under `cacheHandlers`. Next.js also bundles it for the Edge runtime, where the
// library cannot load, and drops the other branch there.
if (process.env.NEXT_RUNTIME === 'edge') {
  const nothing = async () => {};
  module.exports = {
    get: nothing,
    set: nothing,
    refreshTags: nothing,
    updateTags: nothing,
    getExpiration: async () => 0,
  };
} else {
  module.exports = require('./configured.js').useCacheHandler;
}
