import { BigCache, RemoveReason } from 'bigcache';
import { expect, onTestFinished } from 'vitest';

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const POLICIES = ['fifo', 'tinylfu'];
export const ALL_REASONS = ['Expired', 'NoSpace', 'Deleted', 'Replaced', 'Cleared'].map((name) => RemoveReason[name]);

/** A cache that is closed when the running test ends. */
export function open(config) {
  const cache = BigCache.create(config);
  onTestFinished(() => cache.close());
  return cache;
}

/** A cache without a sweep, whose clock reads `time.now`, and which lists every removal as `[key, text, reason]`. */
export function openObserved(config) {
  const time = { now: 1_000_000 };
  const removals = [];
  const cache = open({
    cleanWindow: 0,
    clock: () => time.now,
    onRemoveFilter: ALL_REASONS,
    onRemoveWithReason: (key, value, reason) => removals.push([key, value.toString(), reason]),
    ...config,
  });
  return { cache, time, removals };
}

/** A logger that keeps what it is told, at whatever level, in `lines`. */
export function recordingLogger() {
  const lines = [];
  const keep = (...parts) => lines.push(parts.map(String).join(' '));
  return { lines, logger: { log: keep, info: keep, warn: keep, error: keep } };
}

/** For `toThrow`: a BigCacheError with this code, whose message has these words. */
export const failure = (code, words = '') =>
  expect.objectContaining({ name: 'BigCacheError', code, message: expect.stringContaining(words) });

/** Every entry ever stored was reported, is still there, or was counted as lost. */
export function expectBalancedBooks(cache, reported) {
  const { keysAdded, keysUpdated, entriesLost } = cache.stats();
  expect(reported + cache.len() + entriesLost).toBe(keysAdded + keysUpdated);
}

/** 0, 1, … up to `length`. */
export const range = (length) => Array.from({ length }, (_, index) => index);
