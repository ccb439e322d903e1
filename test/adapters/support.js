import { fork } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { BigCache } from 'bigcache';
import { onTestFinished, vi } from 'vitest';

/** Stops `Date` and `performance` until the test ends. `vi.advanceTimersByTime` moves them. */
export function freezeTime() {
  vi.useFakeTimers({ toFake: ['Date', 'performance'] });
  onTestFinished(() => vi.useRealTimers());
}

/** Serves on loopback until the test ends, and gives the origin. */
export async function listen(handler) {
  const server = createServer(handler);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

/** Gives a function that gets JSON with the latest cookie, even one that has expired. */
export function browser() {
  let cookie = '';
  return async (url) => {
    const response = await fetch(url, { headers: { cookie } });
    cookie = response.headers.get('set-cookie')?.split(';')[0] ?? cookie;
    return response.json();
  };
}

/** A handler awaits `pass()`. `hold(request, meanwhile)` runs `meanwhile` while it waits, and gives the answer. */
export function gate() {
  let arrive;
  const arrived = new Promise((resolve) => {
    arrive = resolve;
  });
  return {
    pass: () => new Promise(arrive),
    async hold(request, meanwhile) {
      const release = await arrived;
      await meanwhile();
      release(null);
      return request;
    },
  };
}

/** A name for `BigCache.open` that is unlinked when the test ends. */
export function cacheName() {
  const name = `adapter-test-${randomUUID()}`;
  onTestFinished(() => void BigCache.unlink(name));
  return name;
}

/** Runs a file of fixtures/ in a process that is killed when the test ends. `ready` is its first message. */
export async function startFixture(file, ...args) {
  const child = fork(new URL(`fixtures/${file}`, import.meta.url), args);
  const exited = once(child, 'exit');
  const kill = async () => {
    child.kill('SIGKILL');
    await exited;
  };
  onTestFinished(kill);
  const failed = exited.then(([code]) => Promise.reject(new Error(`${file} ended with code ${code}`)));
  const [ready] = await Promise.race([once(child, 'message'), failed]);
  return { ready, kill };
}

const CALLS = ['get', 'peek', 'getString', 'ttl', 'set', 'setIfAbsent', 'compareAndSet', 'increment', 'delete'];

/**
 * Runs `work`, and `between` before the call of the cache with this number, counted from 0, as another process might.
 * Says whether `work` made that many calls.
 */
export async function interrupt(cache, callNumber, between, work) {
  let calls = 0;
  for (const name of CALLS) {
    cache[name] = (...args) => {
      if (calls++ === callNumber) between();
      return BigCache.prototype[name].apply(cache, args);
    };
  }
  try {
    await work();
  } finally {
    for (const name of CALLS) delete cache[name];
  }
  return calls > callNumber;
}
