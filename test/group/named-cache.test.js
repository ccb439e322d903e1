// One member that is several processes on a named cache, which may be killed.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { BigCache } from 'bigcache';
import { describe, expect, it, onTestFinished } from 'vitest';
import { bySet } from '../support/sets.js';
import { holdReply, keyOwnedBy, SECRET, sourceValue, startMember } from './fixtures/members.js';
import { POLL } from './fixtures/servers.js';

/** `shared` is this process's part of the member with the named cache, and `other` a member of its own. */
async function setUp() {
  const directory = mkdtempSync(join(tmpdir(), 'bigcache-group-'));
  const cache = BigCache.open('member', {
    directory,
    hardMaxCacheSize: 8,
    logger: { warn() {}, error: console.error },
  });
  onTestFinished(() => {
    cache.close();
    rmSync(directory, { recursive: true });
  });
  const [shared, other] = await Promise.all([startMember({ cache }), startMember()]);
  const urls = [shared.url, other.url];
  for (const { pool } of [shared, other]) pool.setPeers(urls);

  function startProcess() {
    const settings = JSON.stringify({ directory, url: shared.url, urls, secret: SECRET });
    const child = fork(new URL('./fixtures/process.js', import.meta.url), [settings]);
    const exited = once(child, 'exit');
    const kill = () => {
      child.kill('SIGKILL');
      return exited;
    };
    onTestFinished(kill);
    const tell = (...command) => child.send(command);
    const ask = async (...command) => {
      tell(...command);
      return (await once(child, 'message'))[0];
    };
    return { tell, ask, kill };
  }
  return { shared, other, startProcess };
}

describe.skipIf(process.platform === 'win32')('processes on a named cache', () => {
  it('share entries and counts, which outlive a killed one', async () => {
    const { shared, other, startProcess } = await setUp();
    const key = keyOwnedBy(shared);
    for (let round = 0; round < 2; round++) {
      const child = startProcess();
      expect([await child.ask('get', key), await child.ask('get', key)]).toEqual([sourceValue(key), sourceValue(key)]);
      await child.kill();
    }
    expect([await shared.text(key), await other.text(key)]).toEqual([sourceValue(key), sourceValue(key)]);
    expect(shared.group.stats()).toMatchObject({ gets: 6, cacheHits: 5, localLoads: 1, main: { items: 1 } });
  });

  it("take over the load of a killed one, for their own callers and a peer's", async () => {
    const { shared, other, startProcess } = await setUp();
    const key = keyOwnedBy(shared);
    const child = startProcess();
    await child.ask('hang', key);
    const answers = Promise.all([shared.text(key), other.text(key)]);
    await expect.poll(() => shared.group.stats().serverRequests, POLL).toBe(1);
    expect(shared.load).not.toHaveBeenCalled();
    await child.kill();
    expect(await answers).toEqual([sourceValue(key), sourceValue(key)]);
    expect([shared.load.mock.calls.length, other.load.mock.calls.length]).toEqual([1, 0]);
  });

  it('take over the fetch of a killed one', async () => {
    const { shared, other, startProcess } = await setUp();
    const key = keyOwnedBy(other);
    const child = startProcess();
    child.tell('get', key);
    await holdReply(other);
    const answer = shared.text(key);
    expect(shared.group.stats().loadsDeduped).toBe(1);
    await child.kill();
    expect([await answer, other.requests.length, other.load.mock.calls.length]).toEqual([sourceValue(key), 2, 1]);
  });

  it('give right values while one after another is killed at work, and leave nothing behind', async () => {
    const { shared, other, startProcess } = await setUp();
    const keys = Array.from({ length: 40 }, (_, i) => `key${i}`);
    const readAll = async () => {
      const values = await Promise.all([shared, other].flatMap(({ text }) => keys.map((key) => text(key))));
      expect(values).toEqual([...keys, ...keys].map(sourceValue));
    };
    for (let round = 0; round < bySet(1, 4); round++) {
      const child = startProcess();
      await child.ask('churn', keys);
      for (let i = 0; i <= round; i++) await readAll();
      await Promise.all([readAll(), child.kill()]);
    }
    // Requests that a killed process had sent may still arrive.
    await expect
      .poll(async () => {
        await Promise.all(keys.map((key) => other.group.remove(key)));
        return [...shared.cache.keys(), ...other.cache.keys()];
      }, POLL)
      .toEqual([]);
    expect([shared, other].map(({ group }) => group.stats().peerErrors)).toEqual([0, 0]);
  });
});
