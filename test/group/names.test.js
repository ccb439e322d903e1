// A cache has room for a few groups at a time, and for any number over its life.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { BigCache } from 'bigcache';
import { Group } from 'bigcache/group';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { makeCache } from './fixtures/members.js';

const load = (key) => `value of ${key}`;

/** Gives a function that opens one named cache anew at each call, and the cache's folder. */
function namedCache(hardMaxCacheSize) {
  const directory = mkdtempSync(join(tmpdir(), 'bigcache-names-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  const whileOpen = async (work) => {
    const cache = BigCache.open('member', { directory, hardMaxCacheSize });
    try {
      return await work(cache);
    } finally {
      cache.close();
    }
  };
  return { whileOpen, directory };
}

/** Makes groups until the cache has no room for another. */
function fillWithGroups(cache, prefix) {
  const groups = [];
  expect(() => {
    while (groups.length < 1000) groups.push(new Group({ name: prefix + groups.length, cache, load }));
  }).toThrow(expect.objectContaining({ code: 'ERR_CONFIG' }));
  return groups;
}

describe('the room of a group', () => {
  it.each([2, 64])('goes to new names over 100 deploys on %i MiB, and a name in use keeps its counts', async (size) => {
    const { whileOpen } = namedCache(size);
    for (let deploy = 1; deploy <= 100; deploy++) {
      await whileOpen(async (cache) => {
        const [fresh, steady] = [`pages-${deploy}`, 'steady'].map((name) => new Group({ name, cache, load }));
        await Promise.all([fresh.get('key'), steady.get('key')]);
        expect(fresh.stats()).toMatchObject({ gets: 1, cacheHits: 0, main: { items: 1 } });
        expect(steady.stats()).toMatchObject({ gets: deploy, localLoads: 1, main: { items: 1 } });
      });
    }
  });

  it("does not count the entries of the room's earlier users when they leave", async () => {
    const { whileOpen } = namedCache(2);
    await whileOpen((cache) => Promise.all(fillWithGroups(cache, 'old').map((group) => group.get('key'))));
    await whileOpen(async (cache) => {
      const oldKeys = [...cache.keys()];
      const groups = fillWithGroups(cache, 'new');
      await Promise.all(groups.map((group) => group.get('key')));
      expect(oldKeys.map((key) => cache.delete(key))).toEqual(groups.map(() => true));
      for (const group of groups) expect(group.stats().main.items).toBe(1);
    });
  });

  it('stays with a process while it lives, and is free once it is killed', async () => {
    const { whileOpen, directory } = namedCache(2);
    const room = await whileOpen((cache) => fillWithGroups(cache, 'alone').length);
    const url = 'http://127.0.0.1:1';
    const child = fork(new URL('./fixtures/process.js', import.meta.url), [
      JSON.stringify({ directory, url, urls: [] }),
    ]);
    onTestFinished(() => child.kill('SIGKILL'));
    child.send(['get', 'key']);
    await once(child, 'message');
    await whileOpen((cache) => {
      expect(fillWithGroups(cache, 'beside').length).toBe(room - 1);
      expect(new Group({ name: 'things', cache, load }).stats().localLoads).toBe(1);
    });
    await whileOpen(async (cache) => {
      child.kill('SIGKILL');
      await once(child, 'exit');
      expect(fillWithGroups(cache, 'after').length).toBe(room);
    });
  });

  it('is free once the group is collected', async () => {
    const cache = makeCache({ hardMaxCacheSize: 2 });
    fillWithGroups(cache, 'forgotten');
    await vi.waitFor(() => {
      gc();
      new Group({ name: 'one more', cache, load });
    }, 20_000);
  });
});
