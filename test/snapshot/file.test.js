import { spawnSync } from 'node:child_process';
import {
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  statSync,
  symlinkSync,
  utimesSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { open } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { loadSnapshot, saveSnapshot } from 'bigcache/snapshot';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { fill, fixture, newCache, newPath } from './support.js';

const filesBeside = (path) => readdirSync(dirname(path)).sort();

async function savedBefore() {
  const path = newPath();
  await saveSnapshot(fill(newCache(), 10), path);
  return { path, previous: readFileSync(path) };
}

describe.skipIf(process.platform === 'win32')('on POSIX', () => {
  test('only the owner can read the file, or its draft', async () => {
    const path = newPath();
    writeFileSync(path, 'old', { mode: 0o644 });
    const modeOf = (name) => statSync(join(dirname(path), name)).mode & 0o777;
    const draftModes = new Set();
    const onProgress = () => {
      for (const draft of filesBeside(path).slice(1)) draftModes.add(modeOf(draft));
    };
    await saveSnapshot(fill(newCache(), 10), path, { onProgress });
    expect([...draftModes, modeOf('cache.snap')]).toEqual([0o600, 0o600]);
  });

  test('a kill in mid-save leaves the previous file, and the next save tidies up', async () => {
    const { path, previous } = await savedBefore();
    expect(spawnSync(process.execPath, [fixture('save.js'), path, 'kill']).signal).toBe('SIGKILL');
    expect(readFileSync(path)).toEqual(previous);
    expect(filesBeside(path)).toHaveLength(2);
    await saveSnapshot(newCache(), path);
    expect(filesBeside(path)).toEqual(['cache.snap']);
  });

  test("a disk that takes no more leaves the previous file, no draft, and the system's error", async () => {
    const { path, previous } = await savedBefore();
    const limited = ['-c', 'ulimit -f 4000 && exec "$@"', 'sh', process.execPath, fixture('save.js'), path];
    expect(spawnSync('sh', limited, { encoding: 'utf8' })).toMatchObject({ status: 0, stdout: 'EFBIG\n' });
    expect(readFileSync(path)).toEqual(previous);
    expect(filesBeside(path)).toEqual(['cache.snap']);
  });

  test('a symbolic link stays, and its target is written', async () => {
    const [link, target] = [newPath(), newPath()];
    symlinkSync(target, link);
    await saveSnapshot(fill(newCache(), 3), link);
    expect(lstatSync(link).isSymbolicLink()).toBe(true);
    expect((await loadSnapshot(newCache(), target)).entries).toBe(3);
  });

  test.each(['current/../cache.snap', 'link.snap'])('in %s, `..` goes up from where a link leads', async (name) => {
    const folder = dirname(newPath());
    mkdirSync(`${folder}/releases/1`, { recursive: true });
    symlinkSync('releases/1', `${folder}/current`);
    symlinkSync('current/../cache.snap', `${folder}/link.snap`);
    await saveSnapshot(fill(newCache(), 3), `${folder}/${name}`);
    expect(readdirSync(`${folder}/releases`).sort()).toEqual(['1', 'cache.snap']);
    expect((await loadSnapshot(newCache(), `${folder}/${name}`)).entries).toBe(3);
  });

  test.each(['n'.repeat(255), 'é'.repeat(120)])(
    'a long name works, and its drafts are tidied up (%#)',
    async (name) => {
      const path = join(dirname(newPath()), name);
      expect(spawnSync(process.execPath, [fixture('save.js'), path, 'kill']).signal).toBe('SIGKILL');
      expect(filesBeside(path)).toHaveLength(1);
      await saveSnapshot(fill(newCache(), 3), path);
      expect(filesBeside(path)).toEqual([name]);
    },
  );
});

test("another host's draft is removed only when it is old, and other files never", async () => {
  const path = newPath();
  const [fresh, old, other] = ['.00000000-1-00000000.tmp', '.00000000-2-00000000.tmp', '.backup.tmp'];
  for (const suffix of [fresh, old, other]) writeFileSync(path + suffix, '');
  for (const suffix of [old, other]) utimesSync(path + suffix, 0, 0);
  await saveSnapshot(newCache(), path);
  expect(filesBeside(path)).toEqual(['', fresh, other].map((suffix) => `cache.snap${suffix}`));
});

test("a save does not depend on the file's pointer, which threads move on Windows", async () => {
  const path = newPath();
  const handle = await open(path, 'w');
  const handles = Object.getPrototypeOf(handle);
  await handle.close();
  // The save asks its draft for the descriptor, which gives the test a moment to write a byte without a position.
  const { get } = Object.getOwnPropertyDescriptor(handles, 'fd');
  const spy = vi.spyOn(handles, 'fd', 'get').mockImplementationOnce(function () {
    writeSync(get.call(this), 'x');
    return get.call(this);
  });
  onTestFinished(() => spy.mockRestore());
  await saveSnapshot(fill(newCache(), 10), path);
  expect(spy).toHaveBeenCalled();
  expect((await loadSnapshot(newCache(), path)).entries).toBe(10);
});

test('saves to one path at once leave one whole file', async () => {
  const path = newPath();
  await Promise.all([100, 200, 300].map((count) => saveSnapshot(fill(newCache(), count), path)));
  expect([100, 200, 300]).toContain((await loadSnapshot(newCache(), path)).entries);
  expect(filesBeside(path)).toEqual(['cache.snap']);
});

test('a missing folder, or a folder for a file, is an error', async () => {
  const path = newPath();
  await expect(saveSnapshot(newCache(), join(path, 'below'))).rejects.toMatchObject({ code: 'ENOENT' });
  await expect(saveSnapshot(newCache(), dirname(path))).rejects.toMatchObject({ code: 'ERR_INVALID_ARGUMENT' });
});

describe.each([
  ['at the start', ({ entries }) => entries === 0],
  ['half way', ({ entries }) => entries > 0],
  ['at the end', ({ done, total }) => done === total],
])('a save that stops %s leaves the previous file and no draft', (_, isTime) => {
  const reason = new Error('stop');
  test.each([
    ['by its signal', (controller) => controller.abort(reason)],
    ['by an error in onProgress', () => AbortSignal.abort(reason).throwIfAborted()],
  ])('%s', async (_, stop) => {
    const { path, previous } = await savedBefore();
    const [cache, controller] = [fill(newCache(), 1000), new AbortController()];
    const onProgress = (progress) => isTime(progress) && stop(controller);
    await expect(saveSnapshot(cache, path, { onProgress, signal: controller.signal })).rejects.toBe(reason);
    expect(readFileSync(path)).toEqual(previous);
    expect(filesBeside(path)).toEqual(['cache.snap']);
    expect([cache.len(), cache.stats().recoveries]).toEqual([1000, 0]);
  });
});
