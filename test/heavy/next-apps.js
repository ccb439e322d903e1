// Installs Next.js, and builds and runs apps with it.
import { execFile, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { cpSync, existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, beforeAll, expect, vi } from 'vitest';
import { ROOT } from '../tools/run.js';

export const PATIENCE = { timeout: 60_000, interval: 100 };
const HEADERS = ['cache-control', 'content-type', 'location', 'vary', /^x-nextjs-/];

// The test runner's NODE_ENV would override that of each Next.js command.
const { NODE_ENV: _, ...env } = { ...process.env, NEXT_TELEMETRY_DISABLED: '1', NO_COLOR: '1' };
export const run = (cwd, file, ...args) => promisify(execFile)(file, args, { cwd, env });
export const commandIn = (app) => createRequire(join(app, 'index.js')).resolve('next/dist/bin/next');
export const temporary = mkdtempSync(join(tmpdir(), 'bigcache-next-'));
/** A folder in which the installations of Next.js are kept from run to run. */
const installations = process.env.BIGCACHE_TEST_NEXT ?? temporary;
const folders = [temporary];
const origin = createServer((_request, response) => response.end(randomBytes(32)));

beforeAll(async () => {
  await once(origin.listen(0, '127.0.0.1'), 'listening');
  env.ORIGIN = `http://127.0.0.1:${origin.address().port}`;
});

afterAll(() => {
  origin.close();
  for (const folder of folders) rmSync(folder, { recursive: true, force: true });
});

export function write(folder, files) {
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text);
  }
}

/** Copies the built package to a folder. Packing the checkout would build it again, under the other tests' feet. */
export function copyPackage(folder) {
  rmSync(join(folder, 'dist'), { recursive: true, force: true });
  cpSync(join(ROOT, 'dist'), join(folder, 'dist'), { recursive: true });
  const { scripts: _, ...manifest } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  write(folder, { 'package.json': JSON.stringify(manifest) });
}

/** Returns a new, empty folder in which this version of Next.js and the package can be imported. */
export async function folderWith(version) {
  const root = join(installations, version);
  if (!existsSync(join(root, 'node_modules/bigcache'))) {
    write(root, { 'package.json': '{ "private": true }' });
    copyPackage(join(root, 'package'));
    const packages = [`next@${version}`, 'react@19', 'react-dom@19', './package'];
    await run(root, 'npm', 'install', '--no-audit', '--no-fund', '--install-links', ...packages);
  }
  copyPackage(join(root, 'node_modules/bigcache'));
  folders.push(mkdtempSync(join(root, 'app-')));
  return folders.at(-1);
}

/** Writes examples/next to the folder, and these folders of fixtures over it. */
export function layOut(app, ...fixtures) {
  const filter = (path) => !['node_modules', '.next', 'package.json'].includes(basename(path));
  cpSync(join(ROOT, 'examples/next'), app, { recursive: true, filter });
  for (const name of fixtures) cpSync(join(ROOT, 'test/heavy/fixtures', name), app, { recursive: true });
}

/** Builds the app, and then removes the file that only the build may read. */
export async function build(app, ...flags) {
  const { stdout, stderr } = await run(app, process.execPath, commandIn(app), 'build', ...flags);
  expect(stdout + stderr).not.toMatch(/bigcache|koffi|xxhash/);
  rmSync(join(app, 'source.txt'), { force: true });
}

/** Starts `next start` or `next dev` on a free port. */
export const start = (app, command = 'start') => serve(app, [commandIn(app), command, '-H', '127.0.0.1', '-p', '0']);

/** Starts the server of a standalone build, which cannot choose a free port itself. */
export async function startStandalone(folder) {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const PORT = probe.address().port;
  await once(probe.close(), 'close');
  return serve(folder, ['server.js'], { PORT, HOSTNAME: '127.0.0.1' });
}

async function serve(cwd, args, moreEnv) {
  const child = spawn(process.execPath, args, { cwd, env: { ...env, ...moreEnv }, detached: true });
  const exited = once(child, 'exit');
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (output += text));
  const kill = async () => {
    // `next dev` has a child of its own, in the same process group.
    if (child.exitCode === null && child.signalCode === null) process.kill(-child.pid, 'SIGKILL');
    await exited;
  };
  try {
    await vi.waitFor(() => expect(output).toContain('Ready'), PATIENCE);
  } catch (error) {
    await kill();
    throw error;
  }
  const [url] = /http:\/\/127\.0\.0\.1:\d+/.exec(output);

  /** The status, the caching headers, and as `value` what a page has in its `<output>` or else a route's bytes. */
  async function ask(path, options) {
    const response = await fetch(url + path, { redirect: 'manual', ...options });
    const text = Buffer.from(await response.arrayBuffer()).toString('latin1');
    // Next.js stores results and tells of revalidations after it has answered, but before it turns to another request.
    await (await fetch(`${url}/revalidate`)).arrayBuffer();
    const headers = [...response.headers].filter(([name]) => HEADERS.some((each) => name.match(each)));
    const isPage = /html|x-component/.test(response.headers.get('content-type'));
    const value = /<output>(.*?)<\/output>/.exec(text)?.[1] ?? (isPage ? '' : text);
    return { status: response.status, ...Object.fromEntries(headers), value };
  }

  return {
    url,
    kill,
    ask,
    // Next.js 16.3 logs each 404 of a route with `dynamicParams = false`.
    complaints: () =>
      output.split('\n').filter((line) => /error|failed|warning/i.test(line) && !/NoFallback/.test(line)),
    async read(path) {
      const { status, value } = await ask(path);
      expect(status, `${path}\n${output}`).toBe(200);
      return value;
    },
    async revalidate(what) {
      expect((await ask('/revalidate', { method: 'POST', body: JSON.stringify(what) })).status).toBe(200);
    },
  };
}
