/** The stable codes of {@link BigCacheError}. */
export type ErrorCode =
  | 'ERR_CONFIG'
  | 'ERR_INVALID_ARGUMENT'
  | 'ERR_INVALID_HANDLE'
  | 'ERR_KEY_TOO_LONG'
  | 'ERR_ENTRY_TOO_BIG'
  | 'ERR_TAG_LIMIT'
  | 'ERR_NOT_AN_INTEGER'
  | 'ERR_OUT_OF_MEMORY'
  | 'ERR_TOO_MANY_THREADS'
  | 'ERR_LOCK_TIMEOUT'
  | 'ERR_LOAD_TIMEOUT'
  | 'ERR_CODEC'
  | 'ERR_REDIS'
  | 'ERR_REDIS_UNAVAILABLE'
  | 'ERR_PEER'
  | 'ERR_PEER_LOAD'
  | 'ERR_PEER_WRITE'
  | 'ERR_SNAPSHOT_DAMAGED'
  | 'ERR_SNAPSHOT_FOREIGN'
  | 'ERR_SNAPSHOT_VERSION'
  | 'ERR_UNSUPPORTED'
  | 'ERR_CLOSED';

/** A failure of the cache. Tell failures apart by `code`; the message names the limit and the remedy. */
export class BigCacheError extends Error {
  override readonly name: string = 'BigCacheError';
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
  }
}

export function closedError(): BigCacheError {
  return new BigCacheError('ERR_CLOSED', 'the cache is closed in this thread; attach to its handle to use it again');
}

/** Whether `error` has this code. Unlike a class, a code is kept when an error comes from another thread. */
export const hasCode = (error: unknown, code: ErrorCode | 'ENOENT'): boolean =>
  (error as { code?: unknown } | undefined)?.code === code;

/** The message of whatever was thrown. */
export const messageOf = (error: unknown): string => (error instanceof Error ? error.message : String(error));
