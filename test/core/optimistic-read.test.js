import { describe, expect, test, vi } from 'vitest';
import { seeded } from '../../build/scripts/soak/random.js';
import { keyOf, record, versionOf } from '../../build/scripts/soak/values.js';
import { VALUE_LENGTH } from '../../lib/core/shard/entry.ts';
import { LOCK, VERSION, WRITING } from '../../lib/core/shard/lock.ts';
import { MiB, open, range } from '../support/caches.js';
import { blockUntil, raise } from '../support/flags.js';
import { afterEachLookup, shardOf, storeOf } from '../support/insides.js';
import { startThread } from '../support/threads.js';

const target = Buffer.alloc(100_000);
const READS = Object.entries({
  get: (cache, key) => cache.get(key),
  getMany: (cache, key) => cache.getMany([key])[0],
  getWithInfo: (cache, key) => cache.getWithInfo(key)?.value,
  getString: (cache, key, text = cache.getString(key)) => text && Buffer.from(text),
  getInto: (cache, key, length = cache.getInto(key, target)) => (length < 0 ? undefined : target.subarray(0, length)),
});

/** After a shard has grown, a thread's next read takes the lock to remake its views. This does so beforehand. */
const refreshViews = (cache) => cache.has('');

/** Counts as a write for a reader that checks, as the lock's release does. */
const markWritten = (shard) => Atomics.add(shard.header, LOCK, 2 * WRITING);

describe.each(READS)('%s', (name, read) => {
  /** Reads 'key' while another thread makes so many writes just before the value is copied. */
  async function readAcross(writes) {
    const cache = open({ shards: 1, hardMaxCacheSize: 0.125 });
    cache.set('key', 'mine');
    refreshViews(cache);
    const thread = await startThread(cache);
    const writing = thread.run(
      ({ cache, flags, raise, blockUntil, shardOf }, writes, field) => {
        const { header } = shardOf(cache);
        blockUntil(flags, 0);
        const last = header[field] + writes;
        cache.reset();
        do cache.set('foe', 'hers');
        while (header[field] < last);
        raise(flags, 1);
      },
      writes,
      VERSION,
    );
    const { slab } = storeOf(cache);
    slab.copy = (...args) => {
      delete slab.copy;
      raise(thread.flags, 0);
      blockUntil(thread.flags, 1);
      slab.copy(...args);
    };
    const value = read(cache, 'key');
    await writing;
    return value?.toString();
  }

  test('does not return the bytes that took the place of its entry', async () => {
    expect(await readAcross(2)).toBeUndefined();
  });

  // One read that takes the fast path, and one that does not.
  if (name === 'get' || name === 'getWithInfo') {
    test('nor after as many writes as bring the sequence number round', async () => {
      expect(await readAcross(2 ** 32 / (2 * WRITING))).toBeUndefined();
    });
  }

  test('waits for a write that is half done', async () => {
    const cache = open({ shards: 1 });
    cache.set('key', 'old old old');
    refreshViews(cache);
    const thread = await startThread(cache);
    thread.run(({ cache, flags, raise, shardOf }) => {
      shardOf(cache).write(Number.NaN, ({ arena }) => {
        const bytes = Buffer.from(arena.bytes.buffer, 0, arena.bytes.length);
        const start = bytes.indexOf('old old old');
        bytes.write('new', start);
        raise(flags, 0);
        Atomics.wait(flags, 1, 0, 100);
        bytes.write('new new new', start);
      });
    });
    blockUntil(thread.flags, 0);
    expect(read(cache, 'key').toString()).toBe('new new new');
  });

  test('allocates nothing by a length that a write has torn', () => {
    const cache = open({ shards: 1 });
    // A value this large has a whole word for its length.
    const large = 'value'.repeat(2000);
    cache.set('key', large);
    refreshViews(cache);
    const shard = shardOf(cache);
    const allocate = vi.spyOn(Buffer, 'allocUnsafeSlow');
    // Each try without the lock sees the torn length, and whoever takes the lock sees the right one.
    let torn = 0;
    const stop = afterEachLookup(cache, (entry) => {
      torn = entry;
      shard.arena.words[entry + VALUE_LENGTH] = 64 * MiB;
      markWritten(shard);
    });
    shard.lock.acquire = (mode) => {
      delete shard.lock.acquire;
      stop();
      shard.arena.words[torn + VALUE_LENGTH] = large.length;
      return shard.lock.acquire(mode);
    };
    const value = read(cache, 'key');
    expect(torn).not.toBe(0);
    const allocations = allocate.mock.calls.flat();
    allocate.mockRestore();
    expect([value.toString(), allocations.filter((size) => size !== large.length)]).toEqual([large, []]);
  });
});

test.each(['fifo', 'tinylfu'])('a read of scribbled bytes ends, throws nothing and is redone, under %s', (policy) => {
  const cache = open({ policy, shards: 1, hardMaxCacheSize: 0.25, lifeWindow: 3_600_000 });
  const random = seeded(5);
  const sizeOf = (id) => [30, 300, 5000, 9000][id % 4];
  for (const id of range(40)) cache.set(keyOf(id), record(id, 1, sizeOf(id)), id % 3 ? {} : { tags: ['a', 'bé'] });
  cache.invalidateTags(['other']);
  refreshViews(cache);
  const shard = shardOf(cache);
  const { words } = shard.arena;
  const whole = words.slice();
  const GARBAGE = [
    () => random(2 ** 32),
    () => random(words.length),
    () => random(shard.arena.pageCount),
    () => whole[random(words.length)],
    (word) => word ^ (1 << random(32)),
    () => -1,
  ];
  // The first try of each read sees garbage, from its start or from its lookup on. The next sees the shard whole.
  let scribbleFirst;
  // Every try asks this, once it has read the lock word or taken the lock.
  Object.defineProperty(shard, 'hasViews', {
    get() {
      words.set(whole);
      scribbleFirst?.();
      scribbleFirst = undefined;
      return true;
    },
  });
  // A batch also looks ahead, before any try has begun.
  const reads = READS.filter(([name]) => name !== 'getMany');
  let scribbled = 0;
  for (const round of range(3000)) {
    const garbage = GARBAGE[random(GARBAGE.length)];
    const scribble = (entry = 0) => {
      const [start, length] = [
        [entry, 24],
        [0, 256],
        [0, words.length],
      ][random(3)];
      for (let count = Math.ceil(length / (1 + random(8))); count > 0; count--) {
        const address = start + random(length);
        words[address] = garbage(words[address]);
      }
      markWritten(shard);
      scribbled++;
    };
    if (round % 4 === 0) scribbleFirst = scribble;
    else afterEachLookup(cache, (entry) => scribble(entry) ?? true);
    const id = random(40);
    expect(versionOf(id, reads[random(reads.length)][1](cache, keyOf(id)))).toBe(1);
    expect(scribbled).toBe(round + 1);
  }
});
