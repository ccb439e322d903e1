import { BigCache } from 'bigcache';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { hasEnded } from '../../lib/core/memory/liveness.ts';
import { LOCK, OWNER, STARVING } from '../../lib/core/shard/lock.ts';
import { failure, open, range } from '../support/caches.js';
import { blockUntil, raise } from '../support/flags.js';
import { shardOf, storeOf } from '../support/insides.js';
import { startThread } from '../support/threads.js';

const [HOLDING, RELEASE, RELEASED] = [0, 1, 2];

/** Takes the shard's lock for writing, and keeps it for `milliseconds` or until RELEASE is raised. */
function holdLock({ cache, flags, raise, shardOf }, milliseconds) {
  shardOf(cache).write(Number.NaN, () => {
    raise(flags, 0);
    Atomics.wait(flags, 1, 0, milliseconds);
    raise(flags, 2);
  });
}

/** Leaves a thread as on a system without /proc. */
function hideProc() {
  process.getBuiltinModule('node:fs').readlinkSync = () => {
    throw new Error('no /proc here');
  };
}

/** What others know this thread by. Its two lowest bits are the way, and its high half is a mark. */
function ownToken({ cache, storeOf }) {
  const { memory, slot } = storeOf(cache).threads;
  return memory.slotLocks[slot];
}

const WAYS = [
  ['its descriptor', 3, hideProc],
  ...(process.platform === 'linux' ? [['its entry in /proc', 2, () => {}]] : []),
];

describe.each(WAYS)('a thread that is known by %s', (_, kind, prepare) => {
  async function startHolder(cache, milliseconds) {
    const thread = await startThread(cache);
    await thread.run(prepare);
    expect(Number((await thread.run(ownToken)) & 3n)).toBe(kind);
    thread.run(holdLock, milliseconds);
    blockUntil(thread.flags, HOLDING);
    return thread;
  }

  test.each(['set', 'get'])('keeps its lock from a %s for as long as it lives', async (member) => {
    const cache = open({ shards: 1 });
    cache.set('key', 'value');
    const { flags } = await startHolder(cache, 250);
    cache[member]('key', 'other');
    expect([flags[RELEASED], cache.stats().recoveries]).toEqual([1, 0]);
  });

  test.each(['set', 'get'])('loses it to a blocked %s when it is terminated', async (member) => {
    const cache = open({ shards: 1 });
    cache.set('key', 'value');
    const { worker, flags } = await startHolder(cache);
    worker.terminate();
    expect(cache[member]('key', 'value')).toBeTruthy();
    expect([flags[RELEASED], cache.getString('key')]).toEqual([0, 'value']);
    expect(cache.stats()).toMatchObject({ recoveries: 1, entriesLost: 0 });
  });

  test('is not mistaken for the thread that takes its slot and its descriptor', async () => {
    const cache = open({ shards: 1 });
    await (await startHolder(cache)).worker.terminate();
    const successor = await startThread(cache);
    await successor.run(prepare);
    await successor.run(({ cache }) => cache.maxCost());
    expect(cache.set('key', 'value')).toBe(true);
    expect(cache.stats().recoveries).toBe(1);
  });

  test('is known to have ended, though another has what it had', async () => {
    const cache = open();
    const tokens = [];
    for (const _ of range(2)) {
      const thread = await startThread(cache);
      await thread.run(prepare);
      tokens.push(await thread.run(ownToken));
      if (tokens.length === 1) await thread.worker.terminate();
    }
    const withAnotherMark = tokens[1] ^ (1n << 32n);
    expect([...tokens, withAnotherMark].map(hasEnded)).toEqual([true, false, true]);
  });
});

test('a waiter that has waited for long gets the lock before its holder can take it again', async () => {
  const cache = open({ shards: 1 });
  const { run, flags } = await startThread(cache);
  const rounds = 20;
  const holdAndRetake = ({ cache, flags, raise, blockUntil, shardOf }, rounds, starving) => {
    const shard = shardOf(cache);
    let overtaken = 0;
    for (let round = 1; round <= rounds; round++) {
      shard.write(Number.NaN, () => {
        raise(flags, 0);
        while ((Atomics.load(shard.header, 0) & starving) === 0) Atomics.wait(flags, 7, 0, 1);
      });
      if (shard.write(Number.NaN, () => shard.length) < round) overtaken++;
      blockUntil(flags, 1, round);
    }
    return overtaken;
  };
  const overtaken = run(holdAndRetake, rounds, STARVING);
  for (const round of range(rounds)) {
    blockUntil(flags, HOLDING, round + 1);
    cache.set(`${round}`, 'value');
    raise(flags, RELEASE);
  }
  // A reservation lapses if a crowded machine does not run the waiter in time.
  expect(await overtaken).toBeLessThan(rounds / 2);
});

test('a lock that is reserved for a waiter who has died is taken all the same', () => {
  const cache = open({ shards: 1 });
  const { header } = shardOf(cache);
  header[LOCK] |= STARVING;
  header[header.length - 1] = 1;
  expect([cache.set('key', 'value'), header[LOCK] & STARVING, header.at(-1)]).toEqual([true, 0, 0]);
});

test('a held lock stops no other shard', async () => {
  const cache = open({ shards: 2 });
  for (const id of range(100)) cache.set(`key${id}`, 'value');
  const inLastShard = [...cache.keys()].at(-1);
  const thread = await startThread(cache);
  thread.run(holdLock, 30_000);
  blockUntil(thread.flags, HOLDING);
  expect([cache.set(inLastShard, 'other'), thread.flags[RELEASED]]).toEqual([true, 0]);
  raise(thread.flags, RELEASE);
});

test('a call that node:vm cuts short leaves its own thread and the others able to go on', async () => {
  const cache = open({ shards: 1 });
  cache.set('key', 'value');
  const thread = await startThread(cache);
  const result = await thread.run(({ cache, shardOf }) => {
    const work = () =>
      shardOf(cache).write(Number.NaN, () => {
        for (;;);
      });
    try {
      process.getBuiltinModule('node:vm').runInNewContext('work()', { work }, { timeout: 200 });
    } catch (error) {
      return [error.code, cache.getString('key')];
    }
  });
  expect([...result, cache.set('key', 'other')]).toEqual(['ERR_SCRIPT_EXECUTION_TIMEOUT', 'value', true]);
});

test('attaching and closing without end uses up no slots, and having none left is a clear error', async () => {
  const cache = open({ hardMaxCacheSize: 0.25 });
  const thread = await startThread(cache);
  const attachOften = ({ BigCache, handle }) => {
    for (let count = 0; count < 200; count++) BigCache.attach(handle).close();
  };
  await thread.run(attachOften);
  const { threads, settings } = storeOf(cache);
  for (const slot of range(settings.frame.slots)) if (slot !== threads.slot) threads.memory.tryLockSlot(slot);
  await expect(thread.run(attachOften)).rejects.toEqual(failure('ERR_TOO_MANY_THREADS'));
  BigCache.attach(cache.handle).close();
});

test('a thread that has let go of the cache does not break a lock that another takes meanwhile', () => {
  const cache = open({ shards: 1 });
  const shard = shardOf(cache);
  cache.close();
  const { load } = Atomics;
  const otherSlot = 5;
  const spy = vi.spyOn(Atomics, 'load').mockImplementation((words, index) => {
    const word = load(words, index);
    words[index] |= otherSlot;
    return word;
  });
  onTestFinished(() => spy.mockRestore());
  expect(() => shard.write(Number.NaN, () => {})).toThrow(failure('ERR_CLOSED'));
  expect(shard.header[LOCK] & OWNER).toBe(spy.mock.calls.length > 0 ? otherSlot : 0);
});
