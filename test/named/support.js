import fs from 'node:fs';
import { join } from 'node:path';
import { storeOf } from '../support/insides.js';

export const fileIn = (directory) => join(directory, 'bigcache-test');

/** The memory that the system has given to a cache's file, in MiB. */
export const takenMiB = (directory) => (fs.statSync(fileIn(directory)).blocks * 512) / 2 ** 20;

export const isChanging = (cache) => storeOf(cache).settings.change !== undefined;

/** Stops this thread's share of the work, so that a change stays where it is. */
export function stopWorking(cache) {
  const store = storeOf(cache);
  store.changer.stop();
  store.changer = undefined;
}

/** Puts a change into the settings as it would be when the entries of this group of shards start to move. */
export function skipToFirstGroup(cache, changes) {
  stopWorking(cache);
  cache.reconfigure(changes).catch(() => {});
  const { named } = storeOf(cache).connection;
  named.writeDescription(named.readDescription()[0].replace('"reserve"', '"move"'));
  storeOf(cache).follow();
  return storeOf(cache).move;
}
