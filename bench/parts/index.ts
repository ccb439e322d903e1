/** The parts in the order they run, one a line. Each is the default export of `./<name>/index.ts`. */
export const PARTS: readonly string[] = [
  // The core
  'speed',
  'threads',
  'memory',
  'loading',
  'tags',
  'app',
  // The eviction policy
  'policy',
  // The HTTP server and snapshots
  'snapshot',
  'server',
  // Groups of peers
  'group',
  // Redis
  'redis',
];
