// A member of a fleet: a thread or a process with a tier of its own, which does what the test tells it.
import { setTimeout as sleep } from 'node:timers/promises';
import { isMainThread, parentPort } from 'node:worker_threads';
import { BigCache } from 'bigcache';
import { RedisTier } from 'bigcache/redis';
import { createClient, createCluster } from 'redis';
import { storeOf } from '../support/insides.js';

/** Milliseconds on a clock that all processes of this machine share. */
const now = () => Number(process.hrtime.bigint()) / 1e6;

let cache;
let tier;
let churning;

const actions = {
  async open({ target, handle, name, ...options }) {
    const client = target.rootNodes ? createCluster(target) : createClient(target);
    await client.on('error', () => {}).connect();
    const logger = { log() {}, warn() {}, error() {} };
    const ownCache = () => (name ? BigCache.open(name, { hardMaxCacheSize: 8, logger }) : BigCache.create({ logger }));
    cache = handle ? BigCache.attach(handle, { logger }) : ownCache();
    tier = await RedisTier.create({ cache, client, ...options });
  },

  get: async (key) => (await tier.get(key))?.toString(),
  set: (key, value, options) => tier.set(key, value, options),
  close: () => tier.close(),

  /** Many callers miss one key. Gives how many loaders ran here, and the different values that came back. */
  async herd(key, callers, value) {
    let loads = 0;
    const loader = () => {
      loads++;
      return sleep(100, value);
    };
    const values = await Promise.all(Array.from({ length: callers }, () => tier.getOrLoad(key, loader)));
    return { loads, values: [...new Set(values.map(String))] };
  },

  /** Resolves once a loader that never ends has begun. */
  loadForever: (key) => new Promise((begun) => tier.getOrLoad(key, () => new Promise(() => begun()))),

  /** Blocks the thread: sets `gate[0]`, then waits for `gate[1]`. */
  block(gate) {
    Atomics.store(gate, 0, 1);
    Atomics.wait(gate, 1, 0);
  },

  /** As `block`, with the lock of the first shard. */
  blockUnderLock: (gate) => storeOf(cache).shards[0].inspect(Number.NaN, () => actions.block(gate)),

  /** Hears nothing for this long, then reads before the event loop can turn. */
  doze(milliseconds) {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);
    return churning.readAll();
  },

  getAndBlock(key, gate) {
    tier.get(key);
    // Later microtasks, so that the read has begun; no turn of the event loop, so that it cannot end.
    process.nextTick(() => actions.block(gate));
  },

  /** Writes rising versions of `own` and reads `all` until `rest`, through any failure of Redis. */
  churn(own, all) {
    const log = { writes: [], reads: [], failures: [], longestCall: 0, on: true };
    const timed = async (call) => {
      const start = now();
      await call(start).catch((error) => log.failures.includes(error.code) || log.failures.push(error.code));
      log.longestCall = Math.max(log.longestCall, now() - start);
    };
    const write = async () => {
      for (let version = 1; log.on; version++) {
        await timed(async () => {
          await tier.set(own, String(version), version % 2 ? { tags: ['odd'] } : {});
          log.writes.push({ version, at: now() });
        });
        await sleep(10);
      }
    };
    const read = (key) =>
      timed(async (at) => {
        const value = await tier.get(key);
        if (value !== undefined) log.reads.push({ key, version: Number(value), at });
      });
    const keepReading = async (key) => {
      for (; log.on; await sleep(2)) await read(key);
    };
    churning = {
      log,
      readAll: () => Promise.all(all.map(read)),
      done: Promise.all([write(), ...all.map(keepReading)]),
    };
  },

  /** Whether a write, and a read of each key, have succeeded since `time`. */
  isWorking(all, time) {
    const { reads, writes } = churning.log;
    return writes.at(-1)?.at > time && all.every((key) => reads.findLast((read) => read.key === key)?.at > time);
  },

  async rest() {
    churning.log.on = false;
    await churning.done;
    return churning.log;
  },
};

/** The task of a Piscina pool. */
export default ({ name, args }) => actions[name](...args);

const port = isMainThread ? process : parentPort;
port.on('message', async ({ id, name, args }) => {
  if (id === undefined) return;
  const reply = await (async () => actions[name](...args))().then(
    (value) => ({ id, value }),
    (error) => ({ id, error: `${error.code}: ${error.stack}` }),
  );
  if (isMainThread) process.send(reply);
  else parentPort.postMessage(reply);
});
if (isMainThread) process.on('disconnect', () => process.exit());
