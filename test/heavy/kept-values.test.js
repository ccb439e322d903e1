// A writer may be killed between any two stores. Each kind of write is recorded, and every beginning of that record is
// replayed before a reader that keeps all values. What it reads then must be what a plain read gives.
import assert from 'node:assert/strict';
import { test } from 'vitest';
import { Scene } from '../core/fixtures/scene.js';
import { KINDS } from '../core/fixtures/write-kinds.js';
import { storeOf } from '../support/insides.js';
import { attachApart, Replica } from '../support/stores.js';

const textCodec = { encode: String, decode: (bytes) => [bytes.toString('latin1')] };
const keepingView = (cache) => cache.withCodec(textCodec, { keepDecoded: 1 });

function record(kind) {
  const prepare = (cache, target) => {
    kind.prepare?.(cache, target);
    // This marks what has expired, so that the reader's own reads change no entry that the record knows.
    assert.ok([...cache.keys()]);
  };
  // A path that a cache takes only once may fall to the work that comes first, so there are several attempts.
  for (let seed = 1; seed < 10_000; seed += 1000) {
    const scene = new Scene({ ...kind, prepare }, seed);
    keepingView(scene.other).get('from now on, writers raise versions');
    const write = scene.record();
    if (write) return { scene, ...write };
    scene.close();
  }
  throw new Error(`No write went through ${kind.through}`);
}

test.each(Object.keys(KINDS))('kept values are right wherever %s is cut', (name) => {
  const { scene, image, stores } = record(KINDS[name]);
  const replica = new Replica(scene.handle);
  replica.growTo(scene.handle);
  for (let count = 1; count <= stores.length; count++) {
    // The ends of a run of plain stores stand for the whole run.
    if (![stores[count - 2], stores[count - 1], stores[count]].some((store) => store?.stack)) continue;
    replica.load(image);
    const reader = attachApart(replica.handle, scene.options);
    const view = keepingView(reader);
    const keys = [...reader.keys()];
    for (const key of keys) assert.equal(view.get(key) && view.get(key), view.get(key));
    replica.replay(stores.slice(0, count));
    replica.endThreads(storeOf(reader).threads.slot);
    // The kept values come first, since a plain read repairs what the writer left.
    const kept = keys.map((key) => view.get(key)?.[0]);
    const plain = keys.map((key) => reader.get(key)?.toString('latin1'));
    assert.deepEqual(kept, plain, `after ${count} of ${stores.length} stores`);
    reader.close();
  }
  scene.close();
});
