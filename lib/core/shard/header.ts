/**
 * A shard's header: a piece of the control buffer, seen as an Int32Array and as a Float64Array. Only the holder of the
 * shard's lock changes it. Its first two words and its last are the lock's; see lock.ts.
 */
export const HEADER_BYTES = 640;

// Int32 fields. What a reader needs comes first, in one cache line.

/** Changes when the index or the sketch is resized. Each thread must then list their pages anew. */
export const LAYOUT = 2;
/** Two fields each: the first page of a chain, and its length. */
export const INDEX_CHAIN = 3;
export const SKETCH_CHAIN = 5;
export const FREE_CHAIN = 7;
export const OUTBOX_FREE_CHAIN = 9;
/** The work budget that writes have added for sweeping. It is negative after a full shard has swept ahead of it. */
export const SWEEP_BUDGET = 11;
/** 1 while a sweep is under way. */
export const SWEEPING = 12;
/** How many entries of the main ring and the window are negative entries. */
export const NEGATIVE_ENTRIES = 13;
/** In the shard of invalidations: the data shard that the purge has reached. One beyond their number once it is over. */
export const PURGE_POSITION = 14;
/** The revision of the settings whose list of shards that position refers to. */
export const PURGE_REVISION = 15;
/** The fields of the four rings; see ring.ts. */
export const RINGS = 16;

// Float64 fields. Counts are exact up to 2^53.

/** Counts the writes that end a key's lease, whether or not it has one. */
export const WRITES = 24;
/** No entry is due for the sweep before this time. */
export const NEXT_DUE = 25;
/** Entries removed for any reason. ADDED + UPDATED = REMOVED + LOST + the entries held. */
export const REMOVED = 26;
export const ADDED = 27;
export const UPDATED = 28;
export const COST_ADDED = 29;
export const EVICTED = 30;
export const COST_EVICTED = 31;
export const EXPIRED = 32;
export const REJECTED = 33;
export const DELETE_HITS = 34;
export const DELETE_MISSES = 35;
export const RECOVERIES = 36;
export const LOST = 37;
export const LIFETIME_SUM = 38;
/** Evicted entries by lifetime: bucket n counts those up to 4^n milliseconds, and the last one all the rest. */
export const LIFETIMES = 39;
export const LIFETIME_BUCKETS = 16;
/** The statistics are the fields from ADDED up to here. */
export const STATISTICS_END = LIFETIMES + LIFETIME_BUCKETS;
/** The cost held by each of the four rings. */
export const RING_COSTS = 55;
/** The tag version up to which the running purge clears this shard. */
export const PURGED_TO = 59;
/** In the shard of invalidations: the tag version, the running purge's goal, and the last version that may go. */
export const TAG_VERSION = 60;
export const PURGE_GOAL = 61;
export const PURGED_VERSION = 62;
/** From here to its last float the header is the policy's. */
export const POLICY_STATE = 63;
