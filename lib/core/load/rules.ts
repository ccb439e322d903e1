/** When a caller is answered, joins a load or starts one. These are functions of their arguments alone. */
import type { Registry } from '../threads/registry.js';
import type { Entry } from './lease.js';
import type { Lease } from './lease-record.js';
import type { LoadOptions } from './request.js';

/** An overdue load gets another attempt beside it after this long. The wait doubles with each attempt. */
const FIRST_RETRY_MS = 1000;
const LONGEST_RETRY_MS = 60_000;
/** A failed refresh is followed by a pause of this long. It doubles with each failure in a row. */
const FIRST_BACKOFF_MS = 100;
const LONGEST_BACKOFF_MS = 10_000;
/** Failures count as in a row if they are less far apart than this. */
const FAILURE_MEMORY_MS = 60_000;
/** Stands in for the end of a stale period that has none, so that a hung refresh becomes overdue there too. */
const ENDLESS_PERIOD_MS = 60_000;

/** One moment on two clocks. */
interface Time {
  /** The cache's clock, which a user may stop or move. */
  readonly now: number;
  /** Real time, modulo 2^32. */
  readonly monotonic: number;
}

/** What a caller does about one key. */
export type Step =
  /** It needs no load: it has the live value, a negative entry, or a stale value that another is refreshing. */
  | { readonly kind: 'answer'; readonly value: Buffer | undefined }
  /** It waits for the load that has this lease. */
  | { readonly kind: 'join'; readonly lease: Lease }
  /** It runs its loader under this lease. It waits for that, unless the lease says that this is a refresh. */
  | { readonly kind: 'load'; readonly lease: Lease; readonly stale: Buffer | undefined };

/** `first` for a count of 1, twice that for 2, and so on up to `longest`. */
const doubled = (first: number, count: number, longest: number): number => Math.min(first * 2 ** (count - 1), longest);

/** Either clock ends a wait: a test's clock can drive it, and a clock that is stopped or set back cannot prolong it. */
const ageOf = (lease: Lease, time: Time): number =>
  Math.max(time.now - lease.since, (time.monotonic - lease.sinceMonotonic) | 0);

/** Whether a lease stands for a load in flight, and not for the pause after a failed refresh. */
export const isRunning = (lease: Lease): boolean => lease.attempts > 0;

/** Whether a running load is to get another attempt beside it. */
export const isRetryDue = (lease: Lease, time: Time): boolean =>
  time.now >= lease.overdueAt && ageOf(lease, time) >= doubled(FIRST_RETRY_MS, lease.attempts, LONGEST_RETRY_MS);

const isBackingOff = (lease: Lease, time: Time): boolean =>
  ageOf(lease, time) < doubled(FIRST_BACKOFF_MS, lease.failures, LONGEST_BACKOFF_MS);

/**
 * Until when an entry may be served stale. A period that `set` or the loader gave the entry holds for every call, and
 * otherwise the call's option decides. A call that says 0 takes no stale value.
 */
export function staleUntil(
  entry: Entry | undefined,
  options: LoadOptions,
  period: 'staleWhileRevalidate' | 'staleIfError',
): number {
  if (entry === undefined || entry.absent || options[period] === 0) return -Infinity;
  const length = entry[period] ?? options[period];
  return length ? entry.expiresAt + length : -Infinity;
}

/** A lease for no attempt yet. `id` must be one that no other lease of the cache has had. */
function blankLease(id: number, time: Time): Lease {
  return {
    id,
    slot: 0,
    generation: 0,
    attempts: 0,
    failures: 0,
    since: time.now,
    sinceMonotonic: time.monotonic,
    overdueAt: Infinity,
    refresh: 0,
    attended: 0,
    shared: 0,
    waitingThreads: 0,
    wantedAt: time.monotonic,
    dropAt: Infinity,
  };
}

/** What takes the place of the lease of a refresh that failed. */
export function backoffAfter(failed: Lease, id: number, time: Time): Lease {
  return { ...blankLease(id, time), failures: failed.failures + 1, dropAt: time.now + FAILURE_MEMORY_MS };
}

/** Chooses a caller's step. `lease` is the key's, unless its thread is lost. `owner` and `id` are for a new lease. */
export function nextStep(
  entry: Entry | undefined,
  lease: Lease | undefined,
  options: LoadOptions,
  time: Time,
  owner: Pick<Registry, 'slot' | 'generation'>,
  id: number,
): Step {
  const value = entry?.absent ? undefined : entry?.value;
  if (entry !== undefined && !entry.expired && !options.forceRefresh) return { kind: 'answer', value };

  const until = options.forceRefresh ? -Infinity : staleUntil(entry, options, 'staleWhileRevalidate');
  const waits = time.now >= until;
  const running = lease !== undefined && isRunning(lease);
  if (running && !isRetryDue(lease, time)) return waits ? { kind: 'join', lease } : { kind: 'answer', value };
  if (!running && !waits && lease !== undefined && isBackingOff(lease, time)) return { kind: 'answer', value };

  // The caller runs its loader: beside the overdue attempts under their lease, or else under a new one.
  const base = running
    ? lease
    : { ...blankLease(id, time), failures: lease?.failures ?? 0, waitingThreads: Number(waits) };
  const endOfPeriod = until === Infinity ? time.now + ENDLESS_PERIOD_MS : until;
  const next: Lease = {
    ...base,
    slot: owner.slot,
    generation: owner.generation,
    attempts: base.attempts + 1,
    since: time.now,
    sinceMonotonic: time.monotonic,
    overdueAt: waits ? Infinity : endOfPeriod,
    refresh: Number(!waits),
    attended: Number(waits),
    shared: Number(running && (base.shared === 1 || base.generation !== owner.generation)),
  };
  return { kind: 'load', lease: next, stale: value };
}
