/**
 * The parts in the order they run, one a line. Each is the default export of `./<name>/index.ts`, and is named in a
 * block of results in docs/benchmarks.md.
 */
export const PARTS: readonly string[] = [
  'shop',
  'objects',
  'app',
  'speed',
  'processes',
  'reconfigure',
  'memory',
  'snapshot',
  'policy',
  'threads',
  'tags',
  'loading',
  'server',
  'group',
  'redis',
  'frameworks',
];
