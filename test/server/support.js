import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFinished, TestRunner } from 'vitest';

export const BIN = fileURLToPath(new URL('../../dist/lib/server/bin.js', import.meta.url));
export const ENTRY = '/api/v1/cache/';
export const POLL = { timeout: 30_000, interval: 20 };

export const fixture = (name) => fileURLToPath(new URL(`./fixtures/${name}`, import.meta.url));

/** Ends the running test as skipped if this is Windows. What it has checked so far still counts. */
export function skipOnWindows(why) {
  TestRunner.getCurrentTest().context.skip(process.platform === 'win32', why);
}

/** A folder that is removed after the test. */
export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'bigcache-server-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** Collects text, and waits for a pattern in it. */
class Transcript {
  text = '';
  #waiters = new Set();
  #ended = false;

  add(text) {
    this.text += text;
    for (const check of this.#waiters) check();
  }

  end() {
    this.#ended = true;
    this.add('');
  }

  waitFor(pattern) {
    return new Promise((resolve, reject) => {
      const check = () => {
        const match = pattern.exec(this.text);
        if (match) resolve(match);
        else if (this.#ended) reject(new Error(`${pattern} never came; there was only:\n${this.text}`));
        else return;
        this.#waiters.delete(check);
      };
      this.#waiters.add(check);
      check();
    });
  }
}

/** Runs the command with exactly these arguments. It is killed after the test. */
export function launch(args, { env, preload } = {}) {
  const child = spawn(process.execPath, [...(preload ? ['--require', fixture(preload)] : []), BIN, ...args], {
    env: { ...process.env, BIGCACHE_TOKEN: undefined, ...env },
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  const output = new Transcript();
  const streams = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => {
      streams[name] += text;
      output.add(text);
    });
  }
  const exited = once(child, 'close').then(([code]) => {
    output.end();
    return { code, ...streams };
  });
  const stop = (signal = 'SIGTERM') => {
    if (signal !== 'SIGKILL') skipOnWindows('every signal is a kill there');
    child.kill(signal);
    return exited;
  };
  onTestFinished(() => stop('SIGKILL'));
  return { child, output, exited, stop };
}

/** Starts a small server on a free port, and resolves once it listens. Later flags override earlier ones. */
export async function start(args = [], options = {}) {
  if (args.includes('--threads')) skipOnWindows('a single thread serves there');
  const command = launch(['--port', '0', '--threads', '1', '--max', '64', ...args], options);
  const [, url] = await command.output.waitFor(/listening on (\S+) .*\n/);
  return { ...command, ...client(url, options.request) };
}

/** Serves a request listener in this process until the test ends. */
export async function mount(listener) {
  const server = http.createServer(listener).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return client(`http://127.0.0.1:${server.address().port}`);
}

/** Sends paths exactly as they are written, each on a connection of its own. */
export function client(url, defaults = {}) {
  const port = Number(new URL(url).port);
  const send = (method, path, { body, ...options } = {}) =>
    new Promise((resolve, reject) => {
      const transport = url.startsWith('https') ? https : http;
      const request = transport.request(url, { method, path, agent: false, ...defaults, ...options }, (response) => {
        response.toArray().then((chunks) => {
          const bytes = Buffer.concat(chunks);
          resolve({ status: response.statusCode, headers: response.headers, bytes, text: bytes.toString() });
        }, reject);
      });
      request.on('error', reject).end(body);
    });
  return {
    url,
    port,
    send,
    get: (key, options) => send('GET', ENTRY + key, options),
    put: (key, body, options) => send('PUT', ENTRY + key, { body, ...options }),
    status: async (method, path, options) => (await send(method, path, options)).status,
    connect: () => rawConnection(port),
  };
}

async function rawConnection(port) {
  const socket = connect(port, '127.0.0.1');
  onTestFinished(() => socket.destroy());
  await once(socket, 'connect');
  const received = new Transcript();
  socket.on('data', (bytes) => received.add(bytes.toString('latin1')));
  // A reset is one of the ways in which a server closes; 'close' follows it.
  socket.on('error', () => {});
  const closed = new Promise((resolve) => socket.once('close', resolve)).then(() => {
    received.end();
    return received.text;
  });
  return { socket, received, closed };
}

/** The head of a request, for a raw connection. */
export function head(method, path, ...headers) {
  return [`${method} ${path} HTTP/1.1`, 'Host: localhost', ...headers, '', ''].join('\r\n');
}
