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

// This never runs. The library loads its native code by computed names, and standalone output has only those packages
// that a file names in plain text. Next.js copies the ones that are installed. Its bundlers, which would fail on native
// code, define NEXT_RUNTIME and so drop this block.
if (!process.env.NEXT_RUNTIME && globalThis.bigcacheTracing) {
  try {
    require('@node-rs/xxhash');
    require('@koromix/koffi-darwin-arm64');
    require('@koromix/koffi-darwin-x64');
    require('@koromix/koffi-linux-arm64');
    require('@koromix/koffi-linux-x64');
    require('@koromix/koffi-win32-arm64');
    require('@koromix/koffi-win32-x64');
    // Each of those picks its binary by a computed name too, which the tracer of a webpack build cannot follow.
    require('@koromix/koffi-darwin-arm64/darwin_arm64/koffi.node');
    require('@koromix/koffi-darwin-x64/darwin_x64/koffi.node');
    require('@koromix/koffi-linux-arm64/linux_arm64/koffi.node');
    require('@koromix/koffi-linux-arm64/musl_arm64/koffi.node');
    require('@koromix/koffi-linux-x64/linux_x64/koffi.node');
    require('@koromix/koffi-linux-x64/musl_x64/koffi.node');
    require('@koromix/koffi-win32-arm64/win32_arm64/koffi.node');
    require('@koromix/koffi-win32-x64/win32_x64/koffi.node');
  } catch {}
}
