export type { CallOptions, GroupEndpoint, Peer, PeerAnswer, PeerPicker } from './peers.js';
export { HttpPool } from './pool.js';
export type { HttpPoolOptions } from './pool-options.js';
export type { HashFn } from './ring.js';
