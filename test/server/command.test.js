import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { connect as connectTls } from 'node:tls';
import { describe, expect, onTestFinished, test } from 'vitest';
import { readToken } from '../../lib/cli/serve/credentials.ts';
import { printable } from '../../lib/cli/text.ts';
import { needs } from '../support/needs.js';
import { client, ENTRY, head, launch, POLL, scratchFolder, start } from './support.js';

async function expectOneLine(args, code, message, options) {
  const result = await launch(['--port', '0', '--max', '64', ...args], options).exited;
  expect(result).toEqual({ code, stdout: '', stderr: expect.stringMatching(/^bigcache: .*\n$/) });
  expect(result.stderr).toContain(message);
}

describe('starting', () => {
  test("a Go start-up script works, with Go's statuses and stats", async () => {
    const script = '-port 0 -shards 1024 -lifetime=1h30m -max 8192 -maxInWindow 600000 -maxShardEntrySize=500 -v=false';
    const command = launch(script.split(' '));
    const [line, url] = await command.output.waitFor(/listening on (http:\/\/127\.0\.0\.1:\d+) .*\n/);
    expect(line).toContain(`with ${availableParallelism()} thread`);
    expect(line).toContain('--host 0.0.0.0');

    const { put, get, status, send } = client(url);
    expect((await put('k', 'one')).status).toBe(201);
    expect((await put('k', 'two')).status).toBe(201);
    expect(await get('k')).toMatchObject({ status: 200, text: 'two' });
    expect(await status('DELETE', `${ENTRY}k`)).toBe(200);
    expect(await status('DELETE', `${ENTRY}k`)).toBe(404);
    expect((await get('k')).status).toBe(404);
    expect(await send('GET', '/api/v1/stats')).toMatchObject({
      headers: { 'content-type': 'application/json; charset=utf-8' },
      text: '{"hits":1,"misses":1,"delete_hits":1,"delete_misses":1,"collisions":0}',
    });
    expect(await command.stop()).toMatchObject({ code: 0, stderr: '' });
  });

  test.each(['-shards 1024 -max 1', '-shards 1 -max 8192', '-shards 1024 -max 0 -maxInWindow 0', '--policy tinylfu'])(
    '%s serves',
    async (line) => {
      const { put, get } = await start(line.split(' '));
      await put('k', 'v');
      expect((await get('k')).text).toBe('v');
    },
  );

  test('--lifetime ends entries', async () => {
    const { put, get } = await start(['--lifetime', '1ms']);
    await put('brief', 'v');
    await put('lasting?ttl=1h', 'v');
    await expect.poll(async () => (await get('brief')).status, POLL).toBe(404);
    expect((await get('lasting')).status).toBe(200);
  });

  test.runIf(process.platform === 'linux')('--host binds that address alone', async () => {
    const { url, port, status } = await start(['--host', '127.0.0.2']);
    expect(url).toBe(`http://127.0.0.2:${port}`);
    expect(await status('GET', '/healthz')).toBe(200);
    // Were the server bound to every address, a second one could not have this port on another.
    expect((await start(['--host', '127.0.0.3', '--port', `${port}`])).url).toBe(`http://127.0.0.3:${port}`);
  });

  test('-version and -h print and exit', async () => {
    const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url)));
    expect(await launch(['-version']).exited).toEqual({ code: 0, stdout: `bigcache ${version}\n`, stderr: '' });
    expect(await launch(['-h']).exited).toMatchObject({ code: 0, stdout: expect.stringContaining('--snapshot FILE') });
  });

  test('a bad flag is one line', () => expectOneLine(['--lifetime', 'a\nb'], 2, '--lifetime must be a duration'));

  test('a cap that cannot be had is one line', () => expectOneLine(['--max', '999999999999'], 1, '--max'));

  test('a port in use is one line, and the first server goes on', async () => {
    const { port, status } = await start();
    await expectOneLine(['--port', `${port}`], 1, `port ${port}: address already in use`);
    expect(await status('GET', '/healthz')).toBe(200);
  });

  test.each(['logfile', 'token-file', 'snapshot'])('--%s in a missing folder is one line', async (flag) => {
    const path = join(scratchFolder(), 'missing', 'file');
    await expectOneLine([`--${flag}`, path], 1, `--${flag} ${path}: no such file or directory`);
  });
});

describe('the log', () => {
  test('-v appends a line for each request to -logfile, with keys left encoded', async () => {
    const path = join(scratchFolder(), 'log');
    writeFileSync(path, 'earlier\n');
    const { put, stop } = await start(['-v', '-logfile', path]);
    await put('%s%0A', 'v');
    await put('a%0Aforged%1B', 'v');
    const { stdout } = await stop();
    const log = readFileSync(path, 'utf8');
    expect(log).toMatch(/^earlier\n.*listening on/);
    expect(log).toMatch(/arena \d+ grew/);
    expect(log).toContain(`PUT ${ENTRY}%s%0A 400`);
    expect(log).toContain(`PUT ${ENTRY}a%0Aforged%1B 201`);
    expect(stdout).not.toContain('PUT');
  });

  test('control characters are escaped', () => {
    expect(printable('a\nb\x1b[2J\x9b\u202eé')).toBe('a\\nb\\u001b[2J\\u009b\\u202eé');
  });

  test('a reader that goes away does not stop the server', async () => {
    const { child, status, stop } = await start(['-v']);
    child.stdout.destroy();
    for (let round = 0; round < 3; round++) expect(await status('GET', '/healthz')).toBe(200);
    expect((await stop()).code).toBe(0);
  });
});

describe('the token', () => {
  async function expectGuarded({ status }) {
    expect(await status('GET', '/metrics')).toBe(401);
    expect(await status('GET', '/metrics', { headers: { authorization: 'Bearer sesame' } })).toBe(200);
  }

  function tokenFile(content) {
    const path = join(scratchFolder(), 'token');
    writeFileSync(path, content);
    return ['--token-file', path];
  }

  test('comes from the environment, and is never logged', async () => {
    const server = await start(['-v'], { env: { BIGCACHE_TOKEN: 'sesame' } });
    await expectGuarded(server);
    await server.stop();
    expect(server.output.text).not.toContain('sesame');
  });

  test.each([
    ['UTF-8 with a mark and blank space', '\ufeff sesame \r\n\r\n'],
    ['UTF-16', Buffer.from('\ufeffsesame\r\n', 'utf16le')],
    ['big-endian UTF-16', Buffer.from('\ufeffsesame\n', 'utf16le').swap16()],
    ['env form', 'BIGCACHE_TOKEN=sesame\n'],
    ['env form among other lines', '# The cache\r\nPORT=1\r\nexport BIGCACHE_TOKEN = "sesame" # new\r\nA=b\r\n'],
  ])('comes from a file in %s, before the environment', async (_, content) => {
    await expectGuarded(await start(tokenFile(content), { env: { BIGCACHE_TOKEN: 'other' } }));
  });

  test.each([
    ['\n', 'is empty'],
    ['# comment\nsesame\n', 'must be one line'],
    ['"sesame"\n', 'is in quotes'],
    ['BIGCACHE_TOKEN=\nPORT=1\n', 'is empty'],
    ['BIGCACHE_TOKEN=$SECRET\n', 'refers to a variable'],
    ['API_TOKEN=sesame\n', 'sets another variable'],
  ])('a file of %j stops the start', (content, message) => expectOneLine(tokenFile(content), 1, message));

  test.each([
    ['C2VZYW1L==', 'C2VZYW1L=='],
    ['C2VZYW1=\n', 'C2VZYW1='],
    ['BIGCACHE_TOKEN=a#b= # comment', 'a#b='],
    ["BIGCACHE_TOKEN='$a'", '$a'],
    ['BIGCACHE_TOKEN=old\nBIGCACHE_TOKEN=new\n# BIGCACHE_TOKEN=next', 'new'],
  ])('a file of %j holds %s', (content, token) => {
    expect(readToken({ 'token-file': tokenFile(content)[1] })).toBe(token);
  });

  test('an empty variable stops the start', () =>
    expectOneLine([], 1, 'BIGCACHE_TOKEN is empty', { env: { BIGCACHE_TOKEN: '' } }));
});

describe.runIf(needs('openssl'))('TLS', () => {
  function certificate() {
    const folder = scratchFolder();
    const [cert, key] = [join(folder, 'cert.pem'), join(folder, 'key.pem')];
    const args = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -addext'.split(' ');
    execFileSync('openssl', [...args, 'subjectAltName=IP:127.0.0.1', '-out', cert, '-keyout', key], { stdio: 'pipe' });
    return { cert, key };
  }

  test('serves HTTPS only, and a stalled handshake does not hold up the stop', async () => {
    const { cert, key } = certificate();
    const flags = ['--tls-cert', cert, '--tls-key', key, '--drain-timeout', '1h'];
    const { url, put, get, connect, stop } = await start(flags, { request: { ca: readFileSync(cert) } });
    await connect();
    await put('k', 'v');
    await expect(client(url.replace('https', 'http')).get('k')).rejects.toThrow();
    expect((await get('k')).text).toBe('v');
    expect((await stop()).code).toBe(0);
  });

  test('an idle connection is closed', async () => {
    const { cert, key } = certificate();
    const { port } = await start(['--tls-cert', cert, '--tls-key', key, '--idle-timeout', '500ms']);
    const socket = connectTls({ host: '127.0.0.1', port, ca: readFileSync(cert) });
    socket.write(head('GET', '/healthz'));
    expect((await socket.toArray()).join('')).toMatch(/Connection: keep-alive.*ok\n$/s);
  });

  test("another certificate's key is one line", () =>
    expectOneLine(['--tls-cert', certificate().cert, '--tls-key', certificate().key], 1, 'not a certificate and its'));
});

describe('clients', () => {
  test('one that asks first is told whether to send its body', async () => {
    const { connect } = await start(['--max-body', '5']);
    const refused = await connect();
    refused.socket.write(head('PUT', `${ENTRY}k`, 'Expect: 100-continue', 'Content-Length: 6'));
    expect((await refused.received.waitFor(/^HTTP\/1.1 (\d+)/))[1]).toBe('413');

    const { socket, received } = await connect();
    socket.write(head('PUT', `${ENTRY}k`, 'Expect: 100-continue', 'Content-Length: 5'));
    await received.waitFor(/^HTTP\/1.1 100 /);
    socket.write('hello');
    await received.waitFor(/HTTP\/1.1 201 /);
  });

  test('a long key works, and one over the limit is a 414', async () => {
    const { put, get } = await start();
    await put('k'.repeat(60_000), 'v');
    expect((await get('k'.repeat(60_000))).text).toBe('v');
    expect((await put('k'.repeat(200_000), 'v')).status).toBe(414);
  });

  test('slow ones time out and store nothing', async () => {
    const { connect, get } = await start(['--timeout', '500ms']);
    const [silent, inHeaders, inBody] = await Promise.all([connect(), connect(), connect()]);
    inHeaders.socket.write('GET /healthz HTTP/1.1\r\nX-Slow: ');
    inBody.socket.write(head('PUT', `${ENTRY}k`, 'Content-Length: 100000'));
    const drip = setInterval(() => {
      for (const { socket } of [inHeaders, inBody]) socket.write('x');
    }, 50);
    const [answer] = await Promise.all([silent.closed, inHeaders.closed, inBody.closed]);
    clearInterval(drip);
    expect(answer).toMatch(/^HTTP\/1.1 408 /);
    expect((await get('k')).status).toBe(404);
  });

  test('an idle one is closed', async () => {
    const { connect } = await start(['--idle-timeout', '500ms']);
    const { socket, closed } = await connect();
    socket.write(head('GET', '/healthz'));
    expect(await closed).toMatch(/Connection: keep-alive.*ok\n$/s);
  });

  test('one that stops reading is closed, while a busy one stays', async () => {
    const length = 24 * 2 ** 20;
    const { connect, put, output } = await start(['--shards', '1', '--idle-timeout', '1s', '-v']);
    await put('big', Buffer.alloc(length));
    const [busy, stalled] = await Promise.all([connect(), connect()]);
    const pings = setInterval(() => busy.socket.write(head('GET', '/healthz')), 50);
    onTestFinished(() => clearInterval(pings));
    stalled.socket.pause().write(head('GET', `${ENTRY}big`));

    await output.waitFor(/GET \S+big/);
    stalled.socket.resume();
    expect((await stalled.closed).length).toBeLessThan(length);
    busy.socket.write(head('GET', '/api/v1/stats'));
    await busy.received.waitFor(/"hits":1/);
  });
});
