import { crc32 } from 'node:zlib';
import { HttpPool } from 'bigcache/group';
import { describe, expect, it } from 'vitest';
import { HashRing } from '../../lib/group/ring.ts';

// These addresses are only hashed: a ring opens no connections.
const [P1, P2, P3] = [1, 2, 3].map((host) => `http://10.0.0.${host}:8080`);
const keys = Array.from({ length: 1000 }, (_, i) => `key-${i}`);

describe('the ring', () => {
  const ring = new HashRing([P1, P2, P3], 50, crc32);

  it.each([
    ['', P1],
    ['foo', P1],
    ['bar', P2],
    ['a b', P2],
    ['a/b', P3],
    ['日本語', P2],
    [`0${P2}`, P2], // on a point
    ['key-167', P1], // past the last point
  ])('gives %j the owner that Go does', (key, owner) => {
    expect(ring.ownerOf(key)).toBe(owner);
  });

  it('splits a thousand keys as Go does', () => {
    expect([P1, P2, P3].map((peer) => keys.filter((key) => ring.ownerOf(key) === peer).length)).toEqual([
      361, 308, 331,
    ]);
  });

  it('gives a shared point to the later member', () => {
    expect(new HashRing(['a', 'b', 'c'], 2, () => 7).ownerOf('key')).toBe('c');
  });

  it('moves keys only to a member that joins', () => {
    const larger = new HashRing([P1, P2, P3, 'new'], 50, crc32);
    const moved = keys.filter((key) => larger.ownerOf(key) !== ring.ownerOf(key));
    expect(new Set(moved.map((key) => larger.ownerOf(key)))).toEqual(new Set(['new']));
  });
});

describe('a pool', () => {
  const [A, B] = ['http://127.0.0.1:1', 'http://127.0.0.1:2'];

  it('owns every key until it has peers, and none when it is not among them', () => {
    const pool = new HttpPool(A);
    expect(pool.pickPeer('key')).toBeUndefined();
    pool.setPeers([B]);
    expect(keys.every((key) => pool.pickPeer(key).name === B)).toBe(true);
    pool.setPeers([]);
    expect(pool.pickPeer('key')).toBeUndefined();
  });

  it('places peers and keys with its replicas and hashFn', () => {
    // A has the points 1 and 11, B has 2 and 12.
    const hashFn = (bytes) => Number(bytes.toString().replace('http://127.0.0.1:', ''));
    const pool = new HttpPool(A, { replicas: 2, hashFn });
    pool.setPeers([A, B, B]);
    const owners = ['1', '2', '3', '12', '13'].map((key) => pool.pickPeer(key)?.name ?? A);
    expect(owners).toEqual([A, B, A, B, A]);
    expect(pool.otherPeers().map(({ name }) => name)).toEqual([B]);
  });

  it.each([
    [{ basePath: '/cache' }, /basePath .* slash at each end/],
    [{ replicas: 0 }, /replicas .* integer from 1/],
    [{ hashFn: 'crc32' }, /hashFn .* a function/],
    [{ timeout: Infinity }, /timeout/],
    [{ retryAfter: -1 }, /retryAfter/],
    [{ maxSockets: 1.5 }, /maxSockets/],
    [{ maxBodyBytes: '1mb' }, /maxBodyBytes/],
    [{ secret: '' }, /secret/],
    [{ secret: 'sesame\n' }, /^secret must be one line of visible ASCII characters, with no spaces$/],
    [{ allowUnauthenticatedWrites: 'false' }, /true or false/],
    [{ tls: null }, /tls .* an object/],
    [{ BasePath: '/' }, /did you mean basePath/],
    [{ peers: [] }, /unknown field peers .* basePath, /],
  ])('refuses the options %j', (options, message) => {
    const error = { code: 'ERR_CONFIG', message: expect.stringMatching(message) };
    expect(() => new HttpPool(A, options)).toThrow(expect.objectContaining(error));
  });

  it.each(['localhost:8080', 'ftp://host', 'http://', 'http://user@host', 'http://host?a', ' http://host'])(
    'refuses the URL %j',
    (url) => {
      expect(() => new HttpPool(url)).toThrow(/selfUrl must look like/);
      expect(() => new HttpPool(A).setPeers([B, url])).toThrow(/peer URL must look like/);
    },
  );

  it('refuses a list that is no array, or that spells its own URL in another way', () => {
    expect(() => new HttpPool(A).setPeers(A, B)).toThrow(TypeError);
    expect(() => new HttpPool(A).setPeers([`${A}/`])).toThrow(/spell it as selfUrl is/);
  });

  it.each([-1, 2 ** 32, 0.5, Number.NaN, 1n, '1'])('refuses the hash %s and keeps its list', (hash) => {
    const pool = new HttpPool(A, { hashFn: () => hash });
    expect(() => pool.setPeers([B])).toThrow(/hashFn returned/);
    expect(pool.otherPeers()).toEqual([]);
  });
});
