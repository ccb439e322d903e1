/** Why an entry left the cache. */
export const RemoveReason = Object.freeze({
  /** Its lifetime ended. */
  Expired: 1,
  /** It made room for another, in bytes or in cost. */
  NoSpace: 2,
  /** It was deleted, or one of its tags was invalidated. */
  Deleted: 3,
  /** Its key was written again. */
  Replaced: 4,
  /** The cache was reset. */
  Cleared: 5,
} as const);

/** One of the values of {@link RemoveReason}. */
export type RemoveReason = (typeof RemoveReason)[keyof typeof RemoveReason];
