// Another thread keeps a lock, as a stopped process would. The timers and cleanups of loads skip it, and come back.
import { BigCache } from 'bigcache';
import { describe, expect, test, vi } from 'vitest';
import { engineOf } from '../../dist/lib/internal.js';
import { inspectKey } from '../../lib/core/load/lease.ts';
import { open, recordingLogger } from '../support/caches.js';
import { blockUntil, raise } from '../support/flags.js';
import { storeOf } from '../support/insides.js';
import { startThread } from '../support/threads.js';
import { DOWN, manualLoader, text, turn } from './support.js';

const [HOLDING, RELEASE, RELEASED] = [0, 1, 2];
const until = (check) => vi.waitUntil(check, { timeout: 30_000, interval: 2 });

/** A cache of one shard, and a thread that takes its lock at `hold()`. `release()` checks that nobody waited for it. */
async function setUpHolder(config) {
  const { lines, logger } = recordingLogger();
  const cache = open({ shards: 1, cleanWindow: 0, logger, ...config });
  const thread = await startThread(cache);
  const hold = () => {
    thread.run(({ cache, flags, raise, shardOf }) =>
      shardOf(cache).write(Number.NaN, () => {
        raise(flags, 0);
        Atomics.wait(flags, 1, 0, 10_000);
        raise(flags, 2);
      }),
    );
    blockUntil(thread.flags, HOLDING);
  };
  const release = () => {
    expect(thread.flags[RELEASED]).toBe(0);
    raise(thread.flags, RELEASE);
  };
  return { cache, thread, lines, hold, release, ...manualLoader() };
}

/** Lets a few reviews of the loads in flight pass. */
async function reviews(cache) {
  const beat = vi.spyOn(storeOf(cache).threads, 'beat');
  await until(() => beat.mock.calls.length >= 3);
}

const loadThere = (thread) => thread.run(async ({ cache }) => `${await cache.getOrLoad('key', () => 'there')}`);

describe("while another thread keeps the key's lock", () => {
  test('a load in flight goes on, and is stored afterwards', async () => {
    const { cache, hold, release, loader, calls, lines } = await setUpHolder();
    const loading = text(cache.getOrLoad('key', loader));
    hold();
    await reviews(cache);
    release();
    calls[0].resolve('value');
    expect([await loading, cache.getString('key'), lines]).toEqual(['value', 'value', []]);
  });

  test('a timeout fails its callers, and frees the key afterwards', async () => {
    const { cache, thread, hold, release, loader, calls } = await setUpHolder();
    // With this in flight the thread shows a heartbeat, so only the release of the lease can free the other key.
    cache.getOrLoad('other', loader).catch(() => {});
    const loading = cache.getOrLoad('key', loader, { timeout: 1 });
    hold();
    await expect(loading).rejects.toMatchObject({ code: 'ERR_LOAD_TIMEOUT' });
    expect(calls[1].signal.aborted).toBe(true);
    release();
    await until(() => storeOf(cache).shards[0].internal.count === 1);
    expect(await loadThere(thread)).toBe('there');
  });

  test("a signal ends its caller's wait, and reaches the loader afterwards", async () => {
    const { cache, hold, release, loader, calls } = await setUpHolder();
    const controller = new AbortController();
    const loading = cache.getOrLoad('key', loader, { signal: controller.signal });
    hold();
    controller.abort('why');
    await expect(loading).rejects.toBe('why');
    release();
    await until(() => calls[0].signal.reason === 'why');
  });

  test('a close returns, and a caller who must start over does so afterwards', async () => {
    const { cache, hold, release, loader } = await setUpHolder();
    const starter = BigCache.attach(cache.handle);
    starter.getOrLoad('key', loader).catch(() => {});
    const waiting = text(cache.getOrLoad('key', () => 'second load'));
    hold();
    starter.close();
    await turn();
    release();
    expect([await waiting, cache.getString('key')]).toEqual(['second load', 'second load']);
  });

  test.each([
    ['result is stored', (call) => call.resolve('new'), 'new'],
    ['failure holds off the next one', (call) => call.reject(DOWN), 'old'],
  ])('a refresh ends, and afterwards its %s', async (_, settle, expected) => {
    const { cache, hold, release, loader, calls } = await setUpHolder();
    cache.set('key', 'old', { ttl: 1e-3, staleWhileRevalidate: Infinity });
    await until(() => !cache.has('key'));
    await cache.getOrLoad('key', loader);
    hold();
    settle(calls[0]);
    await turn();
    release();
    await until(() => inspectKey(engineOf(cache), 'key').lease?.attempts !== 1);
    const { entry, lease } = inspectKey(engineOf(cache), 'key');
    expect([`${entry.value}`, lease?.failures]).toEqual([expected, expected === 'old' ? 1 : undefined]);
  });

  test.each([
    ['soon', 'old'],
    ['late', 'ERR_LOAD_TIMEOUT'],
  ])('and frees it %s, a timeout under staleIfError gives %s', async (when, expected) => {
    const { cache, hold, release, loader, calls } = await setUpHolder();
    cache.set('key', 'old');
    const options = { timeout: 1, staleIfError: 1000, forceRefresh: true };
    const loading = cache.getOrLoad('key', loader, options).then(String, ({ code }) => code);
    hold();
    await (when === 'soon' ? until(() => calls[0].signal.aborted) : loading);
    release();
    expect(await loading).toBe(expected);
  });
});

test.each([
  ['is stored', true, 'first load'],
  ['is not stored', false, 'second load'],
])('a waiter finishes when a result that %s finds no room as a message', async (_, store, expected) => {
  const cache = open();
  const thread = await startThread(cache);
  await thread.run(({ cache, flags, until, storeOf }, store) => {
    storeOf(cache).messages.shard.free.reserve = () => false;
    cache.getOrLoad(
      'key',
      (_, { options }) => Object.assign(options, { store }) && until(flags, 0).then(() => 'first load'),
    );
  }, store);
  const waiting = text(cache.getOrLoad('key', () => 'second load'));
  raise(thread.flags, 0);
  expect(await waiting).toBe(expected);
});
