import { BigCache } from 'bigcache';
import { expect, onTestFinished, test, vi } from 'vitest';

async function collectGarbage() {
  for (let round = 0; round < 3; round++) {
    await new Promise(setImmediate);
    globalThis.gc();
  }
}

/** Makes a cache and forgets it, long enough ago that its listener has stopped waiting for others to attach. */
function handleOfForgotten(onRemove) {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => vi.useRealTimers());
  const { handle } = BigCache.create({ shards: 1, onRemove });
  vi.advanceTimersByTime(60_000);
  return handle;
}

test('the callbacks go on when the creator keeps nothing but the handle', async () => {
  const heard = [];
  const handle = handleOfForgotten((key) => heard.push(key));
  await collectGarbage();
  const cache = BigCache.attach(handle);
  cache.set('key', 'value');
  cache.delete('key');
  expect(heard).toEqual(['key']);
  cache.close();
});

test('a cache whose handle is forgotten too is collected', async () => {
  const handle = new WeakRef(handleOfForgotten(() => undefined));
  await collectGarbage();
  expect(handle.deref()).toBeUndefined();
});
