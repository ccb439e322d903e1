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

  // This never runs. The library loads its native code by computed names, and standalone output has only those
  // packages that a file names in plain text. Next.js copies the ones that are installed.
  if (globalThis.bigcacheTracing) {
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
}
