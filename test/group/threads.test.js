// Threads of one member.
import { on, once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { describe, expect, it, onTestFinished } from 'vitest';
import { holdReply, keyOwnedBy, mirror, SECRET, sourceValue, startFleet } from './fixtures/members.js';

/** A fleet of two, whose first member has a second thread. */
async function startWithThread() {
  const [member, other] = await startFleet(2);
  const gate = new Int32Array(new SharedArrayBuffer(4));
  const workerData = {
    handle: member.cache.handle,
    url: member.url,
    urls: [member.url, other.url],
    secret: SECRET,
    gate,
  };
  const worker = new Worker(new URL('./fixtures/thread.js', import.meta.url), { workerData });
  onTestFinished(() => worker.terminate());
  const messages = on(worker, 'message');
  const next = async () => (await messages.next()).value[0];
  const ask = (key) => worker.postMessage(key) ?? next();
  function finishLoad() {
    Atomics.store(gate, 0, 1);
    Atomics.notify(gate, 0);
    return next();
  }
  return { member, other, worker, ask, finishLoad };
}

describe('threads', () => {
  it("share a load with each other and with a peer's request, and its entry and counts", async () => {
    const { member, other, ask, finishLoad } = await startWithThread();
    const key = keyOwnedBy(member);
    expect(await ask(key)).toBe('loading');
    const values = [member.text(key), other.text(key)];
    await once(member.server, 'request');
    expect(await Promise.all([...values, finishLoad()])).toEqual(Array(3).fill(`thread ${key}`));
    expect(await ask(key)).toBe(`thread ${key}`);
    expect(member.load).not.toHaveBeenCalled();
    expect(member.group.stats()).toMatchObject({ gets: 4, cacheHits: 1, localLoads: 1, main: { items: 1 } });
  });

  it('share a fetch, and a hot copy', async () => {
    const { member, other, ask } = await startWithThread();
    const key = keyOwnedBy(other);
    const [held, first] = [holdReply(other), ask(key)];
    const reply = await held;
    const second = member.text(key);
    await expect.poll(() => member.group.stats().loads).toBe(2);
    reply.release();
    expect([await first, await second, other.requests.length]).toEqual([sourceValue(key), sourceValue(key), 1]);

    await mirror(member, key);
    const requests = other.requests.length;
    expect([await ask(key), other.requests.length]).toEqual([sourceValue(key), requests]);
  });

  it("let a peer's set win over a load in another thread", async () => {
    const { member, other, ask, finishLoad } = await startWithThread();
    const key = keyOwnedBy(member);
    await ask(key);
    await other.group.set(key, 'new');
    await finishLoad();
    expect([await ask(key), await member.text(key)]).toEqual(['new', 'new']);
  });

  it('take over the load of one that is terminated', async () => {
    const { member, other, worker, ask } = await startWithThread();
    const key = keyOwnedBy(member);
    await ask(key);
    const value = other.text(key);
    await once(member.server, 'request');
    await worker.terminate();
    expect(await value).toBe(sourceValue(key));
  });
});
