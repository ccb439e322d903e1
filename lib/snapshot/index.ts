export { loadSnapshot } from './load.js';
export type { SnapshotOptions, SnapshotProgress, SnapshotResult } from './options.js';
export { saveSnapshot } from './save.js';
