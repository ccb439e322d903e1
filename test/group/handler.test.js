// A pool's handler, with a scripted group behind it.
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { encodeMessage, REQUEST } from '../../lib/group/protocol.ts';
import { needs } from '../support/needs.js';
import { AWKWARD_KEYS, deferred, listenWithPool, send } from './fixtures/servers.js';

const PATH = '/_groupcache/g/key';
const value = Buffer.from('hi');
const WRITABLE = { allowUnauthenticatedWrites: true };
const put = (message) => ({ method: 'PUT', body: encodeMessage(REQUEST, { key: Buffer.from('key'), ...message }) });

async function serve(options, { name = 'g', tls } = {}) {
  const site = await listenWithPool(options, tls);
  const endpoint = {
    get: vi.fn(async () => ({ status: 'found', value, ttl: Infinity })),
    set: vi.fn(() => true),
    remove: vi.fn(),
  };
  site.pool.register(name, endpoint);
  return { ...site, endpoint };
}

async function peerFor(url, options) {
  const { pool } = await listenWithPool(options);
  pool.setPeers([url]);
  return pool.pickPeer('key');
}

describe('the handler', () => {
  it('answers as Go does', async () => {
    const { url } = await serve();
    expect(await send(url, `${PATH}?ignored`)).toMatchObject({
      status: 200,
      headers: { 'content-type': 'application/x-protobuf' },
      body: Buffer.from('0a026869', 'hex'),
    });
    expect(await send(url, '/_groupcache/g')).toMatchObject({ status: 400, text: 'bad request\n' });
    expect(await send(url, '/_groupcache/h/key')).toMatchObject({ status: 404, text: 'no such group: h\n' });
  });

  it('takes a target in absolute form, and leaves its dots alone', async () => {
    const { url, endpoint } = await serve();
    expect((await send(url, `${url.toUpperCase()}/_groupcache/g/../key?ignored`)).status).toBe(200);
    expect(endpoint.get.mock.calls[0][0]).toBe('../key');
    expect((await send(url, `${url}/elsewhere${PATH}`)).status).toBe(404);
  });

  it.each([
    [404, '/elsewhere', {}],
    [400, '/_groupcache/g/%FF', {}],
    [400, '/_groupcache/g/100%', {}],
    [400, '/_groupcache/%/key', {}],
    [405, PATH, { method: 'PATCH' }],
    [400, PATH, { method: 'PUT', body: 'no protobuf' }],
    [400, PATH, { method: 'PUT' }],
    [400, PATH, put({ key: Buffer.of(0xff) })],
    [413, PATH, put({ value: Buffer.alloc(100) })],
    [413, PATH, { ...put({ value: Buffer.alloc(100) }), headers: { 'transfer-encoding': 'chunked' } }],
  ])('turns down bad request %# with %i', async (status, path, options) => {
    const { url, endpoint } = await serve({ ...WRITABLE, maxBodyBytes: 100 });
    expect((await send(url, path, options)).status).toBe(status);
    for (const method of Object.values(endpoint)) expect(method).not.toHaveBeenCalled();
  });

  it("takes mailgun's writes", async () => {
    const { url, endpoint } = await serve(WRITABLE);
    const written = { status: 200, text: '' };
    expect(await send(url, PATH, put({ value, expiresAt: Date.now() + 60_000 }))).toMatchObject(written);
    expect(endpoint.set).toHaveBeenCalledExactlyOnceWith('key', value, expect.closeTo(55_000, -4.01));
    expect(await send(url, PATH, put({ value, expiresAt: 1 }))).toMatchObject(written);
    expect(await send(url, PATH, { method: 'DELETE' })).toMatchObject(written);
    expect(endpoint.remove.mock.calls).toEqual([['key'], ['key']]);
  });

  it('stores nothing of an upload that breaks off', async () => {
    const { url, server, endpoint } = await serve(WRITABLE);
    const upload = http.request(url + PATH, { method: 'PUT', headers: { 'content-length': 100 } });
    upload.write(put({ value }).body);
    await once(server, 'request');
    await once(upload.destroy(), 'error');
    expect((await send(url, PATH)).status).toBe(200);
    expect(endpoint.set).not.toHaveBeenCalled();
  });

  it('keeps no object for each chunk of a body that comes byte by byte', async () => {
    const { url, server } = await serve(WRITABLE);
    const chunks = 200_000;
    let left = chunks;
    const arrived = deferred();
    server.on('request', (request) => request.on('data', () => --left === 0 && arrived.resolve()));
    const upload = Buffer.from(
      `PUT ${PATH} HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n${'1\r\nv\r\n'.repeat(chunks)}`,
    );
    gc();
    const before = process.memoryUsage().heapUsed;
    const socket = net.connect(new URL(url).port, '127.0.0.1');
    onTestFinished(() => socket.destroy());
    socket.write(upload);
    await arrived.promise;
    gc();
    expect((process.memoryUsage().heapUsed - before) / chunks).toBeLessThan(10);
  });

  it('ends the connection of an upload that it has refused', async () => {
    const { url } = await serve({ ...WRITABLE, maxBodyBytes: 100 });
    const upload = http.request(url + PATH, { method: 'PUT', headers: { 'content-length': 1e12 } });
    onTestFinished(() => upload.on('error', () => {}).destroy());
    upload.write('start');
    expect((await once(upload, 'response'))[0]).toMatchObject({ statusCode: 413, headers: { connection: 'close' } });
  });

  it('fires the signal of a read when the asker hangs up', async () => {
    const { url, endpoint } = await serve();
    const asked = deferred();
    endpoint.get.mockImplementation((_, { signal }) => new Promise(() => asked.resolve(signal)));
    const request = http.get(url + PATH);
    const signal = await asked.promise;
    expect(signal.aborted).toBe(false);
    await Promise.all([once(signal, 'abort'), once(request.destroy(), 'error')]);
  });

  it('answers 503 once the pool is closed', async () => {
    const { url, pool } = await serve();
    pool.close();
    expect((await send(url, PATH)).status).toBe(503);
  });
});

describe('access', () => {
  it('is for reads only, without a secret', async () => {
    const { url, endpoint } = await serve();
    const peer = await peerFor(url);
    await expect(peer.set('g', 'key', value, Infinity, {})).rejects.toThrow(/403.*secret/);
    await expect(peer.remove('g', 'key', {})).rejects.toThrow(/403.*allowUnauthenticatedWrites/);
    expect([...endpoint.set.mock.calls, ...endpoint.remove.mock.calls]).toEqual([]);
  });

  it.each([undefined, 'sesamE', 'sesame!'])('is refused to the secret %s', async (secret) => {
    const { url, endpoint } = await serve({ secret: 'sesame' });
    const peer = await peerFor(url, { secret });
    await expect(peer.get('g', 'key', {})).rejects.toThrow(/401/);
    await expect(peer.remove('g', 'key', {})).rejects.toThrow(/401/);
    for (const method of Object.values(endpoint)) expect(method).not.toHaveBeenCalled();
  });
});

describe('between two pools', () => {
  it('every key and group name arrives as it was sent', async () => {
    const [options, name] = [{ secret: 'sesame', basePath: '/a/b/' }, 'my group/+%'];
    const { url, endpoint } = await serve(options, { name });
    const peer = await peerFor(url, options);
    const keys = [...AWKWARD_KEYS, 'k'.repeat(6000), '日\ud800'.repeat(8000)];
    for (const key of keys) {
      await peer.get(name, key, {});
      await peer.set(name, key, value, 1234, {});
      await peer.remove(name, key, {});
    }
    expect(endpoint.get.mock.calls.map(([key]) => key)).toEqual(keys);
    expect(endpoint.set.mock.calls).toEqual(keys.map((key) => [key, value, 1234]));
    expect(endpoint.remove.mock.calls.flat()).toEqual(keys);
  });

  it.each([
    { status: 'found', value: Buffer.alloc(0), ttl: 0 },
    { status: 'found', value: Buffer.alloc(200_000, 'xyz'), ttl: 100 },
    { status: 'missing' },
    { status: 'failed', message: 'the source is down' },
  ])('answer %# ($status) arrives as it was given', async (answer) => {
    const { url, endpoint } = await serve();
    endpoint.get.mockResolvedValue(answer);
    const inHex = ({ value, ...rest }) => ({ ...rest, value: value?.toString('hex') });
    expect(inHex(await (await peerFor(url)).get('g', 'key', {}))).toEqual(inHex(answer));
  });

  it("a write that the owner's policy refuses is no failure", async () => {
    const { url, endpoint } = await serve(WRITABLE);
    endpoint.set.mockReturnValue(false);
    expect(await (await peerFor(url)).set('g', 'key', value, Infinity, {})).toBe(false);
  });

  it.runIf(needs('openssl'))('https works, with a certificate that the asker trusts', async () => {
    const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -keyout - -subj /CN=test';
    const pem = execFileSync('openssl', [...request.split(' '), '-addext', 'subjectAltName=IP:127.0.0.1'], {
      stdio: 'pipe',
    });
    const { url, endpoint } = await serve({}, { tls: { key: pem, cert: pem } });
    const peer = await peerFor(url, { tls: { ca: pem } });
    const large = randomBytes(1_000_000);
    endpoint.get.mockResolvedValueOnce({ status: 'found', value: large, ttl: Infinity });
    const [first, second] = [await peer.get('g', 'key', {}), await peer.get('g', 'key', {})];
    expect([first.value.equals(large), second.value]).toEqual([true, value]);
    await expect((await peerFor(url)).get('g', 'key', {})).rejects.toThrow(/self-signed/);
  });
});
