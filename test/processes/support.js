import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Worker } from 'node:worker_threads';
import { BigCache } from 'bigcache';
import { afterAll, onTestFinished, vi } from 'vitest';

const HOST = fileURLToPath(new URL('./host.js', import.meta.url));
const POSIX_ONLY = fileURLToPath(new URL('./posix-only.cjs', import.meta.url));
/** TEST_NODE names another command for the processes that tests start, such as an emulator and its Node. */
const NODE = process.env.TEST_NODE?.split(' ') ?? [process.execPath];

export const IS_LINUX = process.platform === 'linux';
export const IS_WINDOWS = process.platform === 'win32';

/** The options of `startProcess` for this system as it is, and on Linux also for the code that macOS runs. */
export const SYSTEMS = [
  ['on this system', {}],
  ...(IS_LINUX ? [['with POSIX calls only', { nodeFlags: ['--require', POSIX_ONLY] }]] : []),
];

const leftFolders = [];
afterAll(() => Promise.allSettled(leftFolders.map((folder) => rm(folder, { recursive: true }))));

/** A folder in shared memory, removed with its caches when the running test ends. */
export function scratchFolder() {
  const folder = mkdtempSync(join(IS_LINUX && existsSync('/dev/shm') ? '/dev/shm' : tmpdir(), 'bigcache.test-'));
  const remove = () => rmSync(folder, { recursive: true, force: true });
  onTestFinished(() => {
    try {
      remove();
    } catch (error) {
      // Windows removes no file that is mapped, as it is by a process that this test ends after this.
      if (!IS_WINDOWS) throw error;
      leftFolders.push(folder);
    }
  });
  return folder;
}

/** Says aloud if a test must be skipped because this user may not run the command, as in most containers. */
export function permitted(...command) {
  if (spawnSync(command[0], command.slice(1)).status === 0) return true;
  process.stderr.write(`SKIPPED: some tests need the right to run ${command.join(' ')}\n`);
  return false;
}

/** What `startProcess` runs Node under, for a tmpfs of this size on the folder that only that process sees. */
export const withTmpfs = (folder, size) => [
  ...['unshare', '--map-root-user', '--mount', 'sh', '-c'],
  `mount -t tmpfs -o size=${size} tmpfs "$0" && exec "$@"`,
  folder,
];

/** The same for a pid namespace of its own, where Node has the pid 1. */
export const IN_PID_NAMESPACE = ['unshare', '--map-root-user', '--pid', '--fork', '--kill-child', '--mount-proc'];

function remote(peer, send) {
  const calls = [];
  peer.on('message', ({ call, result, error }) => (error ? calls[call].reject(error) : calls[call].resolve(result)));
  const ended = once(peer, 'exit');
  const run = (task, ...args) =>
    new Promise((resolve, reject) => {
      ended.then(([code, signal]) => reject(new Error(`ended with ${signal ?? code}`)), reject);
      send({ call: calls.push({ resolve, reject }) - 1, source: String(task), args });
    });
  /** As `run`, for a task that is not meant to finish. */
  const start = (task, ...args) => void run(task, ...args).catch(() => {});
  return { run, start, ended };
}

/**
 * Starts a process that is killed when the running test ends. `run(task, ...args)` calls `task(tools, ...args)` there
 * and gives its result. The task travels as source text, so it sees no variable of the test. `tools` (see host.js)
 * lasts from task to task, and a task may leave things in it.
 */
export async function startProcess({ nodeFlags = [], under = [] } = {}) {
  const [command, ...args] = [...under, ...NODE, '--expose-gc', ...nodeFlags, HOST];
  const child = spawn(command, args, { stdio: ['ignore', 'inherit', 'inherit', 'ipc'], serialization: 'advanced' });
  const { run, start, ended } = remote(child, (message) => child.send(message, () => {}));
  const kill = async () => {
    child.kill('SIGKILL');
    await ended;
  };
  onTestFinished(kill);
  /** A SIGSTOP from outside could find the process holding a lock, so it stops itself. SIGCONT resumes it. */
  const stop = async () => {
    start(() => process.kill(process.pid, 'SIGSTOP'));
    await until(() => isStopped(child));
  };
  await run(() => {});
  return { run, start, ended, kill, stop, child };
}

export function isStopped({ pid }) {
  if (IS_LINUX) return /State:\s+T/.test(readFileSync(`/proc/${pid}/status`, 'latin1'));
  return spawnSync('ps', ['-o', 'state=', '-p', `${pid}`], { encoding: 'utf8' }).stdout.startsWith('T');
}

export const startProcesses = (count, options) =>
  Promise.all(Array.from({ length: count }, () => startProcess(options)));

/** As `startProcess`, for a thread of this process. */
export async function startWorker(options) {
  const worker = new Worker(HOST, options);
  const { run, start, ended } = remote(worker, (message) => worker.postMessage(message));
  const kill = () => worker.terminate();
  onTestFinished(kill);
  await run(() => {});
  return { run, start, ended, kill };
}

/** Kills a child and blocks until it is a zombie. It stays one until the event loop turns. */
export function makeZombie({ child }) {
  child.kill('SIGKILL');
  const isZombie = () => /State:\s+Z.*Threads:\s+1\n/s.test(readFileSync(`/proc/${child.pid}/status`, 'latin1'));
  while (!isZombie()) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1);
}

/** Waits until the check gives something true. It is asked again after each turn of the event loop. */
export const until = (check) => vi.waitUntil(check, { timeout: 50_000, interval: 2 });

/**
 * A named cache in a folder of its own. `open(more)` opens it in this thread until the running test ends, and
 * `join(peer, more)` opens it as `tools.cache` of a process or a thread, which may still be starting.
 */
export function named(config) {
  const directory = scratchFolder();
  const full = { hardMaxCacheSize: 16, ...config, directory };
  return {
    directory,
    open(more) {
      const cache = BigCache.open('test', { ...full, ...more });
      onTestFinished(() => cache.close());
      return cache;
    },
    async join(starting = startProcess(), more = {}) {
      const peer = await starting;
      const open = (tools, config) => {
        tools.config = config;
        tools.cache = tools.BigCache.open('test', config);
      };
      await peer.run(open, { ...full, ...more });
      return peer;
    },
  };
}
