// The `cacheHandler` of a standalone build that has no `cacheHandlers`. The second file brings in the native code.
module.exports = require('./cache-handler.cjs');
require('./use-cache-handler.cjs');
