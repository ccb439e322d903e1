import { withBigCache } from 'bigcache/next';

export default withBigCache({ cacheComponents: true }, { name: 'next-example', hardMaxCacheSize: 256 });
