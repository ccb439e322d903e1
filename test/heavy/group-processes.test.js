// Fleets of real processes, some of which run golang/groupcache.
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { askMixedFleet, killOnePeer } from '../../build/bench/parts/group/fleet.js';
import { GoMember } from '../../build/bench/parts/group/go-member.js';
import { SECRET, startMember } from '../group/fixtures/members.js';
import { AWKWARD_KEYS, listen, POLL } from '../group/fixtures/servers.js';
import { needs } from '../support/needs.js';

const source = (key) => `value of ${key}`;
const TEXT_KEYS = AWKWARD_KEYS.filter((key) => key.isWellFormed());

/** A Go and a Node member, which both take the one named for the owner of every key. */
async function startPair(owner, ...flags) {
  const go = await GoMember.start(...(flags.length > 0 ? flags : ['-secret', SECRET]));
  onTestFinished(() => go.stop());
  const node = await startMember({ source });
  const urls = [{ go, node }[owner].url];
  node.pool.setPeers(urls);
  await go.setPeers(urls);
  return { go, node };
}

describe.runIf(needs('go', '/usr/share/gocode/src/github.com/golang/groupcache'))('with Go peers', () => {
  it('1,000 keys requested through every member at once are loaded once each', async () => {
    const { nodeLoads, goLoads, wrong } = await askMixedFleet(1000);
    expect({ loads: nodeLoads + goLoads, wrong }).toEqual({ loads: 1000, wrong: 0 });
    expect(Math.min(nodeLoads, goLoads)).toBeGreaterThan(0);
  });

  it('every key reaches a Go owner unchanged', async () => {
    const { go, node } = await startPair('go');
    const keys = [...TEXT_KEYS, '%'.repeat(30_000)];
    for (const key of keys) expect(await node.text(key)).toBe(source(key));
    expect(await node.text('empty')).toBe('');
    await node.text('\ud83d');
    expect(await go.loaded()).toEqual([...keys, 'empty', [0xed, 0xa0, 0xbd]].map((key) => Buffer.from(key)));
    expect(node.load).not.toHaveBeenCalled();
  });

  it('every key of a Go asker arrives unchanged, and the additions to a reply do not disturb it', async () => {
    const { go, node } = await startPair('node');
    await node.group.set('b', source('b'), { ttl: 60_000 });
    expect((await go.get(TEXT_KEYS)).map(String)).toEqual(TEXT_KEYS.map(source));
    expect(await go.loaded()).toEqual([]);
  });

  it('a long key of a Go asker is warned of, and reaches the owner once its server does as the warning says', async () => {
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    const { go, node } = await startPair('node');
    await go.get(['short']);
    expect(String(await go.get(['k'.repeat(40_000)]))).toBe(source('k'.repeat(40_000)));
    await expect.poll(() => warn.mock.calls[0]?.[0], POLL).toContain('maxHeaderSize: 256 * 1024');

    const { url } = await listen(node.pool.handler, undefined, { maxHeaderSize: 256 * 1024 });
    await go.setPeers([url]);
    const keys = ['K'.repeat(40_000), '%'.repeat(65_500)];
    expect((await go.get(keys)).map(String)).toEqual(keys.map(source));
    expect(await go.loaded()).toHaveLength(1);
  });

  it('bytes that are not UTF-8 are left to the Go asker, not taken for another key', async () => {
    const { go, node } = await startPair('node');
    const keys = ['ff', 'fe', 'eda0bdedb880'].map((hex) => Buffer.from(hex, 'hex'));
    expect(await go.get(keys)).toEqual(keys.map((key) => Buffer.concat([Buffer.from(source('')), key])));
    expect(node.load).not.toHaveBeenCalled();
  });

  it('a Go asker with the wrong secret loads for itself', async () => {
    const { go, node } = await startPair('node', '-secret', 'wrong');
    expect(String(await go.get(['key']))).toBe(source('key'));
    expect([(await go.stats()).peerErrors, node.load.mock.calls.length]).toEqual([1, 0]);
  });

  it('there is an answer when Go and Node each take the other for the owner', async () => {
    const { go, node } = await startPair('node');
    node.pool.setPeers([go.url]);
    expect((await Promise.all([go.get(['key']), node.text('key')])).map(String)).toEqual([
      source('key'),
      source('key'),
    ]);
    expect([node.group.stats().peerErrors, (await go.stats()).peerErrors]).toEqual([0, 0]);
    expect(node.load).toHaveBeenCalledOnce();
  });

  it('an error of a Go owner means a local load, but the owner is not skipped', async () => {
    const { node } = await startPair('go');
    expect([await node.text('fail'), await node.text('key')]).toEqual([source('fail'), source('key')]);
    expect(node.group.stats()).toMatchObject({ peerErrors: 1, localLoads: 1, peerLoads: 1 });
  });

  it.each(['key', 'empty'])('a write of "%s" that Go answers as a read is a failure', async (key) => {
    const { go, node } = await startPair('go');
    const failures = [{ peer: go.url, error: { message: expect.stringMatching(/as a read/) } }];
    await expect(node.group.set(key, 'new')).rejects.toMatchObject({ code: 'ERR_PEER_WRITE', failures });
    await expect(node.group.remove(key)).rejects.toMatchObject({ code: 'ERR_PEER_WRITE', failures });
  });
});

it('a fetch keeps a process alive, and its idle connection does not', async () => {
  const owner = await startMember({ source });
  owner.server.keepAliveTimeout = 0;
  const program = `
    import { BigCache } from 'bigcache';
    import { Group, HttpPool } from 'bigcache/group';
    const peers = new HttpPool('http://asker.invalid', { secret: '${SECRET}', timeout: 30_000 });
    peers.setPeers(['${owner.url}']);
    const group = new Group({ name: 'things', cache: BigCache.create(), peers, load: () => 'local' });
    console.log(String(await group.get('a')), String(await group.get('b')));`;
  const { stdout } = await promisify(execFile)(process.execPath, ['--input-type=module', '--eval', program]);
  expect([stdout, owner.connections]).toEqual(['value of a value of b\n', 1]);
});

it('groups leave the dispatcher of the global fetch alone', async () => {
  const program = `
    const dispatcher = () => globalThis[Symbol.for('undici.globalDispatcher.1')];
    const before = dispatcher();
    require('bigcache/group');
    console.log(dispatcher() === before);`;
  expect((await promisify(execFile)(process.execPath, ['--eval', program])).stdout).toBe('true\n');
});

it('no get fails when one of three processes is killed under load', async () => {
  const { failed, peerErrors } = await killOnePeer(1500);
  expect(failed).toBe(0);
  expect(peerErrors).toBeGreaterThan(0);
});
