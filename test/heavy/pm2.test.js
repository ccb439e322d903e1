// A deploy with the real PM2, under load.
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { get } from 'node:http';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { BigCache } from 'bigcache';
import { expect, onTestFinished, test } from 'vitest';
import { scratchFolder, until } from '../processes/support.js';
import { range } from '../support/caches.js';

const SERVER = fileURLToPath(new URL('./fixtures/pm2-server.cjs', import.meta.url));
const INSTANCES = 2;
/** The config of the start, and that of each reload. */
const CONFIGS = [
  { hardMaxCacheSize: 48, lifeWindow: 600_000 },
  { hardMaxCacheSize: 600, lifeWindow: 300_000 },
  { hardMaxCacheSize: 32, lifeWindow: 400_000 },
];
const run = promisify(execFile);

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

test('pm2 reload with another size and lifetime loses no entry and fails no request', async () => {
  const folder = mkdtempSync(join(tmpdir(), 'bigcache-pm2-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  await run('npm', ['install', '--prefix', folder, '--no-audit', '--no-fund', '--ignore-scripts', 'pm2@7']);
  const [directory, port] = [scratchFolder(), await freePort()];
  const env = {
    ...process.env,
    PM2_HOME: join(folder, 'home'),
    // These two keep PM2 from asking its makers' server for a newer version.
    PM2_DISABLE_VERSION_CHECK: 'true',
    PM2_DISCRETE_MODE: 'true',
    CACHE_DIRECTORY: directory,
    PORT: String(port),
  };
  env.CACHE_CONFIG = JSON.stringify(CONFIGS[0]);
  const pm2 = (...args) => run(process.execPath, [join(folder, 'node_modules/pm2/bin/pm2'), ...args], { env });
  onTestFinished(() => pm2('kill'));
  const withCache = (use) => {
    const cache = BigCache.open('shop', { ...CONFIGS[0], directory });
    try {
      return use(cache);
    } finally {
      cache.close();
    }
  };
  withCache((cache) => {
    cache.set('first', 'from before the start');
    cache.setMany(range(100_000).map((number) => [`old ${number}`, Buffer.alloc(100)]));
  });
  const log = join(folder, 'errors.log');
  const patience = ['--listen-timeout', '30000', '--kill-timeout', '30000'];
  await pm2(
    'start',
    SERVER,
    '--name',
    'shop',
    '--instances',
    String(INSTANCES),
    ...patience,
    '--error',
    log,
    '--merge-logs',
  );

  // PM2's start returns before the workers listen.
  await until(async () => {
    const socket = connect(port, '127.0.0.1');
    const isListening = await once(socket, 'connect').then(Boolean, () => false);
    socket.destroy();
    return isListening;
  });

  let requests = 0;
  let isOver = false;
  const [pids, answers] = [new Set(), new Set()];
  const client = async () => {
    while (!isOver) {
      const request = get(`http://127.0.0.1:${port}/${requests++}`, {
        agent: false,
        signal: AbortSignal.timeout(30_000),
      });
      const [response] = await once(request, 'response');
      const { pid, first, isHit } = await json(response);
      pids.add(pid);
      answers.add(isHit ? first : 'a miss');
    }
  };
  const deploy = async () => {
    for (let generation = 1; generation <= CONFIGS.length; generation++) {
      env.CACHE_CONFIG = JSON.stringify(CONFIGS[generation - 1]);
      if (generation > 1) await pm2('reload', 'shop', '--update-env');
      await until(() => pids.size === generation * INSTANCES);
    }
  };
  await Promise.all([deploy().finally(() => (isOver = true)), ...range(4).map(client)]);
  await pm2('delete', 'shop');

  expect([...answers]).toEqual(['from before the start']);
  expect(readFileSync(log, 'utf8')).toBe('');
  withCache((cache) => {
    expect(cache.info().config).toMatchObject(CONFIGS.at(-1));
    expect(cache.getString('requests')).toBe(String(requests));
    expect(range(requests).filter((number) => cache.getString(`key ${number}`) !== `value ${number}`)).toEqual([]);
  });
});
