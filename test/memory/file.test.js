import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { attachFile, pathOf, unlinkFile } from '../../dist/lib/internal.js';
import {
  IS_LINUX,
  IS_WINDOWS,
  permitted,
  SYSTEMS,
  startProcess,
  startWorker,
  withTmpfs,
} from '../processes/support.js';
import { MIB, PARTS, plan } from './plans.js';
import { failure, newPath, open, prepare } from './support.js';

/** Leaves a cache that nobody has open, with 7 in its first word. */
function leaveCache(path) {
  const { memory, words } = open(path);
  words[0] = 7;
  memory.close();
  return memory.shared;
}

const edit = (path, change) => {
  const descriptor = fs.openSync(path, 'r+');
  const start = Buffer.alloc(16_384);
  fs.readSync(descriptor, start);
  change(start);
  fs.writeSync(descriptor, start, 0, start.length, 0);
  fs.closeSync(descriptor);
};

describe('names', () => {
  test.each(['', '.hidden', '..', 'a/b', 'a b', 'é', 'a\n', 'x'.repeat(101)])('%j is refused', (name) => {
    expect(() => pathOf(name)).toThrow(failure('ERR_INVALID_ARGUMENT', 'A-Z a-z 0-9'));
  });

  test('what is no string is refused', () => {
    expect(() => pathOf(1)).toThrow(TypeError);
    expect(() => pathOf('a', '')).toThrow(/directory/);
  });

  test('a path is absolute', () => {
    expect(pathOf('A-z_0.9', 'here')).toBe(join(process.cwd(), 'here', 'bigcache-A-z_0.9'));
  });
});

describe('making and joining', () => {
  test('a new file is private, and takes space only as it grows', () => {
    const path = newPath();
    const { memory } = open(path);
    const taken = () => fs.statSync(path).blocks * 512;
    if (!IS_WINDOWS) expect(fs.statSync(path).mode & 0o777).toBe(0o600);
    const region = memory.region(PARTS[1], false);
    expect(region.buffer.byteLength).toBe(PARTS[1].bytes);
    expect(taken()).toBeLessThan(MIB);
    expect(region.allocate(0, 3 * MIB + 4)).toBeUndefined();
    expect(taken()).toBeGreaterThan(3 * MIB);
    expect(taken()).toBeLessThan(4 * MIB);
    // Other systems may be unable to punch a hole, and then have to say so.
    const isFreed = region.truncate(MIB);
    expect([isFreed || !IS_LINUX, taken() < 2 * MIB]).toEqual([true, isFreed]);
    expect(() => memory.region({ offset: 1030 * MIB, bytes: MIB }, false)).toThrow(failure('ERR_CONFIG', 'damaged'));
  });

  test('a region may take 4 GiB', () => {
    const part = { offset: 2 ** 33, bytes: 2 ** 32 };
    const path = newPath();
    const [one, two] = [0, 1].map(() => open(path, plan('large', { fileBytes: 2 ** 34 })).memory.region(part, false));
    one.allocate(0, MIB);
    new Uint8Array(one.buffer, 0, MIB)[MIB - 1] = 9;
    expect(new Uint8Array(two.buffer, 0, MIB)[MIB - 1]).toBe(9);
  });

  test('of many that start together, one makes it', async () => {
    const peers = await Promise.all([0, 1, 2, 3].map((n) => prepare(n ? startProcess() : startWorker())));
    const path = newPath();
    const race = ({ open, plan }, path, start) => {
      while (Date.now() < start);
      const made = [];
      for (let round = 0; round < 40; round++) {
        const make = () => made.push(round) && plan().make();
        Atomics.add(open(path + round, { ...plan(), make }).words, 0, 1);
      }
      return made;
    };
    const made = await Promise.all(peers.map((peer) => peer.run(race, path, Date.now() + 50)));
    expect(made.flat().sort((a, b) => a - b)).toEqual([...Array(40).keys()]);
    for (let round = 0; round < 40; round++) expect(open(path + round).words[0]).toBe(4);
  });

  test('a cache that will not do is refused while it is open, and made anew after', async () => {
    const path = newPath();
    const holder = await prepare(startProcess(), path);
    await holder.run(({ words }) => words.fill(7).length);
    expect(() => open(path, plan('second'))).toThrow('first is not second');
    await holder.kill();
    const { words, description, replaced } = open(path, plan('second'));
    expect([words[0], description, replaced.message]).toEqual([0, 'second', 'first is not second']);
    expect(open(path, plan('second')).replaced).toBeUndefined();
  });

  test('so is one of another version', () => {
    const path = newPath();
    const { memory } = open(path);
    edit(path, (start) => start.writeUInt32LE(99, 16));
    expect(() => open(path)).toThrow(failure('ERR_CONFIG', path, 'version 99'));
    memory.close();
    expect(open(path).replaced).toEqual(failure('ERR_CONFIG', 'version 99'));
  });

  test.runIf(IS_LINUX)('one from before a reboot is made anew, unless its folder is in memory', () => {
    const afterReboot = (path) => {
      leaveCache(path);
      edit(path, (start) => start.write('x', start.indexOf('"boot":{"id":"') + 14));
      return open(path).words[0];
    };
    const disk = fs.mkdtempSync(`${import.meta.dirname}/../../dist/test-`);
    onTestFinished(() => fs.rmSync(disk, { recursive: true }));
    expect([afterReboot(pathOf('test', disk)), afterReboot(newPath())]).toEqual([0, 7]);
  });

  test('a failure to make leaves the old cache, or no file', () => {
    const path = newPath();
    const failing = { ...plan('second'), make: () => JSON.parse('') };
    expect(() => open(path, failing)).toThrow(SyntaxError);
    expect(fs.readdirSync(dirname(path))).toEqual([]);
    leaveCache(path);
    expect(() => open(path, failing)).toThrow(SyntaxError);
    expect(() => open(path, plan('second', { roomBytes: 2 ** 50 }))).toThrow(
      failure('ERR_OUT_OF_MEMORY', '--shm-size'),
    );
    expect(open(path).words[0]).toBe(7);
  });

  test('a kill after any change to the file leaves a cache that opens', async () => {
    const hook = `import fs from 'node:fs';
      for (const name of ['ftruncateSync', 'writeSync']) {
        const real = fs[name];
        fs[name] = (...args) => (globalThis.left-- === 0 ? process.kill(process.pid, 'SIGKILL') : real(...args));
      }`;
    const found = [];
    for (let finished = false; !finished; ) {
      const path = newPath();
      leaveCache(path);
      const maker = await prepare(
        startProcess({ nodeFlags: ['--import', `data:text/javascript,${encodeURIComponent(hook)}`] }),
      );
      const make = ({ open, plan }, path, left) => {
        globalThis.left = left;
        open(path, plan('second')).memory.close();
        return true;
      };
      finished = await maker.run(make, path, found.length).catch(() => false);
      found.push(open(path).words[0]);
    }
    expect(found).toEqual([0, 0, 0, 0, 0, 0, 0]);
  });
});

describe('a file that cannot be trusted', () => {
  const cases = [
    ['open to others (mode 0640', (path) => fs.chmodSync(path, 0o640)],
    ['hard link', (path) => fs.linkSync(path, `${path}2`)],
    ['symbolic link', (path) => [fs.renameSync(path, `${path}2`), fs.symlinkSync(`${path}2`, path)]],
    ['symbolic link', (path) => [fs.rmSync(path), fs.symlinkSync(`${path}2`, path)]],
    ['not a cache', (path) => fs.writeFileSync(path, 'a shopping list that somebody still needs')],
    ['not a cache', (path) => [fs.rmSync(path), fs.mkdirSync(path)]],
    ['damaged', (path) => fs.truncateSync(path, MIB)],
    ['damaged', (path) => edit(path, (start) => start.write('?', 4096))],
    ['damaged', (path) => edit(path, (start) => start.write('?', 8192))],
  ];
  if (process.geteuid?.() === 0) cases.push(['another user', (path) => fs.chownSync(path, 1234, 1234)]);

  // On Windows a mode says nothing of other users, and a symbolic link takes a privilege.
  test.each(cases.filter(([cause]) => !IS_WINDOWS || !/mode|symbolic/.test(cause)))(
    'is refused, and left as it is: %s',
    (cause, spoil) => {
      const path = newPath();
      leaveCache(path);
      spoil(path);
      const state = () => [fs.readdirSync(dirname(path)), fs.lstatSync(path).ctimeMs];
      const before = state();
      expect(() => open(path)).toThrow(failure('ERR_CONFIG', path, cause));
      expect(state()).toEqual(before);
      if (/open to others|hard link/.test(cause)) expect(unlinkFile(path)).toBe(true);
      else expect(() => unlinkFile(path)).toThrow(failure('ERR_CONFIG', path, cause));
    },
  );

  test('a missing folder is named', () => {
    const path = `${newPath()}/below`;
    expect(() => open(path)).toThrow(failure('ERR_CONFIG', path, 'ENOENT'));
    expect(unlinkFile(path)).toBe(false);
  });
});

describe('unlinking and handles', () => {
  test.runIf(IS_LINUX)('those who have it open go on with it, and so do their threads', async () => {
    const path = newPath();
    const old = open(path);
    old.words[0] = 7;
    expect([unlinkFile(path), unlinkFile(path)]).toEqual([true, false]);
    expect(open(path).words[0]).toBe(0);
    const thread = await prepare(startWorker());
    const seen = await thread.run(({ attach }, shared) => attach(shared).words[0]++, old.memory.shared);
    expect([seen, old.words[0]]).toEqual([7, 8]);
  });

  test('a handle outlasts its giver, but not its cache', () => {
    const path = newPath();
    const shared = leaveCache(path);
    const memory = attachFile(shared);
    expect(memory.readDescription()).toEqual(['"first"', 0]);
    memory.close();
    open(path, plan('second'));
    expect(() => attachFile(shared)).toThrow(failure('ERR_INVALID_HANDLE', path));
    unlinkFile(path);
    expect(() => attachFile(shared)).toThrow(failure('ERR_INVALID_HANDLE', path));
    for (const junk of [null, 1, {}]) expect(() => attachFile(junk)).toThrow(failure('ERR_INVALID_HANDLE'));
  });

  test('without /proc, a handle works until the cache is unlinked', async () => {
    const path = newPath();
    leaveCache(path);
    const peer = await prepare(startProcess(SYSTEMS.at(-1)[1]), path);
    const read = ({ attach, memory }) => attach(memory.shared).words[0];
    expect(await peer.run(read)).toBe(7);
    unlinkFile(path);
    await expect(peer.run(read)).rejects.toEqual(failure('ERR_INVALID_HANDLE', 'unlinked'));
  });
});

describe.runIf(permitted(...withTmpfs('/dev/shm', '8m'), 'true')).each(SYSTEMS)('a small folder, %s', (_, options) => {
  test('refuses a cache that cannot fit, and growth that no longer does', async () => {
    const path = newPath();
    const peer = await prepare(startProcess({ ...options, under: withTmpfs(dirname(path), '8m') }));
    const tooSmall = failure('ERR_OUT_OF_MEMORY', path, '--shm-size');
    const openLarge = ({ open, plan, MIB }, path) => open(path, plan('first', { roomBytes: 9 * MIB }));
    await expect(peer.run(openLarge, path)).rejects.toEqual(tooSmall);

    const fill = ({ open, fs, MIB }, path) => {
      const { region } = open(path);
      fs.writeFileSync(`${path}.other`, Buffer.alloc(6 * MIB));
      for (let bytes = MIB / 4; ; bytes += MIB / 4) {
        const error = region.allocate(0, bytes);
        if (error) throw error;
        new Uint8Array(region.buffer, 0, bytes).fill(1);
      }
    };
    await expect(peer.run(fill, path)).rejects.toEqual(tooSmall);
  });
});

test.each([
  ['without native addons', ['--no-addons'], 'native addons'],
  ['on AIX', ['--import', 'data:text/javascript,Object.defineProperty(process,"platform",{value:"aix"})'], 'aix'],
])('%s it is unsupported', async (_, nodeFlags, cause) => {
  const path = newPath();
  await expect(prepare(startProcess({ nodeFlags }), path)).rejects.toEqual(failure('ERR_UNSUPPORTED', cause));
  expect(fs.existsSync(path)).toBe(false);
});
