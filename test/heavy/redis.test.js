// Runs the tier's tests on the other servers that the tier supports, and with the lowest node-redis that it allows.
// REDIS_SERVERS names a folder with a conda environment for each server; .ci/run shows how to make them.
import { execFile } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { ownServer } from '../redis/fleet.js';
import { needs } from '../support/needs.js';

const run = promisify(execFile);
const VITEST = resolve('node_modules/vitest/vitest.mjs');
const TIMEOUT = 900_000;

async function expectTestsToPass(options) {
  const args = [VITEST, 'run', 'test/redis/', 'test/heavy/redis-'];
  const { code = 0, stdout, stderr } = await run(process.execPath, args, options).catch((error) => error);
  expect(code, stdout + stderr).toBe(0);
  expect(stdout).not.toContain('skipped');
}

for (const [name, version] of [
  ['redis-server-6.2', /^Redis server v=6\.2\./],
  ['redis-server-8', /^Redis server v=8\./],
  ['valkey-server-9', /^Valkey server v=9\./],
]) {
  const bin = resolve(process.env.REDIS_SERVERS ?? 'redis-servers', name, 'bin');
  test.runIf(needs(join(bin, 'redis-server')))(`the tier works on ${name}`, { timeout: TIMEOUT }, async () => {
    const env = { ...process.env, PATH: bin + delimiter + process.env.PATH };
    expect((await run('redis-server', ['--version'], { env })).stdout).toMatch(version);
    await expectTestsToPass({ env });
  });
}

test.runIf(needs('redis-server'))('the tier works with the lowest node-redis', { timeout: TIMEOUT }, async () => {
  const lowest = JSON.parse(readFileSync('package.json', 'utf8')).peerDependencies.redis.replace('^', '');
  // A copy inside the project finds its own node-redis first, and the project's other packages above it.
  mkdirSync('build', { recursive: true });
  const cwd = resolve(mkdtempSync('build/lowest-redis-'));
  onTestFinished(() => rmSync(cwd, { recursive: true }));
  await run('npm', ['install', '--prefix', cwd, '--no-audit', '--no-fund', `redis@${lowest}`]);
  const paths = 'package.json tsconfig.json vitest.config.js dist lib examples test/heavy test/redis test/support';
  for (const path of paths.split(' ')) cpSync(path, join(cwd, path), { recursive: true });
  const { stdout } = await run(process.execPath, ['-p', "require('redis/package.json').version"], { cwd });
  expect(stdout.trim()).toBe(lowest);
  await expectTestsToPass({ cwd });
});

test.runIf(needs('redis-server'))('a bundled application connects by url, and hears of refusals', async () => {
  const server = await ownServer();
  const cwd = mkdtempSync(join(tmpdir(), 'bigcache-redis-bundle-'));
  onTestFinished(() => rmSync(cwd, { recursive: true }));
  const app = `
    import { BigCache } from 'bigcache';
    import { RedisTier } from 'bigcache/redis';
    const use = (url) => RedisTier.create({ cache: BigCache.create({}), url })
      .then((tier) => tier.getOrLoad('k', () => 'loaded'))
      .then(String, (error) => error.code);
    Promise.all(['//', '//nobody:wrong@'].map((user) => use('${server.url}'.replace('//', user))))
      .then((results) => console.log(...results));`;
  writeFileSync(join(cwd, 'app.mjs'), app);
  const packed = await run('npm', ['pack', '--json', '--silent', '--ignore-scripts', '--pack-destination', cwd]);
  const install = (...packages) => run('npm', ['install', '--prefix', cwd, '--no-audit', '--no-fund', ...packages]);
  const output = async (file) => (await run(process.execPath, [file], { cwd, env: {} })).stdout.trim();

  await install(join(cwd, JSON.parse(packed.stdout)[0].filename), 'redis@6', 'esbuild@0');
  for (const [format, file] of Object.entries({ cjs: 'bundle.cjs', esm: 'bundle.mjs' })) {
    const flags = ['--bundle', '--minify', '--platform=node', `--format=${format}`, `--outfile=${file}`];
    await run('npx', ['esbuild', 'app.mjs', ...flags], { cwd });
    expect(await output(file)).toBe('loaded ERR_REDIS');
  }
  rmSync(join(cwd, 'node_modules'), { recursive: true });
  expect(await output('bundle.mjs')).toBe('ERR_CONFIG ERR_CONFIG');
});
