import fs from 'node:fs';
import os from 'node:os';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { macos } from '../../lib/core/memory/macos.ts';
import { system } from '../../lib/core/memory/system.ts';
import { IS_LINUX, IS_WINDOWS, scratchFolder } from '../processes/support.js';

vi.mock('node:os', async (original) => {
  const real = await original();
  return { ...real, userInfo: () => real.default.userInfo(), tmpdir: () => real.default.tmpdir() };
});

const MiB = 2 ** 20;

/** One new file, opened twice. */
function openTwice() {
  const path = join(scratchFolder(), 'file');
  const files = [system.open(path, true), system.open(path, false)];
  onTestFinished(() => {
    for (const file of files) file.close();
  });
  return [...files, path];
}

function map(file, offset, bytes, forHugePages = false) {
  const mapping = file.map(offset, bytes, forHugePages);
  onTestFinished(() => mapping.unmap());
  return new Uint8Array(mapping.buffer, mapping.byteOffset, bytes);
}

test('a lock is replaced by the next, and can be tested without being taken', () => {
  const [one, two] = openTwice();
  expect([one.lock('exclusive', 5), one.isLocked(5), two.isLocked(5), two.isLocked(6)]).toEqual([
    true,
    false,
    true,
    false,
  ]);
  expect([two.lock('shared', 5), one.lock('shared', 5), two.isLocked(5)]).toEqual([false, true, false]);
  expect([two.lock('shared', 5), one.lock('exclusive', 5), two.lock('exclusive', 5)]).toEqual([true, false, false]);
  expect([one.lock('unlocked', 5), two.lock('exclusive', 5), one.lock('exclusive', 6)]).toEqual([true, true, true]);
});

test('a file grows beyond 4 GiB while another has it mapped', () => {
  const [one, two] = openTwice();
  fs.ftruncateSync(one.descriptor, MiB);
  const early = map(one, 0, MiB).fill(1);
  const offset = 2 ** 32 + 2 ** 16;
  fs.ftruncateSync(two.descriptor, offset + MiB);
  map(two, offset, MiB, true).fill(2);
  expect([early.at(-1), map(two, 0, MiB)[0], map(one, offset, MiB).at(-1)]).toEqual([1, 1, 2]);
});

test('a range that is given back takes no space and reads as zeros, or stays as it was', () => {
  const [file, , path] = openTwice();
  fs.ftruncateSync(file.descriptor, 6 * MiB);
  const bytes = map(file, 0, 6 * MiB).fill(7);
  const inside = file.deallocate(2 * MiB, 2 * MiB) ? 0 : 7;
  if (IS_LINUX) expect([inside, fs.statSync(path).blocks * 512]).toEqual([0, 4 * MiB]);
  expect([2 * MiB - 1, 2 * MiB, 4 * MiB - 1, 4 * MiB].map((at) => bytes[at])).toEqual([7, inside, inside, 7]);
});

test.runIf(IS_LINUX)('discarding memory clears no byte outside the view', () => {
  const bytes = new Uint8Array(new SharedArrayBuffer(MiB)).fill(7);
  expect(system.discard(bytes.subarray(100, MiB - 100))).toBe(true);
  expect([bytes[99], bytes[MiB / 2], bytes[MiB - 100]]).toEqual([7, 0, 7]);
});

describe.skipIf(IS_WINDOWS)('the default folder of macOS', () => {
  function machine() {
    const [home, temporary] = [scratchFolder(), scratchFolder()];
    vi.spyOn(os, 'userInfo').mockReturnValue({ homedir: home });
    vi.stubEnv('TMPDIR', temporary);
    onTestFinished(() => [vi.restoreAllMocks(), vi.unstubAllEnvs()]);
    return { path: join(home, 'Library/Caches/bigcache/name'), former: join(temporary, 'name') };
  }

  test('is private, and no variable of the environment moves it', () => {
    const { path } = machine();
    expect(macos.locate('name')).toBe(path);
    for (const variable of ['TMPDIR', 'HOME']) vi.stubEnv(variable, scratchFolder());
    expect(macos.locate('name')).toBe(path);
    expect(fs.statSync(macos.folders()[0]).mode & 0o777).toBe(0o700);
  });

  test('takes over a file from the temporary folder, but never in the place of its own', () => {
    const { path, former } = machine();
    fs.writeFileSync(former, 'first');
    expect([macos.locate('name'), fs.existsSync(former)]).toEqual([path, false]);
    fs.writeFileSync(former, 'second');
    expect(fs.readFileSync(macos.locate('name'), 'utf8')).toBe('first');
  });

  test('is the same under any TMPDIR for an account without a home', () => {
    const { former } = machine();
    fs.writeFileSync(former, '');
    os.userInfo.mockReturnValue({ homedir: former });
    expect(macos.locate('other')).toBe('/var/tmp/other');
  });
});
