import fs from 'node:fs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import {
  IN_PID_NAMESPACE,
  IS_LINUX,
  makeZombie,
  permitted,
  SYSTEMS,
  startProcess,
  startWorker,
  until,
} from '../processes/support.js';
import { bySet, heavyTest } from '../support/sets.js';
import { MIB } from './plans.js';
import { failure, newPath, open, prepare } from './support.js';

const takeSlot = ({ memory }) => memory.tryLockSlot(3);

describe.each(SYSTEMS)('%s', (_, options) => {
  test('processes count under a lock that sleeps and wakes', async () => {
    const path = newPath();
    const peers = await Promise.all([0, 1, 2].map(() => prepare(startProcess(options), path)));
    const count = ({ memory, words, region }) => {
      region.allocate(0, 4);
      const counter = new Int32Array(region.buffer, 0, 1);
      for (let round = 0; round < 50_000; round++) {
        while (Atomics.exchange(words, 1, 1) === 1)
          if (!memory.sleep(words, 1, 1, 30_000)) throw new Error('not woken');
        counter[0]++;
        Atomics.store(words, 1, 0);
        memory.wake(words, 1);
      }
    };
    await Promise.all(peers.map((peer) => peer.run(count)));
    expect(new Int32Array(open(path).region.buffer, 0, 1)[0]).toBe(150_000);
  });

  test('a sleep says whether its time ran out', async () => {
    const peer = await prepare(startProcess(options), newPath());
    const [other, same, slept] = await peer.run(({ memory, words }) => {
      words[2] = -5;
      const start = performance.now();
      return [memory.sleep(words, 2, 0, 60_000), memory.sleep(words, 2, -5, 70), performance.now() - start];
    });
    expect([other, same]).toEqual([true, false]);
    expect(slept).toBeGreaterThan(69);
  });
});

heavyTest.runIf(IS_LINUX)('10,000 rounds of opening and closing leave no descriptor and no mapping', async () => {
  const peer = await prepare(startProcess());
  const rounds = ({ open }, path, count) => {
    for (let round = 0; round < count; round++) open(path).memory.close();
  };
  const path = newPath();
  const usage = () => ({
    descriptors: fs.readdirSync(`/proc/${peer.child.pid}/fd`).length,
    mappings: fs.readFileSync(`/proc/${peer.child.pid}/maps`, 'latin1').split('\n'),
  });
  await peer.run(rounds, path, 1);
  const before = usage();
  await peer.run(rounds, path, 10_000);
  expect(usage().descriptors).toBe(before.descriptors);
  expect(usage().mappings.filter((line) => line.includes(path))).toEqual([]);
  await peer.run(() => [gc(), gc()]);
  await until(() => usage().mappings.length < before.mappings.length + 200);
});

test.runIf(IS_LINUX)('a wake ends a sleep in another process, though the word is as it was', async () => {
  const path = newPath();
  const { memory, words } = open(path);
  const peer = await prepare(startProcess(), path);
  const waking = setInterval(() => memory.wake(words, 5), 2);
  onTestFinished(() => clearInterval(waking));
  expect(await peer.run(({ memory, words }) => memory.sleep(words, 5, 0, 30_000))).toBe(true);
});

describe('a watch', () => {
  test('finds each change without a wake, under fake timers too, until it is stopped', async () => {
    const path = newPath();
    const [watcher, writer] = [open(path), open(path)];
    const seen = [];
    vi.useFakeTimers();
    const stop = watcher.memory.watch(watcher.words, 0, () => seen.push(watcher.words[0]));
    expect(vi.getTimerCount()).toBe(0);
    vi.useRealTimers();
    for (const value of [1, 2]) {
      writer.words[0] = value;
      await until(() => seen.includes(value));
    }
    stop();
    for (const value of [3, 4]) {
      const changed = new Promise((resolve) => watcher.memory.watch(watcher.words, 0, resolve));
      writer.words[0] = value;
      await changed;
    }
    expect(seen).toEqual([1, 2]);
  });

  test('keeps no process alive', async () => {
    const peer = await prepare(startProcess(), newPath());
    await peer.run(({ memory, words }) => void memory.watch(words, 0, () => {}));
    peer.child.disconnect();
    expect(await peer.ended).toEqual([0, null]);
  });
});

describe('the lock of a slot', () => {
  test('excludes others in the same thread, until it is unlocked or closed', () => {
    const path = newPath();
    const [one, two] = [open(path).memory, open(path).memory];
    expect([one.tryLockSlot(0), two.tryLockSlot(0), two.tryLockSlot(1)]).toEqual([true, false, true]);
    open(path).memory.close();
    expect(two.tryLockSlot(0)).toBe(false);
    one.unlockSlot(0);
    expect([two.tryLockSlot(0), one.tryLockSlot(1)]).toEqual([true, false]);
    two.close();
    expect([one.tryLockSlot(0), one.tryLockSlot(1)]).toEqual([true, true]);
  });

  const holders = [
    ['a killed process', startProcess],
    ['a terminated thread', startWorker],
    ['a terminated thread whose descriptors Node does not track', () => startWorker({ trackUnmanagedFds: false })],
  ];
  if (permitted(...IN_PID_NAMESPACE, 'true')) {
    holders.push(['a process of another pid namespace', () => startProcess({ under: IN_PID_NAMESPACE })]);
  }
  test.each(holders)('ends with %s', async (_, start) => {
    const path = newPath();
    const { memory } = open(path);
    const holder = await prepare(start(), path);
    expect([await holder.run(takeSlot), memory.tryLockSlot(3)]).toEqual([true, false]);
    holder.start(({ memory, words }) => memory.sleep(words, 0, 0, Infinity));
    await holder.kill();
    await until(() => memory.tryLockSlot(3));
  });

  test.runIf(IS_LINUX)('stays with a stopped process, and ends with a zombie whose child lives', async () => {
    const path = newPath();
    const { memory } = open(path);
    const holder = await prepare(startProcess(), path);
    await holder.run(takeSlot);
    const pid = await holder.run(async ({ load }) => (await load('node:child_process')).spawn('sleep', ['60']).pid);
    onTestFinished(() => process.kill(pid));
    holder.child.kill('SIGSTOP');
    await until(() => /State:\s+T/.test(fs.readFileSync(`/proc/${holder.child.pid}/status`, 'latin1')));
    expect(memory.tryLockSlot(3)).toBe(false);
    makeZombie(holder);
    expect(memory.tryLockSlot(3)).toBe(true);
  });
});

test.runIf(IS_LINUX)('threads that are terminated at any point leave no lock, descriptor or mapping', async () => {
  const path = newPath();
  const { memory } = open(path);
  const usage = () => [
    fs.readFileSync('/proc/self/maps', 'latin1').split(path).length,
    fs.readdirSync('/proc/self/fd').filter((fd) => fs.existsSync(`/proc/self/fd/${fd}`)).length,
  ];
  await (await startWorker()).kill();
  const before = usage();
  for (let round = 0; round < bySet(4, 20); round++) {
    // The thread has loaded the native code by now. To terminate it during that would abort the process.
    const thread = await prepare(startWorker(), path);
    const churn = ({ open }, path) => {
      for (;;) {
        const { memory, words, region } = open(path);
        memory.tryLockSlot(0);
        region.allocate(0, 4);
        memory.sleep(words, 0, 0, 0.01);
        memory.close();
      }
    };
    thread.start(churn, path);
    await new Promise((resolve) => setTimeout(resolve, round));
    await thread.kill();
    expect(memory.tryLockSlot(0)).toBe(true);
    memory.unlockSlot(0);
  }
  expect(usage()).toEqual(before);
});

test('after close, nothing reaches the cache and nothing crashes', () => {
  const path = newPath();
  const other = open(path);
  let { memory, words, region } = open(path);
  region.allocate(0, MIB);
  const bytes = new Uint8Array(region.buffer, 0, MIB).fill(1);
  memory.close();
  memory.close();
  const next = open(path);
  expect(memory.tryLockSlot(0)).toBe(false);
  expect(region.allocate(0, 2 * MIB)).toEqual(failure('ERR_CLOSED'));
  expect(() => memory.sleep(words, 0, 0, 1)).not.toThrow();
  memory = region = undefined;
  gc();
  bytes.fill(2);
  words.fill(2);
  expect([other.words[0], new Uint8Array(next.region.buffer, 0, MIB)[5]]).toEqual([0, 1]);
});
